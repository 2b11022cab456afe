//! The counts of a stretch of a call, and the figures that follow from them.

use std::time::Duration;

use traces::{Bitrate, Capacity, DataSize, Time};

use super::loss::share;
use crate::Figures;

/// Counts since the call began. Those of a stretch are the difference of two.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub time: Time,
    /// The integral of the target.
    pub target_bits: f64,
    pub sent: DataSize,
    pub received: DataSize,
    pub payload: DataSize,
    pub arrivals: u64,
    /// The packets sent up to the latest that has arrived.
    pub overtaken: u64,
    /// The sum of the changes in one-way delay.
    pub growth_ms: f64,
    pub round_trips: u64,
    pub frames: u64,
    pub key_frames: u64,
    pub retransmissions: u64,
}

impl Tally {
    /// The rates and counts since `earlier`. The loss is that seen among the arrivals.
    pub fn since(&self, earlier: &Tally, capacity: Option<&Capacity>) -> Figures {
        let span = self.time - earlier.time;
        let kbps = |now, before| Bitrate::of(now - before, span).kbps();
        let per_second = |count: f64| count / span.max(Duration::from_nanos(1)).as_secs_f64();
        let received_kbps = kbps(self.received, earlier.received);
        let capacity_kbps = capacity.map(|it| it.mean_between(earlier.time, self.time).kbps());
        let arrivals = self.arrivals - earlier.arrivals;
        let overtaken = self.overtaken - earlier.overtaken;
        Figures {
            goodput_kbps: kbps(self.payload, earlier.payload),
            target_kbps: per_second(self.target_bits - earlier.target_bits) / 1e3,
            sent_kbps: kbps(self.sent, earlier.sent),
            received_kbps,
            capacity_kbps,
            link_use: capacity_kbps.filter(|kbps| *kbps > 0.0).map(|kbps| received_kbps / kbps),
            loss: share(overtaken.saturating_sub(arrivals), overtaken),
            delay_gradient_ms: (arrivals > 0)
                .then(|| (self.growth_ms - earlier.growth_ms) / arrivals as f64),
            shown_fps: per_second((self.frames - earlier.frames) as f64),
            key_frames: self.key_frames - earlier.key_frames,
            retransmissions: self.retransmissions - earlier.retransmissions,
            ..Figures::default()
        }
    }
}
