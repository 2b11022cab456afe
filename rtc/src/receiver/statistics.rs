//! The counts behind a receiver report (RFC 3550, appendices A.3 and A.8).

use base::Time;

use crate::wire::rtcp::{Echo, Reception};
use crate::wire::rtp::timestamp_of;

/// The field is a signed 24-bit number.
const MOST_LOST: u64 = (1 << 23) - 1;

#[derive(Debug, Clone, Default)]
pub struct ReceiveStatistics {
    /// The first and the highest sequence number.
    range: Option<(u64, u64)>,
    received: u64,
    /// The packets expected and lost as of the last report.
    reported: (u64, u64),
    transit: Option<u32>,
    jitter: f64,
}

impl ReceiveStatistics {
    pub fn record(&mut self, now: Time, sequence: u64, timestamp: u32) {
        let (_, highest) = self.range.get_or_insert((sequence, sequence));
        *highest = sequence.max(*highest);
        self.received += 1;
        let transit = timestamp_of(now.since_start()).wrapping_sub(timestamp);
        let change = transit.wrapping_sub(self.transit.replace(transit).unwrap_or(transit)) as i32;
        self.jitter += (f64::from(change).abs() - self.jitter) / 16.0;
    }

    /// `None` until a packet has come.
    pub fn report(&mut self, echo: Option<Echo>) -> Option<Reception> {
        let (first, highest) = self.range?;
        let expected = highest - first + 1;
        let lost = expected.saturating_sub(self.received);
        let before = std::mem::replace(&mut self.reported, (expected, lost));
        let fraction = lost.saturating_sub(before.1) * 256 / (expected - before.0).max(1);
        Some(Reception {
            fraction_lost: fraction.min(255) as u8,
            total_lost: lost.min(MOST_LOST) as u32,
            // The count of laps starts from zero at the first packet.
            highest_sequence: (highest - (first & !0xffff)) as u32,
            jitter: self.jitter as u32,
            echo,
        })
    }
}
