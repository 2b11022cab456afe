//! PPO for the scorer, over environments of every kind.

use base::{Seed, SeededRng, Spec};
use candle_core::Tensor;
use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::critic::{CRITIC_INPUTS, Critic};
use super::features::{Inputs, VideoFeatures};
use super::rollout::{GROUP, Rollout, Transition, centred};
use super::scorer::Scorer;
use super::{Hyperparameters, WIDTHS, decode, default_width};
use crate::Result;
use crate::nn::{Gradient, Optimiser, Params, Tensors, log_softmax, row_loss, values};
use crate::rl::{self, surrogate};
use crate::training::{Advance, Round, Setup, Trainer};
use crate::video::{Environment, Environments};
use crate::weights::Model;

/// A round plays this many tables of this many environments. Each table is one core's work.
const TABLES: u64 = 2;
const ENVIRONMENTS_PER_TABLE: u64 = 24;
const VALIDATION_TABLES: u64 = 40;
/// Each round's moves make this many updates.
const UPDATES: usize = 4;
const SHARD: usize = 320;
/// The critic needs fewer moves than the scorer.
const CRITIC_SHARE: f64 = 0.35;
/// An error of the critic's counts in proportion, not squared, beyond this.
const LARGE_ERROR: f32 = 3.0;

pub struct ScorerTrainer {
    design: Hyperparameters,
    environments: Environments,
    settings: Settings,
    scorer: Learner<Scorer>,
    critic: Learner<Critic>,
}

struct Settings {
    lr: f32,
    /// The weight of the entropy at the start and at the end.
    entropy: (f32, f32),
    lambda: f32,
    /// Groups whose advantages spread more than this count for less.
    advantage_scale: f32,
}

struct Learner<N> {
    network: N,
    params: Params,
    optimiser: Optimiser,
}

/// A move of a rollout, and how many like it it stands for.
pub type Sample<'a> = (&'a Rollout, usize, f32);

impl<N> Learner<N> {
    fn new((params, network): (Params, N), decay: f32) -> Self {
        let optimiser = Optimiser::adam(&params).with_max_norm(2.0).with_weight_decay(decay);
        Learner { network, params, optimiser }
    }
}

impl ScorerTrainer {
    pub fn build(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
        let settings = Settings {
            lr: spec.take_in("lr", 1e-6..=0.1)?.unwrap_or(2e-3),
            entropy: (
                spec.take_in("entropy", 1e-5..=10.0)?.unwrap_or(0.06),
                spec.take_in("last_entropy", 1e-5..=10.0)?.unwrap_or(0.008),
            ),
            lambda: spec.take_in("lambda", 0.0..=1.0)?.unwrap_or(0.8),
            advantage_scale: spec.take_in("calm", 0.01..=1e6)?.unwrap_or(0.7),
        };
        let earlier = setup.init().map(decode).transpose()?.map(|(design, _)| design.width);
        let width = spec.take_in("width", WIDTHS)?.or(earlier).unwrap_or_else(default_width);
        let scorer = Params::fresh(setup.seed.derive("scorer"), |it| Scorer::new(it, width))?;
        let scorer = Learner::new(scorer, 0.01);
        let critic = Learner::new(Params::fresh(setup.seed.derive("critic"), Critic::new)?, 0.01);
        if let Some(model) = setup.init() {
            scorer.params.restore(&model.tensors)?;
            critic.params.restore(&model.tensors.part("critic"))?;
        }
        let environments = Environments::new(spec, setup)?;
        let design = Hyperparameters { sender: environments.have_senders(), width };
        Ok(Box::new(ScorerTrainer { design, environments, settings, scorer, critic }))
    }

    fn frozen_scorer(&self) -> Result<Scorer> {
        self.scorer.params.snapshot()?.build(|builder| Scorer::new(builder, self.design.width))
    }

    fn update_scorer(
        &mut self,
        rollouts: &[Rollout],
        round: Round,
        rng: &mut SeededRng,
    ) -> Result<()> {
        // A move that was all but certain has next to no gradient, so a few stand for them all.
        let mut samples: Vec<Sample> = Vec::new();
        for rollout in rollouts {
            for (index, played) in rollout.transitions.iter().enumerate() {
                let chance = (0.1 - 4.0 * played.log_probability).min(1.0);
                if rng.random::<f32>() < chance {
                    samples.push((rollout, index, chance.recip()));
                }
            }
        }
        samples.shuffle(rng);
        let (first, last) = self.settings.entropy;
        let entropy_weight = first * (last / first).powf(round.progress);
        let lr = self.lr(round);
        let Learner { network, params, optimiser } = &mut self.scorer;
        for batch in samples.chunks(samples.len().div_ceil(UPDATES).max(1)) {
            let loss = |shard: &[Sample]| policy_loss(network, shard, entropy_weight);
            optimiser.step(&Gradient::of_batch(params, batch, SHARD, loss)?, lr)?;
        }
        Ok(())
    }

    fn update_critic(
        &mut self,
        rollouts: &[Rollout],
        round: Round,
        rng: &mut SeededRng,
    ) -> Result<()> {
        let mut steps: Vec<(&[Transition; GROUP], &[f32])> = Vec::new();
        for rollout in rollouts {
            let views = rollout.views.chunks(GROUP * CRITIC_INPUTS);
            let all = rollout.transitions.as_chunks().0.iter().zip(views);
            steps.extend(all.filter(|_| rng.random_bool(CRITIC_SHARE)));
        }
        steps.shuffle(rng);
        let lr = self.lr(round);
        let Learner { network, params, optimiser } = &mut self.critic;
        for batch in steps.chunks(steps.len().div_ceil(UPDATES).max(1)) {
            let loss = |shard: &[(&[Transition; GROUP], &[f32])]| value_loss(network, shard);
            optimiser.step(&Gradient::of_batch(params, batch, SHARD / 2, loss)?, lr)?;
        }
        Ok(())
    }

    fn lr(&self, round: Round) -> f32 {
        self.settings.lr * (1.0 - round.progress) * ((round.index + 1) as f32 / 30.0).min(1.0)
    }
}

impl Trainer for ScorerTrainer {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let scorer = self.frozen_scorer()?;
        let critic = self.critic.params.snapshot()?.build(Critic::new)?;
        let play = |table| {
            let seed = round.seed.nth(table);
            let (environments, video_features) =
                table_of(seed, |seed| self.environments.training(seed));
            let mut rollout =
                Rollout::play(&scorer, &environments, &video_features, Some(&mut seed.rng()))?;
            rollout.estimate_advantages(
                &critic,
                &video_features,
                self.settings.lambda,
                self.settings.advantage_scale,
            )?;
            Ok(rollout)
        };
        let rollouts: Vec<Rollout> =
            (0..TABLES).into_par_iter().map(play).collect::<Result<_>>()?;
        let mut rng = round.seed.rng();
        self.update_scorer(&rollouts, round, &mut rng)?;
        self.update_critic(&rollouts, round, &mut rng)?;
        let steps = rollouts.iter().map(|rollout| rollout.transitions.len() as u64).sum();
        Ok(Advance { steps, score: Some(mean_reward(&rollouts)) })
    }

    fn validate(&mut self) -> Result<f64> {
        let scorer = self.frozen_scorer()?;
        let play = |table| {
            let (environments, video_features) =
                table_of(Seed(table), |seed| self.environments.validation(seed));
            let Rollout { transitions, .. } =
                Rollout::play(&scorer, &environments, &video_features, None)?;
            Ok(Rollout { transitions, ..Rollout::default() })
        };
        let rollouts = (0..VALIDATION_TABLES).into_par_iter().map(play);
        Ok(mean_reward(&rollouts.collect::<Result<Vec<_>>>()?))
    }

    /// The critic is kept too, so that training can go on from the weights.
    fn model(&self) -> Result<Model> {
        let mut tensors = self.scorer.params.snapshot()?;
        tensors.insert_part("critic", self.critic.params.snapshot()?);
        Ok(Model::new(&self.design, tensors))
    }

    fn save(&self) -> Result<Tensors> {
        let mut state = self.scorer.optimiser.save()?;
        state.insert_part("critic", self.critic.optimiser.save()?);
        Ok(state)
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        self.critic.optimiser.restore(&state.part("critic"))?;
        self.scorer.optimiser.restore(state)
    }
}

fn table_of(
    seed: Seed,
    draw: impl Fn(Seed) -> Environment,
) -> (Vec<Environment>, Vec<VideoFeatures>) {
    let environments: Vec<Environment> =
        (0..ENVIRONMENTS_PER_TABLE).map(|i| draw(seed.nth(i))).collect();
    let video_features =
        environments.iter().map(|environment| VideoFeatures::new(&environment.playback)).collect();
    (environments, video_features)
}

/// In each video's units. A long outage is no agent's fault, so one chunk can cost only so much.
fn mean_reward(rollouts: &[Rollout]) -> f64 {
    let transitions = || rollouts.iter().flat_map(|rollout| &rollout.transitions);
    transitions().map(|played| f64::from(played.reward.max(-4.0))).sum::<f64>()
        / transitions().count().max(1) as f64
}

/// The clipped objective and the entropy, both negated.
pub(super) fn policy_loss(
    scorer: &Scorer,
    samples: &[Sample],
    entropy_weight: f32,
) -> Result<Tensor> {
    let mut inputs = Inputs::default();
    samples.iter().for_each(|(rollout, index, _)| inputs.copy(&rollout.inputs, *index));
    let logits = scorer.forward(&inputs)?.reshape((1, inputs.levels.len()))?;
    let mut logs = values(&logits)?;
    row_loss(&logits, |_, _, slopes| {
        let mut loss = 0.0;
        for (decision, (rollout, index, stands_for)) in samples.iter().enumerate() {
            let played = rollout.transitions[*index];
            let (logs, slopes) =
                (&mut logs[inputs.rows(decision)], &mut slopes[inputs.rows(decision)]);
            log_softmax(logs);
            // Subnormal numbers would slow every product down.
            slopes.iter_mut().zip(&*logs).for_each(|(slope, log)| *slope = log.max(-25.0).exp());
            let entropy = -slopes.iter().zip(&*logs).map(|(chance, log)| chance * log).sum::<f32>();
            let advantage = played.advantage * played.weight;
            let ratio = (logs[played.choice] - played.log_probability).min(1.0).exp();
            let (objective, pull) = surrogate(ratio, advantage, &rl::Settings::PPO);
            let share = stands_for / samples.len() as f32;
            for (slope, log) in slopes.iter_mut().zip(&*logs) {
                *slope *= share * (pull + entropy_weight * (log + entropy));
            }
            slopes[played.choice] -= share * pull;
            loss -= share * (objective + entropy_weight * entropy);
        }
        loss
    })
}

/// The Huber loss of the differences within each group.
pub(super) fn value_loss(
    critic: &Critic,
    steps: &[(&[Transition; GROUP], &[f32])],
) -> Result<Tensor> {
    let views = steps.iter().flat_map(|(_, views)| *views).copied().collect();
    row_loss(&critic.forward(views)?.reshape((steps.len(), GROUP))?, |row, expected, slopes| {
        let transitions = steps[row].0;
        let errors =
            centred(std::array::from_fn(|index| expected[index] - transitions[index].value));
        let pulls = errors.map(|error| error.clamp(-LARGE_ERROR, LARGE_ERROR));
        slopes.copy_from_slice(&centred(pulls).map(|pull| pull * transitions[0].weight));
        let losses = errors.iter().zip(pulls).map(|(error, pull)| pull * (error - pull / 2.0));
        transitions[0].weight * losses.sum::<f32>()
    })
}
