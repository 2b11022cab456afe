//! Low-latency live: segments in parts, and keeping near a target latency.

use std::ops::Range;
use std::time::Duration;

use base::{DataSize, Time};
use emulator::host::FlowId;
use emulator::link::LinkConfig;
use traces::Schedule;

use crate::playback::Playback;

pub(super) const CATCH_UP_INTERVAL: Duration = Duration::from_millis(100);
/// This near the target the speed is left at 1, as in Twitch's challenge.
const MIN_DRIFT_S: f64 = 0.05;
/// How steeply dash.js's speed follows the drift, per second of it.
const STEEPNESS: f64 = 5.0;
const MAX_PARTS: u32 = 10_000;

/// How a live player keeps to its latency.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct CatchUp {
    pub target: Duration,
    /// How far the speed may be from 1, either way.
    pub max_speed_change: f64,
    /// Further than this behind the target, it skips back to it.
    pub max_drift: Option<Duration>,
}

/// A live segment, cut into parts of equal length and size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parts {
    count: u32,
    size: DataSize,
    /// Where in the video the segment begins.
    position: Duration,
    length: Duration,
    /// The session's start, and how much of the video existed by then.
    start: Time,
    live_delay: Duration,
}

/// The propagation delay of a flow's path. The default is none.
#[derive(Debug, Clone, Default)]
pub struct Delays {
    down: Vec<Schedule<Duration>>,
    up: Vec<Schedule<Duration>>,
}

impl CatchUp {
    pub fn new(target: Duration) -> CatchUp {
        CatchUp { target, max_speed_change: 0.5, max_drift: Some(Duration::from_secs(5)) }
    }

    /// dash.js's logistic curve.
    pub(super) fn speed(&self, latency: Duration) -> f64 {
        let drift = latency.as_secs_f64() - self.target.as_secs_f64();
        if drift.abs() <= MIN_DRIFT_S {
            return 1.0;
        }
        1.0 + self.max_speed_change * (STEEPNESS * drift / 2.0).tanh()
    }

    /// How far to skip, if at all.
    pub(super) fn skip(&self, latency: Duration) -> Option<Duration> {
        let most = self.max_drift?;
        latency.checked_sub(self.target).filter(|drift| *drift > most)
    }
}

impl Parts {
    /// For the segment that covers `range` of the video, in parts of about `part`.
    pub(crate) fn new(
        playback: &Playback,
        range: Range<Duration>,
        size: DataSize,
        part: Duration,
    ) -> Parts {
        let length = range.end - range.start;
        let most = size.bytes().clamp(1, MAX_PARTS.into()) as u32;
        Parts {
            count: (length.div_duration_f64(part).round() as u32).clamp(1, most),
            size,
            position: range.start,
            length,
            start: playback.start(),
            live_delay: playback.settings().live_delay.unwrap_or(Duration::MAX),
        }
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    /// The bytes of `part` and of those before it.
    pub fn size_through(&self, part: usize) -> DataSize {
        DataSize::from_bytes(self.size.bytes() * (part as u64 + 1) / u64::from(self.count))
    }

    /// When the origin has `part`.
    pub fn made_at(&self, part: usize) -> Time {
        self.start + self.end_of(part).saturating_sub(self.live_delay)
    }

    /// For each part, when the origin has it and how many bytes it then has.
    pub fn schedule(&self) -> Vec<(Time, DataSize)> {
        (0..self.count()).map(|part| (self.made_at(part), self.size_through(part))).collect()
    }

    /// The bytes at which the next part after `received` is whole.
    pub fn next_size(&self, received: DataSize) -> DataSize {
        let whole = received.bytes() * u64::from(self.count) / self.size.bytes();
        let mut sizes = (whole as usize..self.count()).map(|part| self.size_through(part));
        sizes.find(|size| *size > received).unwrap_or(self.size)
    }

    pub(super) fn end_of(&self, part: usize) -> Duration {
        self.position + self.length * (part as u32 + 1) / self.count
    }
}

impl Delays {
    /// Adds a link of the path, by its side towards the player and its side away.
    pub fn add(&mut self, down: &LinkConfig, up: &LinkConfig, flow: FlowId) {
        for (delays, link) in [(&mut self.down, down), (&mut self.up, up)] {
            delays.extend([link.delay.clone(), Schedule::constant(link.flow_delay(flow))]);
        }
    }

    pub(super) fn down(&self, time: Time) -> Duration {
        self.down.iter().map(|delay| delay.at(time)).sum()
    }

    pub(super) fn round_trip(&self, time: Time) -> Duration {
        self.down.iter().chain(&self.up).map(|delay| delay.at(time)).sum()
    }
}
