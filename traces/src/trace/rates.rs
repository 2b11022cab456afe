//! Capacity as a rate that changes in steps.

use std::sync::Arc;
use std::time::Duration;

use super::TraceError;
use crate::{Bitrate, Schedule, Time};

/// So few bits in a pass would defeat the arithmetic, and count as none.
const NEXT_TO_NOTHING: f64 = 1e-6;

/// A rate over time, with its running total for look-ups in both directions.
#[derive(Debug, Clone, PartialEq)]
pub struct RateTrace {
    rates: Schedule<Bitrate>,
    /// Bits carried before each step, and last the bits of a whole pass.
    totals: Arc<[f64]>,
}

impl RateTrace {
    /// Steps as (how long, rate).
    pub fn new(steps: impl IntoIterator<Item = (Duration, Bitrate)>) -> Result<Self, TraceError> {
        let rates = Schedule::new(steps).map_err(|_| TraceError::Empty)?;
        if !rates.values().iter().all(|rate| (Bitrate::ZERO..=Bitrate::MAX).contains(rate)) {
            return Err(TraceError::BadRate);
        }
        let mut total = 0.0;
        let running = rates.steps().map(|(span, rate)| {
            total += rate.bps() * span.as_secs_f64();
            total
        });
        let totals = std::iter::once(0.0).chain(running).collect();
        if total < NEXT_TO_NOTHING {
            return Err(TraceError::AllZero);
        }
        Ok(RateTrace { rates, totals })
    }

    pub fn constant(rate: Bitrate) -> Result<Self, TraceError> {
        RateTrace::new([(Duration::from_secs(1), rate)])
    }

    #[inline]
    pub fn schedule(&self) -> &Schedule<Bitrate> {
        &self.rates
    }

    #[inline]
    pub fn period(&self) -> Duration {
        self.rates.period()
    }

    #[inline]
    pub fn rate_at(&self, time: Time) -> Bitrate {
        self.rates.at(time)
    }

    pub fn mean(&self) -> Bitrate {
        Bitrate::from_bps(self.bits_per_pass() / self.period().as_secs_f64())
    }

    pub fn peak(&self) -> Bitrate {
        self.rates.values().iter().copied().fold(Bitrate::ZERO, Bitrate::max)
    }

    /// The bits that can cross from time zero until `time`.
    #[inline]
    pub fn bits_until(&self, time: Time) -> f64 {
        let (passes, step, offset) = self.rates.locate(time);
        let within = (offset - self.rates.start_of(step)).as_secs_f64();
        passes as f64 * self.bits_per_pass()
            + self.totals[step]
            + self.rates.values()[step].bps() * within
    }

    /// The earliest time by which `bits` can have crossed, counted from time zero.
    #[inline]
    pub fn time_when(&self, bits: f64) -> Time {
        if bits <= 0.0 {
            return Time::ZERO;
        }
        let per_pass = self.bits_per_pass();
        let passes = (bits / per_pass).ceil() - 1.0;
        let rest = (bits - passes * per_pass).clamp(f64::MIN_POSITIVE, per_pass);
        let step = self.totals.partition_point(|total| *total < rest) - 1;
        let within = (rest - self.totals[step]) / self.rates.values()[step].bps();
        let pass_start = (passes as u64).saturating_mul(self.period().as_nanos() as u64);
        Time::from_nanos(pass_start)
            + self.rates.start_of(step).since_start()
            + Time::from_secs_f64(within).since_start()
    }

    #[inline]
    fn bits_per_pass(&self) -> f64 {
        self.totals[self.totals.len() - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_skip_outages_and_wrap() {
        let second = Duration::from_secs(1);
        let trace =
            RateTrace::new([0.0, 8.0, 0.0, 2.0, 0.0].map(|bps| (second, Bitrate::from_bps(bps))))
                .unwrap();
        assert_eq!(trace.mean(), Bitrate::from_bps(2.0));
        assert_eq!(trace.bits_until(Time::from_millis(6_500)), 14.0);
        for (bits, millis) in
            [(4.0, 1_500), (8.0, 2_000), (9.0, 3_500), (10.0, 4_000), (14.0, 6_500)]
        {
            assert_eq!(trace.time_when(bits), Time::from_millis(millis));
        }
    }
}
