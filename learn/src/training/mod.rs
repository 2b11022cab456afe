//! What every trainer shares: its data, and the loop that validates, picks a model and checkpoints.
//!
//! A [`Method`] builds a [`Trainer`] from a [`Setup`], and [`Training`] drives it. The budget is a
//! number of steps and each round has a seed of its own, so neither the number of cores nor an
//! interruption changes the weights.

mod data;
mod options;
mod run;

use base::{Seed, SeededRng, Spec};
pub use data::{NamedTrace, Split};
pub use options::{Engine, Options, Setup};
pub use run::{CHECKPOINT_FILE, CURVE_FILE, Point, Training, WEIGHTS_FILE};

use crate::Result;
use crate::nn::Tensors;
use crate::weights::Model;

/// Something that `lab train` can name.
#[derive(Debug, Clone, Copy)]
pub struct Method {
    /// Also the agent that its weights are marked as being for.
    pub name: &'static str,
    pub about: &'static str,
    /// The default budget, in the steps that its trainer counts.
    pub steps: u64,
    /// The default QoE.
    pub qoe: &'static str,
    pub build: Constructor,
    /// Draws `key=value` settings for `--search`.
    pub search: Option<fn(&mut SeededRng) -> Vec<String>>,
}

/// Takes the settings it knows from the `Spec`; any left over are reported for it.
pub type Constructor = fn(&mut Spec, &Setup) -> Result<Box<dyn Trainer>>;

/// One way of learning. It may use rayon, in pieces that do not depend on the number of threads.
pub trait Trainer: Send {
    /// Does a little training: a second's worth at most, if it can.
    fn advance(&mut self, round: Round) -> Result<Advance>;

    /// Scores the present model on the validation split. Higher is better.
    fn validate(&mut self) -> Result<f64>;

    /// The present model, as its agent loads it.
    fn model(&self) -> Result<Model>;

    /// Everything that [`Trainer::advance`] changes.
    fn save(&self) -> Result<Tensors>;

    fn restore(&mut self, state: &Tensors) -> Result<()>;
}

/// Where in its run a trainer is.
#[derive(Debug, Clone, Copy)]
pub struct Round {
    pub index: u64,
    /// The steps taken before this round.
    pub steps: u64,
    /// The share of the budget that those were, for annealing.
    pub progress: f32,
    /// The source of all of this round's randomness.
    pub seed: Seed,
}

/// What a round did.
#[derive(Debug, Clone, Copy)]
pub struct Advance {
    /// At least one.
    pub steps: u64,
    /// How it went on the training data, for the learning curve.
    pub score: Option<f64>,
}

impl Method {
    /// With QoE_lin as the default, and no search.
    pub const fn new(
        name: &'static str,
        about: &'static str,
        steps: u64,
        build: Constructor,
    ) -> Method {
        Method { name, about, steps, qoe: "linear", build, search: None }
    }
}

/// Drives `trainer` for `steps` without touching the disk, and returns its last validation score.
#[cfg(test)]
pub fn train_for(trainer: &mut dyn Trainer, steps: u64) -> f64 {
    let mut round = Round { index: 0, steps: 0, progress: 0.0, seed: Seed(0) };
    while round.steps < steps {
        round.steps += trainer.advance(round).unwrap().steps;
        round.index += 1;
        round.progress = round.steps as f32 / steps as f32;
        round.seed = Seed(round.index);
    }
    trainer.validate().unwrap()
}
