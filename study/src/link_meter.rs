//! A link's counters as rates and delays over an interval.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::link::{Direction, Monitor};
use emulator::network::{Control, Hop, LinkId};
use serde::Serialize;

use crate::live::{self, Sampler};

/// Each reading covers the time since the one before.
pub struct LinkMeter {
    monitor: Monitor,
    read_at: Time,
    down: Side,
    up: Side,
}

/// A row of a link's CSV. Capacity is absent where the link is unlimited.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct LinkReading {
    /// When the interval ended.
    pub time_s: f64,
    pub capacity_kbps: Option<f64>,
    pub throughput_kbps: f64,
    pub queue_ms: f64,
    pub drops: u64,
    pub up_capacity_kbps: Option<f64>,
    pub up_throughput_kbps: f64,
    pub up_queue_ms: f64,
    pub up_drops: u64,
}

struct Side {
    hop: Hop,
    control: Control,
    last: Counters,
}

#[derive(Default)]
struct Counters {
    delivered: DataSize,
    drops: u64,
    waits: u64,
    waited: Duration,
}

impl LinkMeter {
    /// `control` knows the capacity, through any changes.
    pub fn new(link: LinkId, monitor: Monitor, control: Control) -> LinkMeter {
        let [down, up] = Direction::BOTH.map(|direction| Side {
            hop: Hop { link, direction },
            control: control.clone(),
            last: Counters::default(),
        });
        LinkMeter { monitor, read_at: Time::ZERO, down, up }
    }

    pub fn read(&mut self, now: Time) -> LinkReading {
        let start = std::mem::replace(&mut self.read_at, now);
        let (capacity_kbps, throughput_kbps, queue_ms, drops) =
            self.down.read(&self.monitor, start, now);
        let (up_capacity_kbps, up_throughput_kbps, up_queue_ms, up_drops) =
            self.up.read(&self.monitor, start, now);
        LinkReading {
            time_s: now.as_millis() as f64 / 1e3,
            capacity_kbps,
            throughput_kbps,
            queue_ms,
            drops,
            up_capacity_kbps,
            up_throughput_kbps,
            up_queue_ms,
            up_drops,
        }
    }

    /// Takes a reading and plots it.
    pub fn show(&mut self, sampler: Sampler, now: Time) {
        let reading = self.read(now);
        let points = [
            (live::CAPACITY_MBPS, reading.capacity_kbps.map(|kbps| kbps / 1e3)),
            (live::THROUGHPUT_MBPS, Some(reading.throughput_kbps / 1e3)),
            (live::QUEUE_MS, Some(reading.queue_ms)),
            (live::UP_CAPACITY_MBPS, reading.up_capacity_kbps.map(|kbps| kbps / 1e3)),
            (live::UP_THROUGHPUT_MBPS, Some(reading.up_throughput_kbps / 1e3)),
            (live::UP_QUEUE_MS, Some(reading.up_queue_ms)),
        ];
        sampler.send(now, points);
    }
}

impl Side {
    /// Capacity, throughput, mean queueing delay and drops.
    fn read(&mut self, monitor: &Monitor, start: Time, end: Time) -> (Option<f64>, f64, f64, u64) {
        let now = monitor.read(self.hop.direction, |stats| Counters {
            delivered: stats.delivered.size,
            drops: stats.dropped().packets,
            waits: stats.queue_delay.count(),
            waited: stats.queue_delay.total(),
        });
        let last = &self.last;
        let tidy = |value: f64| (value * 1e3).round() / 1e3;
        let waited_ms = now.waited.saturating_sub(last.waited).as_secs_f64() * 1e3;
        let figures = (
            self.control.mean_capacity(self.hop, start, end).map(|rate| tidy(rate.kbps())),
            tidy(Bitrate::of(now.delivered - last.delivered, end - start).kbps()),
            tidy(waited_ms / (now.waits - last.waits).max(1) as f64),
            now.drops - last.drops,
        );
        self.last = now;
        figures
    }
}
