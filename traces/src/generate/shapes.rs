//! Plain test patterns.

use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Draw, Model};
use crate::{
    Bitrate, Capacity, DataSize, OPPORTUNITY_BYTES, OpportunityTrace, Seed, Spec, SpecError,
};

/// From `low` up to `high` and down again.
pub(super) fn steps(spec: &mut Spec, _: Seed) -> Result<Model, SpecError> {
    let low = spec.take_with("low", str::parse)?.unwrap_or(Bitrate::from_mbps(1.0));
    let high = spec.take_with("high", str::parse)?.unwrap_or(Bitrate::from_mbps(5.0));
    let top = spec.take_in("levels", 2..=1000u32)?.unwrap_or(2) - 1;
    let step = take_step(spec, Duration::from_secs(20))?;
    let rate = move |level: u32| {
        let share = f64::from(level) / f64::from(top);
        low * (1.0 - share) + high * share
    };
    let rates = (0..top).chain((1..=top).rev()).map(rate).cycle();
    Ok(Draw { step, usual_length: step * 2 * top, rates: Box::new(rates) }.into())
}

/// Independent draws, of which the negative ones become outages.
pub(super) fn gaussian(spec: &mut Spec, seed: Seed) -> Result<Model, SpecError> {
    let mean = spec.take_with("mean", str::parse)?.unwrap_or(Bitrate::from_mbps(5.0));
    let deviation = spec.take_with("sd", str::parse)?.unwrap_or(mean * 0.2);
    let step = take_step(spec, Duration::from_secs(1))?;
    let scores = seed.rng().sample_iter(StandardNormal);
    let rates = scores.map(move |score: f64| (mean + deviation * score).max(Bitrate::ZERO));
    Ok(Draw { step, usual_length: Duration::from_secs(600), rates: Box::new(rates) }.into())
}

/// Mahimahi's opportunities as a Poisson process. Given their number, which makes the mean exact,
/// their times are independent.
pub(super) fn poisson(spec: &mut Spec, seed: Seed) -> Result<Model, SpecError> {
    let mean = spec.take_with("mean", str::parse)?.unwrap_or(Bitrate::from_mbps(5.0));
    if !(Bitrate::from_kbps(12.0)..=Bitrate::from_mbps(10_000.0)).contains(&mean) {
        return Err(spec.invalid("mean", "give a rate from 12kbit, a packet a second, to 10Gbit"));
    }
    let step = mean.time_for(DataSize::from_bytes(OPPORTUNITY_BYTES.into()));
    let make = move |length: Duration| {
        let end = u32::try_from(length.as_millis()).unwrap_or(u32::MAX).max(1);
        let (count, mut rng) =
            ((f64::from(end) / 1e3 / step.as_secs_f64()).round() as usize, seed.rng());
        // A trace ends with its last opportunity.
        let time = |index| if index == 0 { end } else { rng.random_range(1..=end) };
        let mut millis: Vec<u32> = (0..count).map(time).collect();
        millis.sort_unstable();
        Ok(Capacity::Opportunities(OpportunityTrace::new(millis)?).into())
    };
    let seconds = (step * 1_000_000).as_secs().min(600);
    Ok(Model { step, usual_length: Duration::from_secs(seconds), make: Box::new(make) })
}

fn take_step(spec: &mut Spec, usual: Duration) -> Result<Duration, SpecError> {
    let step = spec.take_duration("step")?.unwrap_or(usual);
    if step.is_zero() { Err(spec.invalid("step", "it must be above zero")) } else { Ok(step) }
}
