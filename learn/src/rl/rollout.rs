//! Playing episodes: many at once through the network, and such batches on every core.

use base::{Seed, SeededRng};
use rand::RngExt;
use rayon::prelude::*;

use super::{Choices, Episode, Outcome, Policy, Start, Task};
use crate::Result;
use crate::nn::log_softmax;

/// A round is cut into this many batches, so that as many cores can share it ...
const BATCHES: usize = 64;
/// ... unless they would be too small to pay for a pass through the network.
const SMALLEST_BATCH: usize = 16;

/// How actions are picked from a policy's outputs.
#[derive(Debug, Clone, Copy)]
pub(super) enum Play {
    /// In proportion to their probability.
    Sample,
    /// The best, or with this chance any.
    Greedy { epsilon: f32 },
}

/// Episodes under way.
pub(super) struct Games<E>(Vec<(E, SeededRng)>);

/// Consecutive steps of one episode.
#[derive(Default)]
pub(super) struct Trajectory {
    /// The inputs and hints before each step, and after the last unless it ended the episode.
    pub rows: Vec<f32>,
    pub moves: Vec<Move>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Move {
    pub allowed: Choices,
    pub action: Choices,
    /// Of the whole action, when it was sampled.
    pub log_probability: f32,
    pub reward: f32,
}

impl<E: Episode> Games<E> {
    /// `groups` training starts, each played `group` times over by neighbouring episodes.
    pub fn training(
        task: &impl Task<Episode = E>,
        groups: usize,
        group: usize,
        seed: Seed,
    ) -> Self {
        let game = |index: usize| {
            let start = Start::Training(seed.derive("start").nth((index / group) as u64));
            (task.start(start), seed.derive("play").nth(index as u64).rng())
        };
        Games((0..groups * group).into_par_iter().map(game).collect())
    }

    pub fn are_over(&self) -> bool {
        self.0.iter().all(|(episode, _)| episode.is_over())
    }

    pub fn outcomes(&self) -> Vec<Outcome> {
        self.0.iter().map(|(episode, _)| episode.outcome()).collect()
    }

    /// Plays up to `steps` more of each episode. One that is over has an empty trajectory.
    pub fn play(&mut self, policy: &Policy, play: Play, steps: usize) -> Result<Vec<Trajectory>> {
        let size = self.0.len().div_ceil(BATCHES).max(SMALLEST_BATCH);
        let batches = self.0.par_chunks_mut(size).map(|games| batch(games, policy, play, steps));
        Ok(batches.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}

/// The task's score for always taking the best action.
pub(super) fn validate(task: &impl Task, policy: &Policy) -> Result<f64> {
    let game = |index| (task.start(Start::Validation(index)), Seed(0).rng());
    let mut games = Games((0..task.validation_episodes()).into_par_iter().map(game).collect());
    while !games.are_over() {
        games.play(policy, Play::Greedy { epsilon: 0.0 }, 64)?;
    }
    Ok(task.validation_score(&games.outcomes()))
}

fn batch<E: Episode>(
    games: &mut [(E, SeededRng)],
    policy: &Policy,
    play: Play,
    steps: usize,
) -> Result<Vec<Trajectory>> {
    let (shape, width) = (policy.shape(), policy.shape().width());
    let mut trajectories: Vec<Trajectory> = games.iter().map(|_| Trajectory::default()).collect();
    for step in 0..=steps {
        let mut inputs = Vec::with_capacity(games.len() * width);
        let playing = games.iter_mut().zip(&mut trajectories).filter(|(game, _)| !game.0.is_over());
        let mut playing: Vec<_> = playing.collect();
        for ((episode, _), Trajectory { rows, .. }) in &mut playing {
            let start = rows.len();
            rows.resize(start + width + shape.hints, 0.0);
            let (seen, hints) = rows[start..].split_at_mut(width);
            episode.observe(seen);
            if !hints.is_empty() {
                episode.hint(hints);
            }
            inputs.extend_from_slice(seen);
        }
        if playing.is_empty() || step == steps {
            break;
        }
        let mut outputs = policy.outputs(inputs)?;
        let outputs = outputs.chunks_exact_mut(shape.options());
        for (((episode, rng), trajectory), outputs) in playing.into_iter().zip(outputs) {
            let allowed = std::array::from_fn(|head| episode.allowed(head));
            let (action, log_probability) = pick(policy, outputs, allowed, play, rng);
            let reward = episode.step(action);
            trajectory.moves.push(Move { allowed, action, log_probability, reward });
        }
    }
    Ok(trajectories)
}

fn pick(
    policy: &Policy,
    outputs: &mut [f32],
    allowed: Choices,
    play: Play,
    rng: &mut SeededRng,
) -> (Choices, f32) {
    let (mut action, mut log_probability) = (policy.best(outputs, allowed), 0.0);
    for (choice, span) in action.iter_mut().zip(policy.shape().spans(allowed)) {
        let (logits, mut draw) = (&mut outputs[span], rng.random::<f32>());
        match play {
            Play::Greedy { epsilon } if draw < epsilon => {
                *choice = rng.random_range(..logits.len())
            }
            Play::Greedy { .. } => {}
            Play::Sample => {
                log_softmax(logits);
                let drawn = logits.iter().position(|log_probability| {
                    draw -= log_probability.exp();
                    draw < 0.0
                });
                *choice = drawn.unwrap_or(*choice);
                log_probability += logits[*choice];
            }
        }
    }
    (action, log_probability)
}
