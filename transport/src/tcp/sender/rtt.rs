//! The round-trip time and the retransmission timeout (RFC 6298), with Linux's departures: the
//! floor is on the variance, which also falls only once a round trip.

use std::ops::Range;
use std::time::Duration;

use base::Time;

use crate::tcp::timer;

pub const LEAST_MARGIN: Duration = Duration::from_millis(200);
pub const FIRST_RTO: Duration = Duration::from_secs(1);
pub const MOST_RTO: Duration = Duration::from_secs(120);
const MIN_LIFETIME: Duration = Duration::from_secs(300);

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Rtt {
    smoothed: u64,
    /// Four times the mean deviation, its peak in this round trip, and what the timeout adds.
    deviation: u64,
    peak_deviation: u64,
    margin: u64,
    round_end: u64,
    /// The least sample and when it was taken, and the least of the latter half of its life.
    min: Option<(Duration, Time)>,
    next_min: Option<(Duration, Time)>,
    /// Timeouts since the last sample.
    backoff: u32,
}

impl Rtt {
    pub fn smoothed(&self) -> Duration {
        Duration::from_nanos(self.smoothed)
    }

    pub fn min(&self) -> Duration {
        self.min.map_or(Duration::ZERO, |(rtt, _)| rtt)
    }

    pub fn rto(&self) -> Duration {
        let rto = match self.smoothed {
            0 => FIRST_RTO,
            smoothed => timer::in_ticks(Duration::from_nanos(smoothed + self.margin)),
        };
        if self.backoff == 0 { rto } else { rto.saturating_mul(1 << self.backoff) }.min(MOST_RTO)
    }

    pub fn back_off(&mut self) {
        self.backoff = (self.backoff + 1).min(16);
    }

    pub fn update_min(&mut self, now: Time, rtt: Duration) {
        match self.min {
            Some((least, _)) if rtt <= least => {
                (self.min, self.next_min) = (Some((rtt, now)), None)
            }
            Some((_, seen)) if now - seen < MIN_LIFETIME / 2 => {}
            Some((_, seen)) if now - seen < MIN_LIFETIME => {
                self.next_min = self.next_min.filter(|next| next.0 < rtt).or(Some((rtt, now)));
            }
            _ => self.min = self.next_min.take().filter(|next| next.0 < rtt).or(Some((rtt, now))),
        }
    }

    /// `flight` are the sequence numbers that are still unacknowledged.
    pub fn update(&mut self, sample: Duration, flight: Range<u64>) {
        let (sample, floor) =
            ((sample.as_nanos() as u64).max(1000), LEAST_MARGIN.as_nanos() as u64);
        self.backoff = 0;
        if self.smoothed == 0 {
            (self.smoothed, self.deviation, self.round_end) = (sample, 2 * sample, flight.end);
            self.margin = self.deviation.max(floor);
            self.peak_deviation = self.margin;
            return;
        }
        let mut change = sample.abs_diff(self.smoothed) as i64 - (self.deviation / 4) as i64;
        // A round trip that shortens is little reason to wait longer.
        if sample < self.smoothed && change > 0 {
            change /= 8;
        }
        self.deviation = self.deviation.saturating_add_signed(change);
        self.smoothed = (7 * self.smoothed + sample) / 8;
        self.peak_deviation = self.peak_deviation.max(self.deviation);
        self.margin = self.margin.max(self.peak_deviation);
        if flight.start > self.round_end {
            self.margin -= (self.margin - self.peak_deviation) / 4;
            (self.round_end, self.peak_deviation) = (flight.end, floor);
        }
    }
}
