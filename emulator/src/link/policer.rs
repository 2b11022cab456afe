//! A token bucket that drops what exceeds a rate, where a bottleneck would queue it.

use base::{Bitrate, DataSize, Time};
use traces::{RateTrace, Schedule};

use super::change::Origin;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Policer {
    pub rate: Bitrate,
    /// The size of the bucket, which starts full.
    pub burst: DataSize,
}

pub struct TokenBucket {
    /// The one in force, if any.
    policer: Option<Policer>,
    steps: Option<Steps>,
    bits: f64,
    filled_at: Time,
}

/// A policer that changes. Its bucket keeps its tokens from step to step, up to the new size.
struct Steps {
    policers: Schedule<Option<Policer>>,
    rates: RateTrace,
    origin: Origin,
}

impl TokenBucket {
    /// A `schedule` replaces `policer`.
    pub fn new(
        policer: Policer,
        schedule: Option<&Schedule<Option<Policer>>>,
        now: Time,
    ) -> TokenBucket {
        let steps = schedule.map(|policers| {
            let rate = |(span, policer): (_, Option<Policer>)| {
                (span, policer.map_or(Bitrate::MAX, |it| it.rate))
            };
            let rates = RateTrace::new(policers.steps().map(rate)).expect("a policer has a rate");
            Steps { policers: policers.clone(), rates, origin: Origin(now) }
        });
        TokenBucket { policer: Some(policer), steps, bits: f64::INFINITY, filled_at: now }
    }

    /// Spends the tokens for `size` bytes, if they are there.
    pub fn admits(&mut self, now: Time, size: u32) -> bool {
        let last = std::mem::replace(&mut self.filled_at, now);
        let mut earned = None;
        if let Some(Steps { policers, rates, origin }) = &self.steps {
            self.policer = policers.at(origin.to_own(now));
            earned =
                Some(rates.bits_until(origin.to_own(now)) - rates.bits_until(origin.to_own(last)));
        }
        let Some(Policer { rate, burst }) = self.policer else {
            self.bits = f64::INFINITY;
            return true;
        };
        let earned = earned.unwrap_or_else(|| rate.bps() * (now - last).as_secs_f64());
        self.bits = (self.bits + earned).min(burst.bits());
        let cost = f64::from(size) * 8.0;
        let admitted = self.bits >= cost;
        if admitted {
            self.bits -= cost;
        }
        admitted
    }
}
