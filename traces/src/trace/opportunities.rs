//! Capacity as Mahimahi states it: the milliseconds at which a packet may cross.

use std::sync::Arc;
use std::time::Duration;

use super::{RateTrace, TraceError};
use crate::{Bitrate, Time};

/// The IP bytes of the full-size packet that one opportunity carries.
pub const OPPORTUNITY_BYTES: u32 = 1500;
const OPPORTUNITY_BITS: f64 = OPPORTUNITY_BYTES as f64 * 8.0;

/// Delivery opportunities. The list repeats, shifted by its last timestamp.
#[derive(Debug, Clone, PartialEq)]
pub struct OpportunityTrace {
    millis: Arc<[u32]>,
}

impl OpportunityTrace {
    pub fn new(millis: Vec<u32>) -> Result<Self, TraceError> {
        if !millis.is_sorted() {
            return Err(TraceError::Backwards);
        }
        if millis.last().is_none_or(|last| *last == 0) {
            return Err(TraceError::Empty);
        }
        Ok(OpportunityTrace { millis: millis.into() })
    }

    /// The timestamps of one pass.
    #[inline]
    pub fn millis(&self) -> &[u32] {
        &self.millis
    }

    pub fn period(&self) -> Duration {
        Duration::from_millis(self.period_millis())
    }

    pub fn mean(&self) -> Bitrate {
        Bitrate::from_bps(self.millis.len() as f64 * OPPORTUNITY_BITS / self.period().as_secs_f64())
    }

    /// When the `index`th opportunity comes, counting on through the repeats.
    #[inline]
    pub fn time_of(&self, index: u64) -> Time {
        let count = self.millis.len() as u64;
        let pass_start = (index / count).saturating_mul(self.period_millis());
        Time::from_millis(pass_start.saturating_add(self.millis[(index % count) as usize].into()))
    }

    /// How many opportunities have come by `time`, those at `time` included.
    #[inline]
    pub fn count_until(&self, time: Time) -> u64 {
        let (passes, offset) =
            (time.as_millis() / self.period_millis(), time.as_millis() % self.period_millis());
        let within = self.millis.partition_point(|millis| u64::from(*millis) <= offset);
        passes.saturating_mul(self.millis.len() as u64).saturating_add(within as u64)
    }

    pub fn bits_until(&self, time: Time) -> f64 {
        self.count_until(time) as f64 * OPPORTUNITY_BITS
    }

    /// Each opportunity spread over the millisecond that ends at it. Those at time zero join the
    /// last, which is where they fall when the trace repeats.
    pub fn to_rates(&self) -> RateTrace {
        let at_zero = self.millis.partition_point(|millis| *millis == 0);
        let mut previous = 0;
        let steps = self.millis[at_zero..].chunk_by(|a, b| a == b).flat_map(|group| {
            let end = u64::from(group[0]);
            let count = group.len() + if end == self.period_millis() { at_zero } else { 0 };
            let idle = Duration::from_millis(end - 1 - std::mem::replace(&mut previous, end));
            let rate = Bitrate::from_kbps(count as f64 * OPPORTUNITY_BITS).min(Bitrate::MAX);
            [(idle, Bitrate::ZERO), (Duration::from_millis(1), rate)]
        });
        RateTrace::new(steps).expect("there is an opportunity after time zero")
    }

    #[inline]
    fn period_millis(&self) -> u64 {
        self.millis[self.millis.len() - 1].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_shifted_by_the_last_timestamp() {
        let trace = OpportunityTrace::new(vec![0, 3, 3, 10]).unwrap();
        assert_eq!(trace.time_of(4), Time::from_millis(10));
        assert_eq!(trace.time_of(6), Time::from_millis(13));
        assert_eq!(trace.count_until(Time::from_millis(10)), 5);
        assert!((trace.to_rates().mean().bps() - trace.mean().bps()).abs() < 1e-3);
    }
}
