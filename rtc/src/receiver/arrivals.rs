//! When each packet arrived, kept for transport-wide feedback.

use std::collections::VecDeque;

use base::Time;

use crate::wire::{TICK_NANOS, Unwrapper};

/// How many reported packets are remembered, so that one that comes late can still be reported.
const REMEMBERED: u64 = 512;

#[derive(Debug, Clone, Default)]
pub struct Arrivals {
    unwrapper: Unwrapper,
    /// The tick of each number from `first` on.
    ticks: VecDeque<Option<u32>>,
    first: u64,
    /// Where the next report starts.
    unreported: u64,
}

impl Arrivals {
    pub fn record(&mut self, now: Time, transport_sequence: u16) {
        let sequence = self.unwrapper.widen(transport_sequence);
        if self.ticks.is_empty() {
            (self.first, self.unreported) = (sequence, sequence);
        }
        let Some(index) = sequence.checked_sub(self.first).map(|index| index as usize) else {
            return;
        };
        if index >= self.ticks.len() {
            self.ticks.resize(index + 1, None);
        }
        if self.ticks[index].is_none() {
            self.ticks[index] = Some(now.as_nanos().div_ceil(TICK_NANOS) as u32);
            self.unreported = self.unreported.min(sequence);
        }
    }

    pub fn has_unreported(&self) -> bool {
        self.unreported < self.first + self.ticks.len() as u64
    }

    /// What the next report should hold.
    pub fn unreported(&self) -> Vec<(u16, Option<u32>)> {
        let ticks = self.ticks.range((self.unreported - self.first) as usize..);
        ticks.zip(self.unreported..).map(|(tick, sequence)| (sequence as u16, *tick)).collect()
    }

    /// Notes that the first `count` of those were reported.
    pub fn reported(&mut self, count: usize) {
        self.unreported += count as u64;
        let forgotten = (self.unreported - self.first).saturating_sub(REMEMBERED);
        self.ticks.drain(..forgotten as usize);
        self.first += forgotten;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_packet_is_reported_again_and_a_copy_is_not() {
        let mut arrivals = Arrivals::default();
        arrivals.record(Time::from_millis(1), 65_535);
        arrivals.record(Time::from_millis(2), 1);
        assert_eq!(arrivals.unreported(), [(65_535, Some(4)), (0, None), (1, Some(8))]);
        arrivals.reported(3);

        arrivals.record(Time::from_millis(3), 65_535);
        assert!(!arrivals.has_unreported());
        arrivals.record(Time::from_millis(4), 0);
        assert_eq!(arrivals.unreported(), [(0, Some(16)), (1, Some(8))]);
    }
}
