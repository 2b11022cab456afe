//! The one network of all the papers: an extractor, a trunk, a head for each choice, and a critic.

use base::spec::choose;
use base::{Spec, SpecError};
use candle_core::Tensor;
use serde::{Deserialize, Serialize};

use super::{Choices, MAX_HEADS, Shape};
use crate::Result;
use crate::nn::{Activation, Branches, Builder, Mlp, Tensors, argmax, matrix, values};
use crate::weights::{Model, damaged};

const MAX_WIDTH: usize = 2048;
const MAX_LAYERS: usize = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Architecture {
    /// The filters or units for each input. With none, the inputs go straight to the trunk.
    pub filters: usize,
    pub trunk: Vec<usize>,
    pub trunk_activation: Activation,
    /// The hidden layers of each action head, and of the critic's head.
    pub policy: Vec<usize>,
    pub value: Vec<usize>,
    pub activation: Activation,
    pub critic: Critic,
    /// Whether values pass through tanh.
    pub bounded: bool,
}

/// What the value of a state is estimated from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Critic {
    /// The actor's trunk.
    Shared,
    /// An extractor and a trunk of its own.
    Twin,
    /// The inputs and the task's hints.
    Foresight,
}

/// The part of a network that acts. Its outputs are logits, or action values.
#[derive(Debug, Clone)]
pub struct Policy {
    shape: Shape,
    body: Body,
    heads: Vec<Mlp>,
}

/// A policy with its critic.
pub(super) struct Network {
    pub policy: Policy,
    twin: Option<Body>,
    value: Mlp,
    critic: Critic,
    bounded: bool,
}

/// What a model's file says about its network.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Hyperparameters {
    pub shape: Shape,
    pub architecture: Architecture,
}

#[derive(Debug, Clone)]
struct Body {
    branches: Option<Branches>,
    trunk: Mlp,
}

impl Architecture {
    /// ReLU layers of the widths `trunk`, and the same again for the critic.
    pub fn dense(trunk: &[usize]) -> Architecture {
        Architecture {
            filters: 0,
            trunk: trunk.to_vec(),
            trunk_activation: Activation::Relu,
            policy: Vec::new(),
            value: Vec::new(),
            activation: Activation::Relu,
            critic: Critic::Twin,
            bounded: false,
        }
    }

    /// Applies the settings that name a field.
    pub fn with(self, spec: &mut Spec) -> Result<Architecture, SpecError> {
        let critics =
            [("shared", Critic::Shared), ("twin", Critic::Twin), ("foresight", Critic::Foresight)];
        let critic = |name: &str| choose("critic", name, &critics).copied();
        Ok(Architecture {
            filters: spec.take_in("filters", 0..=256)?.unwrap_or(self.filters),
            trunk: spec.take_with("trunk", widths)?.unwrap_or(self.trunk),
            trunk_activation: spec.take("trunk_activation")?.unwrap_or(self.trunk_activation),
            policy: spec.take_with("policy", widths)?.unwrap_or(self.policy),
            value: spec.take_with("value", widths)?.unwrap_or(self.value),
            activation: spec.take("activation")?.unwrap_or(self.activation),
            critic: spec.take_with("critic", critic)?.unwrap_or(self.critic),
            bounded: self.bounded,
        })
    }
}

impl Policy {
    /// The policy of a model that one of this module's trainers wrote.
    pub fn load(model: &Model) -> Result<Policy> {
        let design: Hyperparameters = model.config()?;
        let Shape { inputs, heads, .. } = &design.shape;
        let is_size = |size: usize| (1..=MAX_WIDTH).contains(&size);
        let sane = (1..=MAX_HEADS).contains(&heads.len())
            && heads.iter().copied().all(is_size)
            && is_size(inputs.len())
            && inputs.iter().all(|i| is_size(i.length) && (1..=i.length).contains(&i.kernel))
            && design.architecture.trunk.iter().chain(&design.architecture.policy).all(|w| *w > 0);
        if !sane {
            return Err(damaged("the network's shape is impossible"));
        }
        design.policy(&model.tensors)
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The best option of each head, among its first `allowed`.
    pub fn act(&self, inputs: Vec<f32>, allowed: Choices) -> Result<Choices> {
        Ok(self.best(&self.outputs(inputs)?, allowed))
    }

    /// The outputs for rows of inputs, row by row.
    pub(super) fn outputs(&self, inputs: Vec<f32>) -> Result<Vec<f32>> {
        values(&self.heads(&self.features(&matrix(inputs, self.shape.width())?)?)?)
    }

    pub(super) fn best(&self, outputs: &[f32], allowed: Choices) -> Choices {
        let mut action = Choices::default();
        for (choice, span) in action.iter_mut().zip(self.shape.spans(allowed)) {
            *choice = argmax(&outputs[span]);
        }
        action
    }

    pub(super) fn features(&self, inputs: &Tensor) -> Result<Tensor> {
        self.body.forward(inputs)
    }

    pub(super) fn feature_count(&self) -> usize {
        self.body.trunk.outputs()
    }

    pub(super) fn heads(&self, features: &Tensor) -> Result<Tensor> {
        let outputs = self.heads.iter().map(|head| head.forward(features));
        Ok(Tensor::cat(&outputs.collect::<Result<Vec<_>>>()?, 1)?)
    }

    pub(super) fn new(builder: &mut Builder, design: &Hyperparameters) -> Result<Policy> {
        let Architecture { policy, activation, .. } = &design.architecture;
        let body = Body::new(builder, "actor", design)?;
        let heads = design.shape.heads.iter().enumerate().map(|(index, &options)| {
            let name = format!("head{index}");
            Mlp::new(builder, &name, body.trunk.outputs(), policy, *activation)?
                .with_output(builder, &name, options, 0.01)
        });
        Ok(Policy { shape: design.shape.clone(), heads: heads.collect::<Result<_>>()?, body })
    }
}

impl Hyperparameters {
    /// Without hints, unless the critic reads them.
    pub fn new(mut shape: Shape, architecture: Architecture) -> Hyperparameters {
        if architecture.critic != Critic::Foresight {
            shape.hints = 0;
        }
        Hyperparameters { shape, architecture }
    }

    pub fn policy(&self, tensors: &Tensors) -> Result<Policy> {
        tensors.build(|builder| Policy::new(builder, self))
    }
}

impl Network {
    pub fn new(builder: &mut Builder, design: &Hyperparameters) -> Result<Network> {
        let Architecture { ref value, activation, critic, bounded, .. } = design.architecture;
        let policy = Policy::new(builder, design)?;
        let twin = (critic == Critic::Twin).then(|| Body::new(builder, "critic", design));
        let inputs = match critic {
            Critic::Shared | Critic::Twin => policy.feature_count(),
            Critic::Foresight => design.shape.width() + design.shape.hints,
        };
        let twin = twin.transpose()?;
        let value = Mlp::new(builder, "value", inputs, value, activation)?
            .with_output(builder, "value", 1, 0.1)?;
        Ok(Network { policy, twin, value, critic, bounded })
    }

    /// The policy's inputs, out of rows of inputs and hints.
    pub fn inputs(&self, rows: &Tensor) -> Result<Tensor> {
        Ok(rows.narrow(1, 0, self.policy.shape.width())?)
    }

    /// The value of each row. `features` are the policy's, if they are at hand.
    pub fn value(&self, rows: &Tensor, features: Option<&Tensor>) -> Result<Tensor> {
        let input = match (&self.twin, self.critic, features) {
            (Some(twin), ..) => twin.forward(rows)?,
            (None, Critic::Foresight, _) => rows.clone(),
            (None, _, Some(features)) => features.clone(),
            (None, _, None) => self.policy.features(rows)?,
        };
        let value = self.value.forward(&input)?;
        Ok(if self.bounded { value.tanh()? } else { value })
    }
}

impl Body {
    fn new(builder: &mut Builder, name: &str, design: &Hyperparameters) -> Result<Body> {
        let Architecture { filters, ref trunk, trunk_activation, .. } = design.architecture;
        let inputs = &design.shape.inputs;
        let branches = (filters > 0).then(|| Branches::new(builder, name, inputs, filters));
        let branches = branches.transpose()?;
        let width = branches.as_ref().map_or(design.shape.width(), Branches::outputs);
        Ok(Body { branches, trunk: Mlp::new(builder, name, width, trunk, trunk_activation)? })
    }

    fn forward(&self, inputs: &Tensor) -> Result<Tensor> {
        match &self.branches {
            Some(branches) => self.trunk.forward(&branches.forward(inputs)?),
            None => self.trunk.forward(inputs),
        }
    }
}

/// Reads layers such as `128x64`, or `none`.
fn widths(text: &str) -> Result<Vec<usize>, String> {
    if text == "none" {
        return Ok(Vec::new());
    }
    let width = |text: &str| text.parse().ok().filter(|width| (1..=MAX_WIDTH).contains(width));
    let widths: Option<Vec<usize>> = text.split('x').map(width).collect();
    widths.filter(|widths| widths.len() <= MAX_LAYERS).ok_or_else(|| {
        format!("write up to {MAX_LAYERS} widths of up to {MAX_WIDTH} like 128x64, or none")
    })
}
