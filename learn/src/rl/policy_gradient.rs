//! A2C and PPO, and the update that Zwei and DeepBuffer build on.

use base::{Seed, SeededRng};
use candle_core::Tensor;
use rand::seq::SliceRandom;

use super::advantage::{Sample, samples, stack};
use super::network::{Hyperparameters, Network};
use super::rollout::{Games, Play, Trajectory, validate};
use super::{Architecture, Outcome, Settings, Task};
use crate::Result;
use crate::nn::{Gradient, Optimiser, Params, Tensors, log_softmax, row_loss};
use crate::training::{Advance, Round, Trainer};
use crate::weights::Model;

/// The most samples that one core takes of a batch.
pub(super) const SHARD: usize = 256;

pub struct PolicyGradient<T> {
    pub(super) task: T,
    pub(super) settings: Settings,
    pub(super) params: Params,
    pub(super) network: Network,
    design: Hyperparameters,
    optimiser: Optimiser,
}

impl<T: Task> PolicyGradient<T> {
    pub fn new(
        task: T,
        architecture: Architecture,
        settings: Settings,
        seed: Seed,
    ) -> Result<Self> {
        let design = Hyperparameters::new(task.shape(), architecture);
        let (params, network) = Params::fresh(seed, |builder| Network::new(builder, &design))?;
        let make = if settings.rms_prop { Optimiser::rms_prop } else { Optimiser::adam };
        let optimiser = make(&params).with_max_norm(settings.max_norm);
        Ok(PolicyGradient { task, settings, params, network, design, optimiser })
    }

    /// Starts from the parameters of `model`, if there is one.
    pub fn starting_from(self, model: Option<&Model>) -> Result<Self> {
        model.map_or(Ok(()), |model| self.params.restore(&model.tensors)).map(|()| self)
    }

    pub(super) fn games(&self, round: Round) -> Games<T::Episode> {
        Games::training(&self.task, self.settings.starts, self.settings.group, round.seed)
    }

    /// The network as it is now, without gradients.
    pub(super) fn frozen(&self) -> Result<Network> {
        self.params.snapshot()?.build(|builder| Network::new(builder, &self.design))
    }

    /// Learns from what `player` has just played, and returns the samples that it made of it.
    pub(super) fn update<'a>(
        &mut self,
        player: &Network,
        trajectories: &'a [Trajectory],
        (lr, entropy_weight): (f32, f32),
        rng: &mut SeededRng,
    ) -> Result<Vec<Sample<'a>>> {
        let mut samples = samples(trajectories, player, &self.settings)?;
        let size = even_batch(samples.len(), self.settings.batch);
        for _ in 0..self.settings.epochs {
            samples.shuffle(rng);
            for batch in samples.chunks(size) {
                let loss = |shard: &[Sample]| self.loss(shard, entropy_weight);
                let gradient = Gradient::of_batch(&self.params, batch, SHARD, loss)?;
                self.optimiser.step(&gradient, lr)?;
            }
        }
        Ok(samples)
    }

    /// The value error, less the policy objective and the entropy.
    pub(super) fn loss(&self, samples: &[Sample], entropy_weight: f32) -> Result<Tensor> {
        let Network { policy, .. } = &self.network;
        let rows = stack(samples.iter().map(|sample| sample.row))?;
        let features = policy.features(&self.network.inputs(&rows)?)?;
        let mut logs = vec![0.0; policy.shape().options()];
        let policy_loss = row_loss(&policy.heads(&features)?, |row, logits, slopes| {
            let Sample { played, advantage, .. } = samples[row];
            let heads = || policy.shape().spans(played.allowed).zip(played.action);
            logs.copy_from_slice(logits);
            heads().for_each(|(span, _)| log_softmax(&mut logs[span]));
            let log_probability: f32 = heads().map(|(span, choice)| logs[span][choice]).sum();
            let ratio = (log_probability - played.log_probability).min(20.0).exp();
            let (mut objective, pull) = surrogate(ratio, advantage, &self.settings);
            for (span, choice) in heads() {
                let (logs, slopes) = (&logs[span.clone()], &mut slopes[span]);
                let entropy = entropy(logs);
                objective += entropy_weight * entropy;
                for (slope, log) in slopes.iter_mut().zip(logs) {
                    *slope = log.exp() * (pull + entropy_weight * (log + entropy));
                }
                slopes[choice] -= pull;
            }
            -objective
        })?;
        let values = self.network.value(&rows, Some(&features))?;
        let value_loss = squared_error(&values, |row| samples[row].value)?;
        Ok((policy_loss + (value_loss * f64::from(self.settings.value_weight))?)?)
    }
}

impl<T: Task> Trainer for PolicyGradient<T> {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let rates = (self.settings.lr_at(round.progress), self.settings.entropy_at(round.progress));
        let (mut games, mut rng, mut steps) = (self.games(round), round.seed.rng(), 0);
        while !games.are_over() {
            let player = self.frozen()?;
            let played = games.play(&player.policy, Play::Sample, self.settings.horizon)?;
            steps += self.update(&player, &played, rates, &mut rng)?.len() as u64;
        }
        Ok(Advance { steps, score: Some(Outcome::mean_score(&games.outcomes())) })
    }

    fn validate(&mut self) -> Result<f64> {
        validate(&self.task, &self.frozen()?.policy)
    }

    fn model(&self) -> Result<Model> {
        Ok(Model::new(&self.design, self.params.snapshot()?))
    }

    fn save(&self) -> Result<Tensors> {
        self.optimiser.save()
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        self.optimiser.restore(state)
    }
}

/// The size, at most `batch`, that cuts `samples` into equal batches with no tiny last one.
pub(super) fn even_batch(samples: usize, batch: usize) -> usize {
    samples.div_ceil(samples.div_ceil(batch))
}

pub(super) fn entropy(log_probabilities: &[f32]) -> f32 {
    -log_probabilities.iter().map(|log| log.exp() * log).sum::<f32>()
}

pub(super) fn squared_error(values: &Tensor, target: impl Fn(usize) -> f32) -> Result<Tensor> {
    row_loss(values, |row, value, slope| {
        let error = value[0] - target(row);
        slope[0] = 2.0 * error;
        error * error
    })
}

/// The dual-clip objective, and its slope along the action's log-probability.
pub fn surrogate(ratio: f32, advantage: f32, settings: &Settings) -> (f32, f32) {
    let counted = if advantage >= 0.0 {
        ratio.min(1.0 + settings.clip)
    } else {
        ratio.max(1.0 - settings.clip).min(settings.dual_clip)
    };
    (counted * advantage, if counted == ratio { ratio * advantage } else { 0.0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_objective_is_flat_beyond_either_clip() {
        let settings = Settings { clip: 0.25, dual_clip: 3.0, ..Settings::PPO };
        let at = |ratio, advantage| surrogate(ratio, advantage, &settings);
        assert_eq!([at(0.5, 2.0), at(2.0, 2.0)], [(1.0, 1.0), (2.5, 0.0)]);
        assert_eq!([at(0.5, -2.0), at(2.0, -2.0)], [(-1.5, 0.0), (-4.0, -4.0)]);
        assert_eq!(at(5.0, -2.0), (-6.0, 0.0));
    }
}
