//! Deep Q-learning with a replay buffer and a target network, for tasks with one head.

use std::collections::VecDeque;

use base::{Seed, SeededRng, Spec};
use candle_core::Tensor;
use rand::RngExt;

use super::advantage::stack;
use super::network::{Hyperparameters, Network};
use super::policy_gradient::SHARD;
use super::rollout::{Games, Move, Play, Trajectory, validate};
use super::{Architecture, Outcome, Policy, Task};
use crate::Result;
use crate::nn::{Gradient, Optimiser, Params, Tensors, argmax, row_loss, values};
use crate::training::{Advance, Round, Trainer};
use crate::weights::{Model, damaged};

#[derive(Debug, Clone, PartialEq)]
pub struct DqnSettings {
    /// The episodes of a round.
    pub starts: usize,
    /// How many transitions are kept, and how many there must be before learning starts.
    pub replay: usize,
    pub learning_starts: usize,
    pub batch: usize,
    /// Every `train_every` steps there are `gradient_steps` updates; with none, one for each step.
    pub train_every: usize,
    pub gradient_steps: usize,
    /// Every `target_every` steps the target network moves `polyak` of the way to the learnt one.
    pub target_every: u64,
    pub polyak: f32,
    /// The share of the budget over which exploration falls from 1 to `final_epsilon`.
    pub exploration: f32,
    pub final_epsilon: f32,
    /// Whether an action's value is the critic's value of the state less the action's distance
    /// from the best. The critic then absorbs what all actions share, which is most of it.
    pub dueling: bool,
    pub gamma: f32,
    pub lr: f32,
    pub anneal: bool,
    pub max_norm: f32,
}

pub struct Dqn<T> {
    task: T,
    settings: DqnSettings,
    design: Hyperparameters,
    pub(super) params: Params,
    network: Network,
    optimiser: Optimiser,
    target: Tensors,
    /// Oldest first.
    replay: VecDeque<Transition>,
}

/// The inputs and hints before, the same after, and then the [`TAIL`].
type Transition = Box<[f32]>;
/// The action, how many were allowed, the reward, and how many are allowed next: none at the end.
const TAIL: usize = 4;

impl DqnSettings {
    /// Applies the settings that name a field.
    pub fn with(self, spec: &mut Spec) -> Result<DqnSettings> {
        let mut count = |key, least, default| {
            spec.take_in(key, least..=1_000_000).map(|given| given.unwrap_or(default))
        };
        Ok(DqnSettings {
            replay: count("replay", 1, self.replay)?,
            learning_starts: count("learning_starts", 0, self.learning_starts)?,
            batch: count("batch", 1, self.batch)?,
            train_every: count("train_every", 1, self.train_every)?,
            gradient_steps: count("gradient_steps", 0, self.gradient_steps)?,
            target_every: count("target_every", 1, self.target_every as usize)? as u64,
            starts: spec.take_in("starts", 1..=1024)?.unwrap_or(self.starts),
            polyak: spec.take_in("polyak", 0.0..=1.0)?.unwrap_or(self.polyak),
            exploration: spec.take_in("exploration", 0.0..=1.0)?.unwrap_or(self.exploration),
            final_epsilon: spec.take_in("final_epsilon", 0.0..=1.0)?.unwrap_or(self.final_epsilon),
            dueling: spec.take("dueling")?.unwrap_or(self.dueling),
            gamma: spec.take_in("gamma", 0.0..=1.0)?.unwrap_or(self.gamma),
            lr: spec.take_in("lr", 0.0..=1.0)?.unwrap_or(self.lr),
            anneal: spec.take("anneal")?.unwrap_or(self.anneal),
            max_norm: spec.take_in("max_norm", 0.0..=f32::INFINITY)?.unwrap_or(self.max_norm),
        })
    }
}

impl<T: Task> Dqn<T> {
    pub fn new(
        task: T,
        architecture: Architecture,
        settings: DqnSettings,
        seed: Seed,
    ) -> Result<Self> {
        let design = Hyperparameters::new(task.shape(), architecture);
        assert_eq!(design.shape.heads.len(), 1, "Q-learning takes one choice a step");
        let (params, network) = Params::fresh(seed, |builder| Network::new(builder, &design))?;
        let optimiser = Optimiser::adam(&params).with_max_norm(settings.max_norm);
        let (target, replay) = (params.snapshot()?, Default::default());
        Ok(Dqn { task, settings, design, params, network, optimiser, target, replay })
    }

    /// Starts from the parameters of `model`, if there is one.
    pub fn starting_from(self, model: Option<&Model>) -> Result<Self> {
        model.map_or(Ok(()), |model| self.params.restore(&model.tensors))?;
        Ok(Dqn { target: self.params.snapshot()?, ..self })
    }

    /// The Huber loss of the actions' values against one step and the target network's best.
    pub(super) fn loss(&self, transitions: &[&[f32]], target: &Network) -> Result<Tensor> {
        let (width, options) = (self.row_width(), self.design.shape.options());
        let after = stack(transitions.iter().map(|all| &all[width..2 * width]))?;
        let after = values(&self.estimates(target, &after)?)?;
        let before = stack(transitions.iter().map(|all| &all[..width]))?;
        let dueling = self.settings.dueling;
        row_loss(&self.estimates(&self.network, &before)?, |row, outputs, slopes| {
            let tail = &transitions[row][2 * width..];
            let (action, allowed, reward) = (tail[0] as usize, tail[1] as usize, tail[2]);
            let after = &after[row * outputs.len()..][..outputs.len()];
            let future = match tail[3] as usize {
                0 => 0.0,
                _ if dueling => after[options],
                allowed => after[argmax(&after[..allowed])],
            };
            let best = argmax(&outputs[..allowed]);
            let offset = if dueling { outputs[options] - outputs[best] } else { 0.0 };
            let error = outputs[action] + offset - reward - self.settings.gamma * future;
            let slope = error.clamp(-1.0, 1.0);
            slopes[action] = slope;
            if dueling {
                slopes[best] -= slope;
                slopes[options] = slope;
            }
            slope * (error - slope / 2.0)
        })
    }

    /// The output for each action, and if dueling the state's value after them.
    fn estimates(&self, network: &Network, rows: &Tensor) -> Result<Tensor> {
        let features = network.policy.features(&network.inputs(rows)?)?;
        let actions = network.policy.heads(&features)?;
        if !self.settings.dueling {
            return Ok(actions);
        }
        Ok(Tensor::cat(&[actions, network.value(rows, Some(&features))?], 1)?)
    }

    pub(super) fn target(&self) -> Result<Network> {
        self.target.build(|builder| Network::new(builder, &self.design))
    }

    fn row_width(&self) -> usize {
        self.design.shape.width() + self.design.shape.hints
    }

    fn remember(&mut self, Trajectory { rows, moves }: &Trajectory) {
        let (width, options) = (self.row_width(), self.design.shape.options());
        for (step, played) in moves.iter().enumerate() {
            let (before, after) = rows[step * width..].split_at(width);
            let allowed = |played: &Move| played.allowed[0].min(options) as f32;
            let next = allowed(moves.get(step + 1).unwrap_or(played));
            let (after, next) = after.get(..width).map_or((before, 0.0), |row| (row, next));
            let tail: [f32; TAIL] = [played.action[0] as f32, allowed(played), played.reward, next];
            if self.replay.len() == self.settings.replay {
                self.replay.pop_front();
            }
            self.replay.push_back([before, after, &tail].concat().into());
        }
    }

    fn learn(&mut self, updates: usize, lr: f32, rng: &mut SeededRng) -> Result<()> {
        let target = self.target()?;
        for _ in 0..updates {
            let draw = |_| &*self.replay[rng.random_range(..self.replay.len())];
            let batch: Vec<&[f32]> = (0..self.settings.batch).map(draw).collect();
            let loss = |shard: &[&[f32]]| self.loss(shard, &target);
            self.optimiser.step(&Gradient::of_batch(&self.params, &batch, SHARD, loss)?, lr)?;
        }
        Ok(())
    }

    fn move_target(&mut self) -> Result<()> {
        let polyak = f64::from(self.settings.polyak);
        for (name, learnt) in self.params.snapshot()?.iter() {
            let moved = ((learnt * polyak)? + (self.target.get(name)? * (1.0 - polyak))?)?;
            self.target.insert(name, moved);
        }
        Ok(())
    }

    fn frozen(&self) -> Result<Policy> {
        self.design.policy(&self.params.snapshot()?)
    }
}

impl<T: Task> Trainer for Dqn<T> {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let DqnSettings { starts, train_every, gradient_steps, target_every, .. } = self.settings;
        let explored = (round.progress / self.settings.exploration).min(1.0);
        let epsilon = 1.0 - explored * (1.0 - self.settings.final_epsilon);
        let lr = self.settings.lr * if self.settings.anneal { 1.0 - round.progress } else { 1.0 };
        let mut games = Games::training(&self.task, starts, 1, round.seed);
        let (mut rng, mut steps) = (round.seed.rng(), round.steps);
        while !games.are_over() {
            let horizon = train_every.div_ceil(starts);
            let played = games.play(&self.frozen()?, Play::Greedy { epsilon }, horizon)?;
            played.iter().for_each(|trajectory| self.remember(trajectory));
            let earlier = steps;
            steps += played.iter().map(|trajectory| trajectory.moves.len() as u64).sum::<u64>();
            let passed = |every: u64| (steps / every - earlier / every) as usize;
            if passed(target_every) > 0 {
                self.move_target()?;
            }
            if steps >= self.settings.learning_starts as u64 {
                let updates = if gradient_steps == 0 { train_every } else { gradient_steps };
                self.learn(updates * passed(train_every as u64), lr, &mut rng)?;
            }
        }
        let score = Some(Outcome::mean_score(&games.outcomes()));
        Ok(Advance { steps: steps - round.steps, score })
    }

    fn validate(&mut self) -> Result<f64> {
        validate(&self.task, &self.frozen()?)
    }

    fn model(&self) -> Result<Model> {
        Ok(Model::new(&self.design, self.params.snapshot()?))
    }

    fn save(&self) -> Result<Tensors> {
        let mut state = self.optimiser.save()?;
        state.insert_part("target", self.target.clone());
        let replay: Vec<&[f32]> = self.replay.iter().map(|transition| &**transition).collect();
        state.insert_values("replay", &replay.concat())?;
        Ok(state)
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        let (replay, length) = (state.values("replay")?, 2 * self.row_width() + TAIL);
        if !replay.len().is_multiple_of(length) {
            return Err(damaged("the replay buffer is cut short"));
        }
        self.replay = replay.chunks_exact(length).map(Transition::from).collect();
        self.target = state.part("target");
        self.optimiser.restore(state)
    }
}
