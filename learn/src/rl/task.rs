//! What a problem must offer in order to be learnt.

use std::ops::Range;

use base::Seed;
use serde::{Deserialize, Serialize};

use crate::nn::Input;

/// The most choices that one action can be made of.
pub const MAX_HEADS: usize = 4;

/// A number for each head. Those past the last head mean nothing.
pub type Choices = [usize; MAX_HEADS];

/// A family of episodes.
pub trait Task: Send + Sync + 'static {
    type Episode: Episode;

    fn shape(&self) -> Shape;

    /// The same `start` must give the same episode.
    fn start(&self, start: Start) -> Self::Episode;

    fn validation_episodes(&self) -> usize;

    /// What models are picked by, given the outcome of each validation episode in order.
    fn validation_score(&self, outcomes: &[Outcome]) -> f64 {
        Outcome::mean_score(outcomes)
    }
}

/// One run through a task, a step at a time. It has at least one step.
pub trait Episode: Send {
    /// Fills in what the policy sees. `inputs` starts as zeros.
    fn observe(&self, inputs: &mut [f32]);

    /// Fills in what only a critic with foresight sees. Facts that no action can change, such as
    /// the link's future, take noise out of the updates without biasing them.
    fn hint(&self, _hints: &mut [f32]) {}

    /// How many of the first options of `head` may be chosen now.
    fn allowed(&self, _head: usize) -> usize {
        usize::MAX
    }

    /// Takes an option for each head and returns the reward, which should be of the order of one.
    fn step(&mut self, action: Choices) -> f32;

    fn is_over(&self) -> bool;

    fn outcome(&self) -> Outcome;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Training(Seed),
    Validation(usize),
}

/// The sizes of a task's observations and actions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub inputs: Vec<Input>,
    pub hints: usize,
    /// The number of options of each head.
    pub heads: Vec<usize>,
}

/// How an episode went.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Outcome {
    /// For the learning curve; higher is better.
    pub score: f64,
    /// What a [`super::Rule`] compares, in the order of the task's metrics.
    pub metrics: Vec<f64>,
}

impl Shape {
    pub fn width(&self) -> usize {
        Input::total(&self.inputs)
    }

    /// The options of all heads together.
    pub fn options(&self) -> usize {
        self.heads.iter().sum()
    }

    /// Where among all options the allowed ones of each head are.
    pub(super) fn spans(&self, allowed: Choices) -> impl Iterator<Item = Range<usize>> + '_ {
        self.heads.iter().zip(allowed).scan(0, |next, (&options, allowed)| {
            let start = std::mem::replace(next, *next + options);
            Some(start..start + options.min(allowed))
        })
    }
}

impl Outcome {
    pub fn mean_score(outcomes: &[Outcome]) -> f64 {
        outcomes.iter().map(|outcome| outcome.score).sum::<f64>() / outcomes.len() as f64
    }
}
