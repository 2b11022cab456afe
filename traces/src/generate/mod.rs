//! Synthetic traces: models of real networks, steps and Gaussian noise.

#[cfg(test)]
mod fit;
mod network;
mod networks;
mod shapes;
mod twitch;

use std::time::Duration;

use crate::edit::{EditError, Edits, MAX_STEPS};
use crate::spec::choose;
use crate::{Bitrate, RateTrace, Seed, Spec, SpecError, Trace};

/// Its first minute of 5G has highs, fades and an outage, which makes it a fair first sight.
const DEFAULT_SEED: Seed = Seed(1776);

type Start = fn(&mut Spec, Seed) -> Result<Draw, SpecError>;

const MODELS: &[(&str, (&str, Start))] = &[
    (
        "3g",
        ("synthetic, fitted to HSDPA commutes in Norway", |_, seed| Ok(networks::HSDPA.draw(seed))),
    ),
    ("4g", ("synthetic, fitted to LTE in Ghent", |_, seed| Ok(networks::LTE.draw(seed)))),
    ("5g", ("synthetic, fitted to mmWave 5G (Lumos5G)", |_, seed| Ok(networks::MMWAVE.draw(seed)))),
    ("wifi", ("synthetic busy Wi-Fi, not fitted to data", |_, seed| Ok(networks::WIFI.draw(seed)))),
    (
        "broadband",
        ("synthetic, fitted to FCC broadband", |_, seed| Ok(networks::BROADBAND.draw(seed))),
    ),
    ("steps", ("synthetic staircase: low, high, levels, step", shapes::steps)),
    ("gaussian", ("synthetic normal noise: mean, sd, step", shapes::gaussian)),
    (
        "twitch",
        ("synthetic, the steps of Twitch's MMSys 2020 challenge: profile, settle", twitch::profile),
    ),
];

#[derive(Debug, thiserror::Error)]
pub enum GenerateError {
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Edit(#[from] EditError),
}

/// The names that may follow `builtin:`, each with a line about it.
pub fn builtins() -> impl Iterator<Item = (&'static str, &'static str)> {
    MODELS.iter().map(|(name, (summary, _))| (*name, *summary))
}

/// Rates without end, each lasting `step`.
struct Draw {
    step: Duration,
    /// How much to take when no duration is asked for.
    usual_length: Duration,
    rates: Box<dyn Iterator<Item = Bitrate>>,
}

pub(crate) fn open(text: &str, scenario_seed: Seed) -> Result<Trace, GenerateError> {
    let mut spec: Spec = text.parse()?;
    let (_, start) = choose("built-in trace", spec.name(), MODELS).map_err(SpecError::from)?;
    let seed = spec.take_with("seed", |text| match text.to_lowercase().as_str() {
        "scenario" => Ok(scenario_seed),
        number => number.parse().map(Seed).map_err(|_| "write a whole number, or \"scenario\""),
    })?;
    let seed = seed.unwrap_or(DEFAULT_SEED).derive(spec.name());
    let draw = start(&mut spec, seed)?;
    let mut edits = Edits::take(&mut spec)?;
    spec.finish()?;
    if edits.offset.is_some() {
        // Or the rest of the last step drawn would lengthen every pass.
        edits.duration.get_or_insert(draw.usual_length);
    }
    let length = edits.offset() + edits.duration.unwrap_or(draw.usual_length);
    let count = length.div_duration_f64(draw.step).ceil();
    if count > MAX_STEPS {
        return Err(EditError::TooManySteps.into());
    }
    let steps = draw.rates.take(count as usize).map(|rate| (draw.step, rate));
    Ok(edits.apply(RateTrace::new(steps).map_err(EditError::from)?.into())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mbps(text: &str, seed: u64) -> Vec<f64> {
        let rates = open(text, Seed(seed)).unwrap().capacity.to_rates();
        rates.schedule().values().iter().map(|rate| rate.mbps()).collect()
    }

    #[test]
    fn only_a_trace_that_asks_for_it_follows_the_scenario_seed() {
        assert_eq!(mbps("4g", 1), mbps("4G", 2));
        assert_ne!(mbps("4g", 1), mbps("4g:seed=3", 1));
        assert_ne!(mbps("4g:seed=scenario", 1), mbps("4g:seed=scenario", 2));
    }

    #[test]
    fn a_longer_trace_starts_like_a_shorter_one() {
        assert_eq!(mbps("3g:duration=1h", 0)[10..40], mbps("3g:offset=10s,duration=30s", 0));
    }

    #[test]
    fn the_first_minute_of_5g_has_highs_fades_and_an_outage() {
        let minute = mbps("5g:duration=60s", 0);
        let seconds =
            |range: std::ops::Range<f64>| minute.iter().filter(|r| range.contains(r)).count();
        assert!(seconds(900.0..2_000.0) >= 5, "{minute:?}");
        assert!(seconds(1.0..150.0) >= 8, "{minute:?}");
        assert!((2..=8).contains(&seconds(0.0..1.0)), "{minute:?}");
    }

    #[test]
    fn steps_climb_and_come_down() {
        assert_eq!(mbps("steps:low=1Mbit,high=5Mbit,levels=3", 0), [1.0, 3.0, 5.0, 3.0]);
    }

    #[test]
    fn an_offset_shifts_the_steps_and_keeps_their_round() {
        let shifted = open("steps:offset=10s", Seed(0)).unwrap().capacity;
        assert_eq!((shifted.period(), shifted.mean().mbps()), (Duration::from_secs(40), 3.0));
    }

    #[test]
    fn gaussian_noise_has_its_mean_and_deviation() {
        let rates = mbps("gaussian:mean=10Mbit,sd=2Mbit,step=100ms", 0);
        let mean = rates.iter().sum::<f64>() / 6_000.0;
        let variance = rates.iter().map(|rate| (rate - mean).powi(2)).sum::<f64>() / 6_000.0;
        assert!((mean - 10.0).abs() < 0.1 && (variance.sqrt() - 2.0).abs() < 0.1);
    }
}
