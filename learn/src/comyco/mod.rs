//! Comyco (Huang et al., 2019), the imitation baseline: Pensieve's state and network, taught by an
//! expert that knows the link's future.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use candle_core::Tensor;
use player::abr::{Agent, AgentError, AgentKind, Context, Decision, Observation};
use serde::{Deserialize, Serialize};
use traces::{Seed, Spec};

use crate::Result;
use crate::imitation::{Course, Imitation, Student};
use crate::nn::{Activation, Branches, Builder, Input, Mlp, Params, Tensors, matrix};
use crate::pensieve::VIEW;
use crate::training::{Method, Setup, Trainer};
use crate::video::{Scale, Sessions, Variety};
use crate::weights::{Model, Shipped, WeightsError, damaged};

const NAME: &str = "comyco";
const FILTERS: usize = 12;
const MOST_LEVELS: usize = 1000;

pub const AGENTS: &[AgentKind] = &[AgentKind {
    name: NAME,
    description: "Comyco: a policy that imitates `optimal`, for 6 levels (weights=FILE)",
    build,
}];

pub const METHODS: &[Method] =
    &[Method::new(NAME, "Comyco's imitation of `optimal`", 400_000, trainer)];

static WEIGHTS: Shipped<Comyco> =
    Shipped::new(NAME, include_bytes!("../../weights/comyco.safetensors"), decode);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Design {
    levels: usize,
}

struct Comyco {
    design: Design,
    inputs: usize,
    branches: Branches,
    head: Mlp,
}

struct ComycoAgent(Arc<Comyco>);

impl Comyco {
    fn new(builder: &mut Builder, design: Design) -> Result<Comyco> {
        if !(1..=MOST_LEVELS).contains(&design.levels) {
            return Err(damaged("the number of levels is out of range"));
        }
        let mut inputs = (VIEW.inputs)(design.levels);
        inputs.push(Input::vector(design.levels));
        let branches = Branches::new(builder, "branches", &inputs, FILTERS)?;
        let head = Mlp::new(builder, "hidden", branches.outputs(), &[96, 64], Activation::Relu)?
            .with_output(builder, "levels", design.levels, 0.1)?;
        Ok(Comyco { design, inputs: Input::total(&inputs), branches, head })
    }
}

impl Student for Comyco {
    fn window(&self) -> (usize, usize) {
        (1, self.inputs)
    }

    fn observe(&self, seen: &Observation) -> Result<Vec<f32>> {
        let last_level = Scale::last_level(seen, self.design.levels);
        Ok((VIEW.observe)(seen).into_iter().chain(last_level).collect())
    }

    fn forward(&self, windows: &[&[f32]], _: Option<Seed>) -> Result<Tensor> {
        self.head.forward(&self.branches.forward(&matrix(windows.concat(), self.inputs)?)?)
    }

    fn model(&self, trained: Tensors) -> Model {
        Model::new(&self.design, trained)
    }
}

impl Agent for ComycoAgent {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(self.0.choose(&[&self.0.observe(seen)?])?[0]))
    }
}

fn decode(model: &Model) -> Result<Comyco> {
    model.tensors.build(|builder| Comyco::new(builder, model.config()?))
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let comyco = WEIGHTS.load(spec, context.base)?;
    let (fits, levels) = (comyco.design.levels, context.playback.video().levels());
    if fits != levels {
        let misfit = WeightsError::Ladder { agent: NAME.to_owned(), fits, levels };
        return Err(AgentError::failed(misfit));
    }
    Ok(Box::new(ComycoAgent(comyco)))
}

fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let sessions = Sessions::new(spec, setup, Variety::BROAD)?;
    let design = Design { levels: sessions.levels()? };
    let (params, comyco) = Params::fresh(setup.seed, |builder| Comyco::new(builder, design))?;
    setup.init().map_or(Ok(()), |model| params.restore(&model.tensors))?;
    let course = Course { lr: 2e-3, replays: 6.0 };
    Ok(Box::new(Imitation::new((params, comyco), sessions, course, spec)?))
}
