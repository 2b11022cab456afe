//! Synthetic traces: models of real networks, steps and Gaussian noise.

#[cfg(test)]
mod fit;
mod network;
mod networks;
mod shapes;
mod starlink;
mod twitch;

use std::time::Duration;

use crate::edit::{EditError, Edits, MAX_STEPS};
use crate::spec::choose;
use crate::{Bitrate, RateTrace, Seed, Spec, SpecError, Trace, TraceError};

/// Its first minute of 5G has highs, fades and an outage, which makes it a fair first sight.
const DEFAULT_SEED: Seed = Seed(1776);

type Start = fn(&mut Spec, Seed) -> Result<Model, SpecError>;

const MODELS: &[(&str, (&str, Start))] = &[
    (
        "3g",
        ("synthetic, fitted to HSDPA commutes in Norway", |_, seed| {
            Ok(networks::HSDPA.draw(seed).into())
        }),
    ),
    ("4g", ("synthetic, fitted to LTE in Ghent", |_, seed| Ok(networks::LTE.draw(seed).into()))),
    (
        "5g",
        ("synthetic, fitted to mmWave 5G (Lumos5G)", |_, seed| {
            Ok(networks::MMWAVE.draw(seed).into())
        }),
    ),
    (
        "wifi",
        ("synthetic busy Wi-Fi, not fitted to data", |_, seed| {
            Ok(networks::WIFI.draw(seed).into())
        }),
    ),
    (
        "broadband",
        ("synthetic, fitted to FCC broadband", |_, seed| Ok(networks::BROADBAND.draw(seed).into())),
    ),
    (
        "starlink",
        ("synthetic, with delay and handovers fitted to a Starlink recording", |_, seed| {
            Ok(starlink::model(seed))
        }),
    ),
    ("steps", ("synthetic staircase: low, high, levels, step", shapes::steps)),
    ("gaussian", ("synthetic normal noise: mean, sd, step", shapes::gaussian)),
    (
        "twitch",
        ("synthetic, the steps of Twitch's MMSys 2020 challenge: profile, settle", twitch::profile),
    ),
    ("poisson", ("synthetic chances to send a packet, at random times: mean", shapes::poisson)),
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

/// Makes a trace of any length.
struct Model {
    /// About how long each of its entries lasts.
    step: Duration,
    /// How much to make when no duration is asked for.
    usual_length: Duration,
    make: Box<dyn FnOnce(Duration) -> Result<Trace, TraceError>>,
}

/// Rates without end, each lasting `step`.
struct Draw {
    step: Duration,
    usual_length: Duration,
    rates: Box<dyn Iterator<Item = Bitrate>>,
}

impl From<Draw> for Model {
    fn from(Draw { step, usual_length, rates }: Draw) -> Model {
        let make = move |length: Duration| {
            let count = length.div_duration_f64(step).ceil() as usize;
            Ok(RateTrace::new(rates.take(count).map(|rate| (step, rate)))?.into())
        };
        Model { step, usual_length, make: Box::new(make) }
    }
}

pub(crate) fn open(text: &str, scenario_seed: Seed) -> Result<Trace, GenerateError> {
    let mut spec: Spec = text.parse()?;
    let (_, start) = choose("built-in trace", spec.name(), MODELS).map_err(SpecError::from)?;
    let seed = spec.take_with("seed", |text| match text.to_lowercase().as_str() {
        "scenario" => Ok(scenario_seed),
        number => number.parse().map(Seed).map_err(|_| "write a whole number, or \"scenario\""),
    })?;
    let seed = seed.unwrap_or(DEFAULT_SEED).derive(spec.name());
    let model = start(&mut spec, seed)?;
    let mut edits = Edits::take(&mut spec)?;
    spec.finish()?;
    if edits.offset.is_some() {
        // Or the rest of the last step drawn would lengthen every pass.
        edits.duration.get_or_insert(model.usual_length);
    }
    let length = edits.offset() + edits.duration.unwrap_or(model.usual_length);
    if length.div_duration_f64(model.step).ceil() > MAX_STEPS {
        return Err(EditError::TooManySteps.into());
    }
    Ok(edits.apply((model.make)(length).map_err(EditError::from)?)?)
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
    fn poisson_chances_have_their_mean_and_exponential_gaps() {
        let capacity = open("poisson:mean=0.57Mbit", Seed(0)).unwrap().capacity;
        assert!((capacity.mean().mbps() - 0.57).abs() < 1e-4);
        let crate::Capacity::Opportunities(chances) = capacity else { panic!("it has rates") };
        let gaps: Vec<f64> =
            chances.millis().windows(2).map(|it| f64::from(it[1] - it[0])).collect();
        for multiple in [0.5, 1.0, 3.0] {
            let longer = gaps.iter().filter(|gap| **gap > multiple * 12.0 / 0.57).count();
            assert!((longer as f64 / gaps.len() as f64 - f64::exp(-multiple)).abs() < 0.015);
        }
        for odd in ["mean=0Mbit", "mean=0.001bit", "duration=0s", "mean=1kbit,duration=300d"] {
            assert!(open(&format!("poisson:{odd}"), Seed(0)).is_err(), "{odd}");
        }
    }

    #[test]
    fn gaussian_noise_has_its_mean_and_deviation() {
        let rates = mbps("gaussian:mean=10Mbit,sd=2Mbit,step=100ms", 0);
        let mean = rates.iter().sum::<f64>() / 6_000.0;
        let variance = rates.iter().map(|rate| (rate - mean).powi(2)).sum::<f64>() / 6_000.0;
        assert!((mean - 10.0).abs() < 0.1 && (variance.sqrt() - 2.0).abs() < 0.1);
    }
}
