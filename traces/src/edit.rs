//! Changes to a trace once it is read: offset, cut, average, cap and scale.

use std::time::Duration;

use crate::{Bitrate, Capacity, RateTrace, Schedule, Spec, SpecError, Time, Trace, TraceError};

/// The most steps that drawing a trace, or repeating one, may make.
pub(crate) const MAX_STEPS: f64 = 10e6;

/// The settings that every source of a trace takes, applied in the order of the fields.
#[derive(Debug, Clone, Default)]
pub struct Edits {
    /// How much of the start to drop.
    pub offset: Option<Duration>,
    /// Cuts the trace, or repeats it, to this length.
    pub duration: Option<Duration>,
    /// Replaces the rates by their means over intervals of this length.
    pub average: Option<Duration>,
    pub max: Option<Bitrate>,
    pub scale: Option<f64>,
    /// Scales to this mean, unless there is a `scale`.
    pub mean: Option<Bitrate>,
}

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("the offset is past the end of the trace, which lasts {0:?}; lower it")]
    PastTheEnd(Duration),
    #[error("that is over the limit of 10 million steps; shorten the trace or lengthen them")]
    TooManySteps,
    #[error("with these settings {0}")]
    Trace(#[from] TraceError),
}

impl Edits {
    pub(crate) fn take(spec: &mut Spec) -> Result<Edits, SpecError> {
        let edits = Edits {
            offset: spec.take_duration("offset")?,
            duration: spec.take_duration("duration")?,
            average: spec.take_duration("average")?,
            max: spec.take_with("max", str::parse)?,
            scale: spec.take_in("scale", 0.000_001..=1_000_000.0)?,
            mean: spec.take_with("mean", str::parse)?,
        };
        if edits.scale.is_some() && edits.mean.is_some() {
            return Err(spec.invalid("mean", "it sets the scale itself; keep scale or mean"));
        }
        Ok(edits)
    }

    pub(crate) fn offset(&self) -> Duration {
        self.offset.unwrap_or_default()
    }

    pub fn apply(&self, mut trace: Trace) -> Result<Trace, EditError> {
        if self.offset.is_some() || self.duration.is_some() {
            trace = self.cut(&trace)?;
        }
        if let Some(step) = self.average {
            trace.capacity = Capacity::Rates(average(&trace.capacity, step)?);
        }
        if let Some(max) = self.max {
            trace.capacity = map_rates(&trace.capacity, |rate| rate.min(max))?;
        }
        let to_mean = self.mean.map(|mean| mean.bps() / trace.capacity.mean().bps());
        if let Some(factor) = self.scale.or(to_mean).filter(|factor| *factor != 1.0) {
            trace.capacity = map_rates(&trace.capacity, |rate| rate * factor)?;
        }
        Ok(trace)
    }

    /// For a trace that is wanted for its delay or its loss: cuts it, and averages those.
    pub(crate) fn apply_to_path(&self, trace: Trace) -> Result<Trace, EditError> {
        let mut trace = self.cut(&trace)?;
        if let Some(step) = self.average {
            let rtt = trace
                .rtt
                .map(|rtt| means(&rtt, step, |rtt| rtt.as_secs_f64(), Duration::from_secs_f64));
            let loss = trace.loss.map(|loss| means(&loss, step, |loss| loss, |loss| loss.min(1.0)));
            (trace.rtt, trace.loss) = (rtt.transpose()?, loss.transpose()?);
        }
        Ok(trace)
    }

    pub(crate) fn change_rates(&self) -> bool {
        self.max.is_some() || self.scale.is_some() || self.mean.is_some()
    }

    /// From the offset, for the duration or else to the end.
    fn cut(&self, trace: &Trace) -> Result<Trace, EditError> {
        let (start, period) = (self.offset(), trace.capacity.period());
        if start >= period {
            return Err(EditError::PastTheEnd(period));
        }
        let length = self.duration.unwrap_or(period - start);
        if start.is_zero() && length == period {
            return Ok(trace.clone());
        }
        let rates = window(trace.capacity.to_rates().schedule(), start, length)?;
        Ok(Trace {
            capacity: Capacity::Rates(RateTrace::new(rates.steps())?),
            rtt: trace.rtt.as_ref().map(|rtt| window(rtt, start, length)).transpose()?,
            loss: trace.loss.as_ref().map(|loss| window(loss, start, length)).transpose()?,
        })
    }
}

/// The mean of each `step`; the last may be shorter.
pub(crate) fn average(capacity: &Capacity, step: Duration) -> Result<RateTrace, EditError> {
    let (period, rates) = (capacity.period(), capacity.to_rates());
    let count = period.div_duration_f64(step).ceil();
    if count > MAX_STEPS {
        return Err(EditError::TooManySteps);
    }
    let smooth = Capacity::Rates(rates);
    let mean = |index: u32| {
        let (start, end) = (step * index, (step * (index + 1)).min(period));
        let rate = smooth.mean_between(Time::ZERO + start, Time::ZERO + end);
        (end.saturating_sub(start), rate.max(Bitrate::ZERO))
    };
    Ok(RateTrace::new((0..count as u32).map(mean))?)
}

/// The same for any quantity that is a `number`, and that `value` makes from one.
fn means<T: Copy>(
    schedule: &Schedule<T>,
    step: Duration,
    number: fn(T) -> f64,
    value: fn(f64) -> T,
) -> Result<Schedule<T>, EditError> {
    let period = schedule.period();
    if period.div_duration_f64(step) > MAX_STEPS {
        return Err(EditError::TooManySteps);
    }
    let (mut steps, mut start) = (Vec::new(), Duration::ZERO);
    while start < period {
        // The intervals that lie within one step stay one, so a long step costs no more.
        let (_, index, from) = schedule.locate(Time::ZERO + start);
        let within = (schedule.ends()[index] - from).as_nanos() / step.as_nanos();
        let length = (step * within.max(1) as u32).min(period - start);
        let part = window(schedule, start, length)?;
        let weighted = part.steps().map(|(span, one)| number(one) * span.div_duration_f64(length));
        steps.push((length, value(weighted.sum())));
        start += length;
    }
    Ok(Schedule::new(steps).map_err(|_| TraceError::Empty)?)
}

fn map_rates(
    capacity: &Capacity,
    change: impl Fn(Bitrate) -> Bitrate,
) -> Result<Capacity, TraceError> {
    let rates = capacity.to_rates();
    let steps = rates.schedule().steps().map(|(span, rate)| (span, change(rate)));
    RateTrace::new(steps).map(Capacity::Rates)
}

/// The part of the repeating `schedule` from `start` that lasts `length`.
fn window<T: Copy>(
    schedule: &Schedule<T>,
    start: Duration,
    length: Duration,
) -> Result<Schedule<T>, EditError> {
    let (ends, values) = (schedule.ends(), schedule.values());
    if let [only] = values {
        return Ok(Schedule::new([(length, *only)]).map_err(|_| TraceError::Empty)?);
    }
    let passes = length.div_duration_f64(schedule.period());
    if passes > 1.0 && passes * ends.len() as f64 > MAX_STEPS {
        return Err(EditError::TooManySteps);
    }
    let (_, mut step, mut from) = schedule.locate(Time::ZERO + start);
    let mut left = length;
    let steps = std::iter::from_fn(|| {
        let taken = ((ends[step] - from).min(left), values[step]);
        left -= taken.0;
        step = (step + 1) % ends.len();
        from = schedule.start_of(step);
        Some(taken).filter(|(span, _)| !span.is_zero())
    });
    Ok(Schedule::new(steps).map_err(|_| TraceError::Empty)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(settings: &str) -> Result<Vec<(f64, f64)>, EditError> {
        let steps = [2.0, 4.0, 6.0].map(|mbps| (Duration::from_secs(2), Bitrate::from_mbps(mbps)));
        let edits = Edits::take(&mut format!("trace:{settings}").parse().unwrap()).unwrap();
        let rates = edits.apply(RateTrace::new(steps).unwrap().into())?.capacity.to_rates();
        Ok(rates.schedule().steps().map(|(span, rate)| (span.as_secs_f64(), rate.mbps())).collect())
    }

    #[test]
    fn an_offset_drops_the_start_and_a_long_duration_repeats() {
        assert_eq!(edited("offset=3s").unwrap(), [(1.0, 4.0), (2.0, 6.0)]);
        assert_eq!(edited("offset=5s,duration=4s").unwrap(), [(1.0, 6.0), (2.0, 2.0), (1.0, 4.0)]);
        assert!(matches!(edited("offset=6s"), Err(EditError::PastTheEnd(_))));
    }

    #[test]
    fn averaging_keeps_a_short_last_step() {
        assert_eq!(edited("average=4s").unwrap(), [(4.0, 3.0), (2.0, 6.0)]);
        assert!(matches!(edited("average=0"), Err(EditError::TooManySteps)));
    }

    #[test]
    fn the_cap_comes_before_the_scale() {
        assert_eq!(edited("max=3Mbit,scale=2").unwrap(), [(2.0, 4.0), (2.0, 6.0), (2.0, 6.0)]);
        assert_eq!(edited("mean=2Mbit").unwrap(), [(2.0, 1.0), (2.0, 2.0), (2.0, 3.0)]);
    }
}
