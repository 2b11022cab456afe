//! A value that changes in steps over time.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use crate::Time;
use crate::units::{MAX_DURATION, parse_duration};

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

/// Text that is not a schedule.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ParseScheduleError {
    #[error("{0}")]
    Constant(String),
    #[error("step {number} of the schedule: {reason}")]
    Step { number: usize, reason: String },
    #[error("step {0} of the schedule has no length; write each as \"VALUE for 10s\"")]
    NoLength(usize),
    #[error("the schedule lasts more than the limit of a year; shorten it")]
    TooLong,
    #[error(transparent)]
    Empty(#[from] ScheduleError),
}

impl<T: Copy> Schedule<T> {
    /// Reads `A for 40s, B for 20s`, which repeats, with `value` reading `A` and `B`. A last step
    /// without `for` holds from then on, so a value alone is a constant.
    pub fn parse<E: Display>(
        text: &str,
        value: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Self, ParseScheduleError> {
        if split_step(text).is_none() {
            let constant = value(text.trim()).map(Schedule::constant);
            return constant.map_err(|error| ParseScheduleError::Constant(error.to_string()));
        }
        let written: Vec<&str> = text.split(',').filter(|step| !step.trim().is_empty()).collect();
        let mut left = MAX_DURATION;
        let mut steps = Vec::new();
        for (number, step) in (1..).zip(&written) {
            let at_step = |reason: String| ParseScheduleError::Step { number, reason };
            let (level, span) = match split_step(step) {
                Some((level, span)) => {
                    (level, parse_duration(span).map_err(|error| at_step(error.to_string()))?)
                }
                None if number == written.len() => (*step, left),
                None => return Err(ParseScheduleError::NoLength(number)),
            };
            left = left.checked_sub(span).ok_or(ParseScheduleError::TooLong)?;
            steps.push((span, value(level.trim()).map_err(|error| at_step(error.to_string()))?));
        }
        Ok(Schedule::new(steps)?)
    }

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

/// The text on either side of the word "for".
pub(crate) fn split_step(text: &str) -> Option<(&str, &str)> {
    const WORD: &str = " for ";
    let at = text.to_ascii_lowercase().find(WORD)?;
    Some((&text[..at], text[at + WORD.len()..].trim()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::parse_fraction;

    fn at_seconds(text: &str, seconds: [u64; 4]) -> [f64; 4] {
        let schedule = Schedule::parse(text, parse_fraction).unwrap();
        seconds.map(|second| schedule.at(Time::from_secs(second)))
    }

    #[test]
    fn a_schedule_repeats_unless_its_last_step_has_no_length() {
        assert_eq!(at_seconds("0 for 2s, 50% FOR 1 s,", [0, 2, 3, 5]), [0.0, 0.5, 0.0, 0.5]);
        assert_eq!(at_seconds("0 for 2s, 50%", [0, 2, 3, 99_999]), [0.0, 0.5, 0.5, 0.5]);
        assert_eq!(at_seconds("0.5", [0, 1, 2, 3]), [0.5; 4]);
    }

    #[test]
    fn errors_name_the_step() {
        let error = |text| Schedule::parse(text, parse_fraction).unwrap_err().to_string();
        assert!(error("0 for 1s, 7 for 1s").starts_with("step 2 of the schedule: \"7\""));
        assert!(error("0, 1 for 1s").starts_with("step 1 of the schedule has no length"));
        assert!(error("0 for 300d, 1 for 300d").contains("a year"));
    }
}
