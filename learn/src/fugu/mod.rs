//! Fugu (Yan et al., 2019): a network predicts how long each chunk would take, as a distribution,
//! and value iteration picks the level with the best expected QoE.
//!
//! The predictor learns in simulation, or day by day from recorded runs of any agent.

mod controller;
mod examples;
mod inputs;
mod predictor;
mod recorded;
#[cfg(test)]
mod tests;
mod trainer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use base::Spec;
use player::abr::{Agent, AgentError, AgentKind, Context, Decision, Observation};

use self::controller::{Forecast, best_level};
use self::inputs::History;
use self::predictor::{BIN_S, BINS, Example, HORIZON, Predictor, bin_of};
pub use self::recorded::WINDOW_DAYS;
use crate::Result;
use crate::nn::argmax;
use crate::training::Method;
use crate::weights::Shipped;

const NAME: &str = "fugu";

pub(crate) const AGENTS: &[AgentKind] = &[AgentKind {
    name: NAME,
    description: "Fugu: plans five chunks ahead on predicted transmission times (weights=FILE)",
    build,
}];

pub(crate) const METHODS: &[Method] = &[Method::new(
    NAME,
    "Fugu's transmission-time predictor, in simulation or --from recorded runs, a folder a day",
    1_000_000,
    trainer::PredictorTrainer::build,
)];

const SHIPPED: &[u8] = include_bytes!("../../weights/fugu.safetensors");
static WEIGHTS: Shipped<Predictor> = Shipped::new(NAME, SHIPPED, Predictor::load);

/// How often the next chunk's time fell outside the predicted bin, as in the paper's Figure 11.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Errors {
    pub chunks: usize,
    /// The share for the predictor's likeliest bin.
    pub predictor: f64,
    /// The share for the harmonic mean of the last five throughputs.
    pub harmonic_mean: f64,
}

struct Fugu(Arc<Predictor>);

/// Tests the predictor in `weights`, or the shipped one, on the video sessions in `run`.
pub fn prediction_errors(weights: Option<PathBuf>, run: &Path) -> Result<Errors> {
    let predictor = WEIGHTS.open(weights)?;
    let mut examples = examples::Examples::default();
    recorded::read_day(run)?.0.iter().for_each(|session| examples.add_recorded(session));
    errors(&predictor, &examples.0[0])
}

fn errors(predictor: &Predictor, examples: &[Example]) -> Result<Errors> {
    let chances = predictor.predict(0, examples.iter().map(|e| (&e.past, e.bits)))?;
    let wrong = |bins: Vec<usize>| {
        let misses = bins.iter().zip(examples).filter(|(bin, e)| **bin != bin_of(e.seconds));
        misses.count() as f64 / examples.len() as f64
    };
    Ok(Errors {
        chunks: examples.len(),
        predictor: wrong(chances.iter().map(|chances| argmax(chances)).collect()),
        harmonic_mean: wrong(
            examples.iter().map(|e| bin_of(e.past.harmonic_time(e.bits))).collect(),
        ),
    })
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(Fugu(WEIGHTS.load(spec, context.base)?)))
}

impl Agent for Fugu {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let past = History::of(seen);
        let forecasts = (0..HORIZON.min(seen.remaining())).map(|step| {
            let sizes = seen.video.sizes(seen.chunk + step).iter().map(|size| size.bits() as f32);
            let chances = self.0.predict(step, sizes.clone().map(|bits| (&past, bits)))?;
            let forecast = |(chances, bits)| Forecast { chances, tail_s: tail(&past, bits) };
            Ok(chances.into_iter().zip(sizes).map(forecast).collect())
        });
        Ok(Decision::level(best_level(seen, &forecasts.collect::<Result<Vec<_>>>()?)))
    }
}

/// The time that stands for the open last bin. A fixed one would make a chunk that takes a minute
/// look no worse than one that takes ten seconds.
fn tail(past: &History, bits: f32) -> f32 {
    let expected = past.harmonic_time(bits).max(past.latest_time(bits));
    (BINS as f32 * BIN_S * 1.3).hypot(expected).min(3600.0)
}
