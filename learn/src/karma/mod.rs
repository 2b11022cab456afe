//! Karma (Xu, Chen and Ma, 2023): a causal decision transformer reads the last K observations,
//! estimates of the QoE still to come, and actions, and predicts what `optimal` would do next.

mod estimator;
mod ops;
#[cfg(test)]
mod tests;
mod tokens;
mod transformer;

use std::sync::Arc;

use base::spec::choose;
use base::{Seed, Spec};
use candle_core::Tensor;
use player::abr::{Agent, AgentError, AgentKind, Context, Decision, HISTORY, Observation};
use player::playback::{Playback, PlaybackSettings};
use serde::{Deserialize, Serialize};

use self::estimator::{Estimator, paper_reward};
use self::tokens::{LadderMap, Layout};
use self::transformer::{Dropout, Transformer};
use crate::imitation::{Imitation, Student, StudentDefaults};
use crate::nn::{Builder, Params, Tensors};
use crate::training::{Method, Setup, Trainer};
use crate::video::{Augmentation, SessionSampler};
use crate::weights::{Model, Shipped, damaged};
use crate::{Error, Result};

const NAME: &str = "karma";
const LONGEST_CONTEXT: usize = 16;

pub const AGENTS: &[AgentKind] = &[AgentKind {
    name: NAME,
    description: "Karma: a decision transformer that imitates `optimal` (weights=FILE)",
    build,
}];

pub const METHODS: &[Method] = &[Method::new(
    NAME,
    "Karma's QoE-to-go estimator and decision transformer (k=4, l=4, return=to-go)",
    300_000,
    trainer,
)];

static WEIGHTS: Shipped<Karma> =
    Shipped::new(NAME, include_bytes!("../../weights/karma.safetensors"), decode);

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Hyperparameters {
    /// How many chunks the transformer reads.
    k: usize,
    /// How many throughputs the estimator's mean and deviation are taken over.
    l: usize,
    signal: Signal,
    dropout: f32,
    /// The rate of each action in bit/s.
    ladder: Vec<f64>,
}

/// What the return token holds.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Signal {
    ToGo,
    /// The last chunk's QoE.
    Instant,
    None,
}

struct Karma {
    design: Hyperparameters,
    layout: Layout,
    transformer: Transformer,
    estimator: Estimator,
    estimator_tensors: Tensors,
}

struct KarmaAgent {
    karma: Arc<Karma>,
    ladder_map: LadderMap,
    /// The rows of the last K decisions.
    recent: Vec<f32>,
}

impl Karma {
    fn new(builder: &mut Builder, design: Hyperparameters, estimator: Tensors) -> Result<Karma> {
        let layout = Layout { context: design.k, levels: design.ladder.len() };
        if !(1..=LONGEST_CONTEXT).contains(&design.k) || design.l == 0 || layout.levels == 0 {
            return Err(damaged("K, L or the ladder is out of range"));
        }
        Ok(Karma {
            design,
            layout,
            transformer: Transformer::new(builder, layout)?,
            estimator: estimator.build(Estimator::new)?,
            estimator_tensors: estimator,
        })
    }

    fn signal(&self, seen: &Observation) -> Result<f32> {
        Ok(match (self.design.signal, seen.history) {
            (Signal::ToGo, _) => 4.0 * self.estimator.estimate(seen, self.design.l)? - 1.0,
            (Signal::Instant, [.., before, last]) => {
                let earlier = seen.qoe.utility_of(seen.video, seen.chunk - 2, before.level);
                let reward =
                    seen.qoe.reward(seen.last_utility(), earlier, last.stall.as_secs_f64());
                paper_reward(seen, reward).max(-4.0) - 1.0
            }
            _ => 0.0,
        })
    }
}

impl Student for Karma {
    fn window(&self) -> (usize, usize) {
        (self.design.k, self.layout.step_length())
    }

    fn observe(&self, seen: &Observation) -> Result<Vec<f32>> {
        let ladder_map = LadderMap::new(&self.design.ladder, seen.video.ladder());
        Ok(Layout::step(seen, &ladder_map, self.signal(seen)?))
    }

    fn forward(&self, windows: &[&[f32]], noise: Option<Seed>) -> Result<Tensor> {
        let dropout = noise.map(|seed| Dropout { share: self.design.dropout, rng: seed.rng() });
        self.transformer.forward(windows, dropout)
    }

    fn model(&self, mut trained: Tensors) -> Model {
        trained.insert_part("estimator", self.estimator_tensors.clone());
        Model::new(&self.design, trained)
    }
}

impl KarmaAgent {
    fn new(karma: Arc<Karma>, playback: &Playback) -> KarmaAgent {
        let ladder_map = LadderMap::new(&karma.design.ladder, playback.video().ladder());
        KarmaAgent { karma, ladder_map, recent: Vec::new() }
    }
}

impl Agent for KarmaAgent {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let (steps, row) = self.karma.window();
        self.recent.extend(self.karma.observe(seen)?);
        self.recent.drain(..self.recent.len().saturating_sub(steps * row));
        Ok(Decision::level(self.ladder_map.levels()[self.karma.choose(&[&self.recent])?[0]]))
    }
}

fn decode(model: &Model) -> Result<Karma> {
    let estimator = model.tensors.part("estimator");
    model.tensors.build(|builder| Karma::new(builder, model.config()?, estimator))
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(KarmaAgent::new(WEIGHTS.load(spec, context.base)?, context.playback)))
}

fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let sessions = SessionSampler::new(spec, setup, Augmentation::BROAD)?;
    sessions.levels()?;
    let signals = [("to-go", Signal::ToGo), ("instant", Signal::Instant), ("none", Signal::None)];
    let signal =
        spec.take_with("return", |name| choose("return signal", name, &signals).copied())?;
    let design = Hyperparameters {
        k: spec.take_in("k", 1..=LONGEST_CONTEXT)?.unwrap_or(4),
        l: spec.take_in("l", 1..=HISTORY)?.unwrap_or(4),
        signal: signal.unwrap_or(Signal::ToGo),
        dropout: spec.take_in("dropout", 0.0..=0.9)?.unwrap_or(0.1),
        ladder: sessions.videos()[0].ladder().iter().map(|rate| rate.bps()).collect(),
    };
    let estimator = match setup.init() {
        Some(model) => model.tensors.part("estimator"),
        None => {
            let settings = PlaybackSettings { chunks: setup.chunks(), ..Default::default() };
            let playback = Playback::new(sessions.videos()[0].clone(), setup.qoe()?, settings);
            Estimator::fit(&playback.map_err(Error::input)?, setup.seed.derive("estimator"))?
        }
    };
    let (params, karma) =
        Params::fresh(setup.seed, |builder| Karma::new(builder, design, estimator))?;
    setup.init().map_or(Ok(()), |model| params.restore(&model.tensors))?;
    let defaults = StudentDefaults { lr: 1e-3, replays: 1.5 };
    Ok(Box::new(Imitation::new((params, karma), sessions, defaults, spec)?))
}
