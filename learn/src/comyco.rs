//! Comyco (Huang et al., 2019), the imitation baseline: Pensieve's state and network, taught by an
//! expert that knows the link's future.

use std::sync::Arc;

use base::{Seed, Spec};
use candle_core::Tensor;
use player::abr::{Agent, AgentError, AgentKind, Context, Decision, Observation};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::imitation::{Imitation, Student, StudentDefaults};
use crate::nn::{Activation, Branches, Builder, Input, Mlp, Params, Tensors, matrix};
use crate::pensieve::VIEW;
use crate::training::{Method, Setup, Trainer};
use crate::video::{Augmentation, Scale, SessionSampler};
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
    Shipped::new(NAME, include_bytes!("../weights/comyco.safetensors"), decode);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Hyperparameters {
    levels: usize,
}

struct Comyco {
    design: Hyperparameters,
    inputs: usize,
    branches: Branches,
    head: Mlp,
}

struct ComycoAgent(Arc<Comyco>);

impl Comyco {
    fn new(builder: &mut Builder, design: Hyperparameters) -> Result<Comyco> {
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
    let sessions = SessionSampler::new(spec, setup, Augmentation::BROAD)?;
    let design = Hyperparameters { levels: sessions.levels()? };
    let (params, comyco) = Params::fresh(setup.seed, |builder| Comyco::new(builder, design))?;
    setup.init().map_or(Ok(()), |model| params.restore(&model.tensors))?;
    let defaults = StudentDefaults { lr: 2e-3, replays: 6.0 };
    Ok(Box::new(Imitation::new((params, comyco), sessions, defaults, spec)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::{assert_gradients, random_tensor, values};
    use crate::testing::{assert_knows_both_links, session, two_link_trainer};
    use crate::training::train_for;

    #[test]
    fn gradients_are_right() {
        let build = |builder: &mut Builder| Comyco::new(builder, Hyperparameters { levels: 6 });
        let (params, comyco) = Params::fresh(Seed(1), build).unwrap();
        let rows = values(&random_tensor(&[3, comyco.inputs], Seed(2))).unwrap();
        assert_gradients(&params, || Ok(comyco.forward(&[&rows], None)?.sqr()?.sum_all()?));
    }

    #[test]
    fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
        let mut trainer = two_link_trainer("comyco:horizon=4,fast=0,spread=1");
        train_for(&mut *trainer, 3000);
        let comyco = Arc::new(decode(&trainer.model().unwrap()).unwrap());
        assert_knows_both_links(|_| ComycoAgent(Arc::clone(&comyco)));
    }

    #[test]
    fn another_number_of_levels_is_refused() {
        let live = session("builtin:live", 3.0);
        let refusal =
            build(&mut NAME.parse().unwrap(), &Context::new(live.playback())).err().unwrap();
        assert!(refusal.to_string().contains("this video has 10"), "{refusal}");
    }
}
