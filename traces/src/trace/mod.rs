//! What a link replays. Every trace repeats when it ends, and clones share their data.

mod opportunities;
mod plausibility;
mod rates;

use std::time::Duration;

pub use opportunities::{OPPORTUNITY_BYTES, OpportunityTrace};
pub use rates::RateTrace;

use crate::{Bitrate, Schedule, Time};

/// One direction of a network over time.
#[derive(Debug, Clone, PartialEq)]
pub struct Trace {
    pub capacity: Capacity,
    /// The round-trip time, where the recording has one.
    pub rtt: Option<Schedule<Duration>>,
    /// The chance of losing a packet, where the recording has one.
    pub loss: Option<Schedule<f64>>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Capacity {
    Rates(RateTrace),
    Opportunities(OpportunityTrace),
}

/// Why some numbers do not make a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TraceError {
    #[error("the trace lasts no time; it needs at least one interval")]
    Empty,
    #[error("the capacity is zero throughout, so nothing could ever cross the link")]
    AllZero,
    #[error("a rate is negative, not a number or above 1 Tbit/s")]
    BadRate,
    #[error("time runs backwards; sort the trace by time")]
    Backwards,
}

impl From<Capacity> for Trace {
    fn from(capacity: Capacity) -> Trace {
        Trace { capacity, rtt: None, loss: None }
    }
}

impl From<RateTrace> for Trace {
    fn from(rates: RateTrace) -> Trace {
        Capacity::Rates(rates).into()
    }
}

impl Capacity {
    /// The length of one pass.
    pub fn period(&self) -> Duration {
        match self {
            Capacity::Rates(rates) => rates.period(),
            Capacity::Opportunities(opportunities) => opportunities.period(),
        }
    }

    /// The bits that can cross from time zero until `time`.
    pub fn bits_until(&self, time: Time) -> f64 {
        match self {
            Capacity::Rates(rates) => rates.bits_until(time),
            Capacity::Opportunities(opportunities) => opportunities.bits_until(time),
        }
    }

    /// The mean rate from `start` until `end`.
    pub fn mean_between(&self, start: Time, end: Time) -> Bitrate {
        if end <= start {
            return Bitrate::ZERO;
        }
        let bits = self.bits_until(end) - self.bits_until(start);
        Bitrate::from_bps(bits / (end - start).as_secs_f64())
    }

    /// The mean rate of one pass, weighted by time.
    pub fn mean(&self) -> Bitrate {
        match self {
            Capacity::Rates(rates) => rates.mean(),
            Capacity::Opportunities(opportunities) => opportunities.mean(),
        }
    }

    /// The same capacity as rates over time, for models that have no packets.
    pub fn to_rates(&self) -> RateTrace {
        match self {
            Capacity::Rates(rates) => rates.clone(),
            Capacity::Opportunities(opportunities) => opportunities.to_rates(),
        }
    }
}
