//! `linklab`: our own agent, with one set of weights for any ladder, link and QoE.
//!
//! One small network scores each level from scale-free [`features`]. It is trained by PPO in
//! environments of every kind, several sessions to a start, with a critic that sees the link's
//! future.

mod critic;
mod features;
mod link;
mod rollout;
mod scorer;
#[cfg(test)]
mod tests;
mod trainer;

use std::ops::RangeInclusive;
use std::sync::Arc;

use base::Spec;
use player::abr::{Agent, AgentError, AgentKind, Context, Decision, Observation};
use player::playback::Playback;
use serde::{Deserialize, Serialize};

use self::features::{Inputs, VideoFeatures};
use self::link::LinkHistory;
use self::scorer::Scorer;
use crate::Result;
use crate::nn::{argmax, values};
use crate::training::Method;
use crate::weights::{Model, Shipped, damaged};

const NAME: &str = "linklab";
const WIDTHS: RangeInclusive<usize> = 6..=1024;

pub const AGENTS: &[AgentKind] = &[AgentKind {
    name: NAME,
    description: "learned: ours, and the one to pick; any ladder and QoE, from 3G to 5G",
    build,
}];

pub const METHODS: &[Method] = &[Method::new(
    NAME,
    "PPO for one scorer of levels, over random ladders, QoEs and connections",
    25_000_000,
    trainer::ScorerTrainer::build,
)];

static WEIGHTS: Shipped<(Hyperparameters, Scorer)> =
    Shipped::new(NAME, include_bytes!("../../weights/linklab.safetensors"), decode);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Hyperparameters {
    /// Whether training showed it a sender's statistics. If not, they are kept from it.
    sender: bool,
    #[serde(default = "default_width")]
    width: usize,
}

struct LinkLab {
    model: Arc<(Hyperparameters, Scorer)>,
    video_features: VideoFeatures,
    link: LinkHistory,
}

/// The width of weights that do not give one.
fn default_width() -> usize {
    96
}

fn decode(model: &Model) -> Result<(Hyperparameters, Scorer)> {
    let design: Hyperparameters = model.config()?;
    if !WIDTHS.contains(&design.width) {
        return Err(damaged("the network's width is out of range"));
    }
    Ok((design, model.tensors.build(|builder| Scorer::new(builder, design.width))?))
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(LinkLab::new(WEIGHTS.load(spec, context.base)?, context.playback)))
}

impl LinkLab {
    fn new(model: Arc<(Hyperparameters, Scorer)>, playback: &Playback) -> LinkLab {
        LinkLab {
            model,
            video_features: VideoFeatures::new(playback),
            link: LinkHistory::default(),
        }
    }
}

impl Agent for LinkLab {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let (design, scorer) = &*self.model;
        let mut seen = *observation;
        seen.transport = seen.transport.filter(|_| design.sender);
        self.link.update(&seen);
        let mut inputs = Inputs::default();
        inputs.push(&self.video_features, &self.link, &seen);
        Ok(Decision::level(inputs.levels[argmax(&values(&scorer.forward(&inputs)?)?)]))
    }
}
