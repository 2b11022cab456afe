//! Collects the steps that a file states, checks them against the limits, and makes the trace.

use std::time::Duration;

use super::ErrorKind;
use crate::units::MAX_DURATION;
use crate::{Bitrate, Capacity, Purpose, RateTrace, Schedule, Time, Trace};

/// Stands in for the rate in a file that is read for its delay or its loss.
pub(super) const NO_RATE: Bitrate = Bitrate::from_mbps(1.0);
/// The most seconds by which a logger's clock may be corrected.
pub(super) const MAX_STEP_BACK: f64 = 3.0;
const MAX_RTT: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub(super) struct Steps {
    /// In nanoseconds, which take half the room of a `Duration`.
    rates: Vec<(u64, Bitrate)>,
    /// When each value starts to hold.
    rtts: Vec<(Duration, Duration)>,
    losses: Vec<(Duration, f64)>,
    elapsed: Duration,
}

impl Steps {
    /// The next interval.
    pub fn push(&mut self, span: Duration, rate: Bitrate) -> Result<(), ErrorKind> {
        if rate > Bitrate::MAX {
            return Err(ErrorKind::OverLimit("the rate", "1 Tbit/s"));
        }
        self.elapsed = self.elapsed.saturating_add(span);
        if self.elapsed > MAX_DURATION {
            return Err(ErrorKind::OverLimit("the length of the trace", "a year"));
        }
        self.rates.push((span.as_nanos() as u64, rate));
        Ok(())
    }

    /// The round-trip time from the next interval on. The first one holds from the start.
    pub fn set_rtt(&mut self, rtt: Duration) -> Result<(), ErrorKind> {
        if rtt > MAX_RTT {
            return Err(ErrorKind::OverLimit("the round-trip time", "an hour"));
        }
        match self.rtts.last() {
            None => self.rtts.push((Duration::ZERO, rtt)),
            Some((_, last)) if *last != rtt => self.rtts.push((self.elapsed, rtt)),
            Some(_) => {}
        }
        Ok(())
    }

    /// The loss from the next interval on. There is none before the first.
    pub fn set_loss(&mut self, loss: f64) -> Result<(), ErrorKind> {
        if loss > 1.0 {
            return Err(ErrorKind::OverLimit("the loss", "1, which is 100 %"));
        }
        if self.losses.is_empty() {
            self.losses.push((Duration::ZERO, 0.0));
        }
        if self.losses.last().is_some_and(|(_, last)| *last != loss) {
            self.losses.push((self.elapsed, loss));
        }
        Ok(())
    }

    /// A delay or a loss that is asked for is kept even if it is zero throughout.
    pub fn finish_for(self, purpose: Purpose) -> Result<Trace, ErrorKind> {
        let mut trace = self.finish()?;
        let period = trace.capacity.period();
        match purpose {
            Purpose::Delay(_) => {
                trace.rtt = trace.rtt.or(Schedule::new([(period, Duration::ZERO)]).ok())
            }
            Purpose::Loss(_) => trace.loss = trace.loss.or(Schedule::new([(period, 0.0)]).ok()),
            Purpose::Capacity | Purpose::Rate(_) => {}
        }
        Ok(trace)
    }

    pub fn finish(self) -> Result<Trace, ErrorKind> {
        let rates = self.rates.into_iter().map(|(nanos, rate)| (Duration::from_nanos(nanos), rate));
        Ok(Trace {
            rtt: schedule(&self.rtts, self.elapsed),
            loss: schedule(&self.losses, self.elapsed),
            capacity: Capacity::Rates(RateTrace::new(rates)?),
        })
    }
}

/// `count` of `unit`, saturating.
pub(super) fn span_of(count: f64, unit: Duration) -> Duration {
    Time::from_nanos((count * unit.as_nanos() as f64).round() as u64).since_start()
}

pub(super) fn millis(count: f64) -> Duration {
    span_of(count, Duration::from_millis(1))
}

/// Nothing where every value is zero, which is how files say that it was not measured.
fn schedule<T>(changes: &[(Duration, T)], end: Duration) -> Option<Schedule<T>>
where
    T: Copy + Default + PartialEq,
{
    let ends = changes.iter().skip(1).map(|(start, _)| *start).chain([end]);
    let steps = changes.iter().zip(ends).map(|((start, value), end)| (end - *start, *value));
    Schedule::new(steps).ok().filter(|made| made.values().iter().any(|v| *v != T::default()))
}
