//! A value that changes in steps over time.

use std::sync::Arc;
use std::time::Duration;

use crate::Time;

/// Consecutive steps, each holding a value for a while. After the last it starts again.
/// Clones share the steps.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule<T> {
    ends: Arc<[Time]>,
    values: Arc<[T]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("no step lasts any time; give at least one a duration")]
pub struct ScheduleError;

impl<T: Copy> Schedule<T> {
    /// Steps as (how long, value). Steps of no length are left out.
    pub fn new(steps: impl IntoIterator<Item = (Duration, T)>) -> Result<Self, ScheduleError> {
        let (mut ends, mut values) = (Vec::new(), Vec::new());
        let mut end = Time::ZERO;
        for (span, value) in steps.into_iter().filter(|(span, _)| !span.is_zero()) {
            end += span;
            ends.push(end);
            values.push(value);
        }
        if ends.is_empty() {
            return Err(ScheduleError);
        }
        Ok(Schedule { ends: ends.into(), values: values.into() })
    }

    pub fn constant(value: T) -> Self {
        Schedule { ends: [Time::from_secs(1)].into(), values: [value].into() }
    }

    /// The length of one pass.
    #[inline]
    pub fn period(&self) -> Duration {
        self.ends[self.ends.len() - 1].since_start()
    }

    #[inline]
    pub fn at(&self, time: Time) -> T {
        match *self.values {
            [only] => only,
            _ => self.values[self.locate(time).1],
        }
    }

    /// When each step of the first pass ends.
    #[inline]
    pub fn ends(&self) -> &[Time] {
        &self.ends
    }

    #[inline]
    pub fn values(&self) -> &[T] {
        &self.values
    }

    /// One pass, as (how long, value).
    pub fn steps(&self) -> impl Iterator<Item = (Duration, T)> + '_ {
        (0..self.ends.len()).map(|step| (self.ends[step] - self.start_of(step), self.values[step]))
    }

    #[inline]
    pub(crate) fn start_of(&self, step: usize) -> Time {
        if step == 0 { Time::ZERO } else { self.ends[step - 1] }
    }

    /// The passes completed by `time`, the step it falls in, and its offset in that pass.
    #[inline]
    pub(crate) fn locate(&self, time: Time) -> (u64, usize, Time) {
        let period = self.ends[self.ends.len() - 1].as_nanos();
        let offset = Time::from_nanos(time.as_nanos() % period);
        (time.as_nanos() / period, self.ends.partition_point(|end| *end <= offset), offset)
    }
}
