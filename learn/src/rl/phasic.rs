//! DeepBuffer's dual-clip phasic policy gradient. After each policy phase, an auxiliary phase
//! teaches the actor's trunk the critic's values while holding the policy still, and the entropy's
//! weight moves towards whatever gives the target entropy.

use base::{Seed, Spec};
use candle_core::Tensor;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::advantage::{Sample, stack};
use super::policy_gradient::{SHARD, entropy, even_batch, squared_error};
use super::rollout::Play;
use super::{Outcome, Policy, PolicyGradient, Task};
use crate::Result;
use crate::nn::{Activation, Dense, Gradient, Optimiser, Params, Tensors, log_softmax, row_loss};
use crate::training::{Advance, Round, Trainer};
use crate::weights::{Model, damaged};

pub struct Phasic<T> {
    pub(super) learner: PolicyGradient<T>,
    settings: PhasicSettings,
    auxiliary: Dense,
    /// The learner's, and the auxiliary head's.
    pub(super) params: Params,
    optimiser: Optimiser,
    pub(super) entropy_weight: f32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PhasicSettings {
    pub aux_epochs: usize,
    /// The rounds from one auxiliary phase to the next.
    pub aux_every: u64,
    pub target_entropy: f32,
    /// How far a round moves the entropy's weight for each nat off target.
    pub entropy_rate: f32,
}

/// A sample, and the log-probabilities that the policy phase left it with.
pub(super) type Anchored<'a> = (Sample<'a>, Vec<f32>);

impl PhasicSettings {
    pub const PAPER: PhasicSettings =
        PhasicSettings { aux_epochs: 6, aux_every: 1, target_entropy: 0.1, entropy_rate: 1e-4 };

    /// Applies the settings that name a field.
    pub fn with(self, spec: &mut Spec) -> Result<PhasicSettings> {
        let target_entropy = spec.take_in("target_entropy", 0.0..=10.0)?;
        Ok(PhasicSettings {
            aux_epochs: spec.take_in("aux_epochs", 0..=100)?.unwrap_or(self.aux_epochs),
            aux_every: spec.take_in("aux_every", 1..=10_000)?.unwrap_or(self.aux_every),
            target_entropy: target_entropy.unwrap_or(self.target_entropy),
            entropy_rate: spec.take_in("entropy_rate", 0.0..=1.0)?.unwrap_or(self.entropy_rate),
        })
    }
}

impl<T: Task> Phasic<T> {
    pub fn new(learner: PolicyGradient<T>, settings: PhasicSettings, seed: Seed) -> Result<Self> {
        learner.settings.check_whole_episodes()?;
        let size = (learner.network.policy.feature_count(), 1);
        let (own, auxiliary) = Params::fresh(seed, |builder| {
            Dense::with_gain(builder, "auxiliary", size, Activation::Linear, 0.1)
        })?;
        let params = own.joined(&learner.params);
        let (optimiser, entropy_weight) = (Optimiser::adam(&params), learner.settings.entropy);
        Ok(Phasic { learner, settings, auxiliary, params, optimiser, entropy_weight })
    }

    /// The divergence from the anchored policy, plus half the auxiliary value's squared error.
    pub(super) fn joint_loss(&self, samples: &[Anchored]) -> Result<Tensor> {
        let (network, policy) = (&self.learner.network, &self.learner.network.policy);
        let rows = stack(samples.iter().map(|(sample, _)| sample.row))?;
        let features = policy.features(&network.inputs(&rows)?)?;
        let divergence = row_loss(&policy.heads(&features)?, |row, logits, slopes| {
            let (sample, anchor) = &samples[row];
            let mut divergence = 0.0;
            for span in policy.shape().spans(sample.played.allowed) {
                let slopes = &mut slopes[span.clone()];
                slopes.copy_from_slice(&logits[span.clone()]);
                log_softmax(slopes);
                for (slope, old) in slopes.iter_mut().zip(&anchor[span]) {
                    divergence += old.exp() * (old - *slope);
                    *slope = slope.exp() - old.exp();
                }
            }
            divergence
        })?;
        let error = squared_error(&self.auxiliary.forward(&features)?, |row| samples[row].0.value)?;
        Ok((divergence + (error * 0.5)?)?)
    }

    fn adapt_entropy_weight(&mut self, samples: &[Anchored]) {
        let shape = self.learner.network.policy.shape();
        let entropies = samples.iter().flat_map(|(sample, logs)| {
            shape.spans(sample.played.allowed).map(|span| entropy(&logs[span]))
        });
        let shortfall =
            self.settings.target_entropy - entropies.sum::<f32>() / samples.len() as f32;
        self.entropy_weight =
            (self.entropy_weight + self.settings.entropy_rate * shortfall).max(0.0);
    }
}

impl<T: Task> Trainer for Phasic<T> {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let (lr, mut rng) = (self.learner.settings.lr_at(round.progress), round.seed.rng());
        let (mut games, player) = (self.learner.games(round), self.learner.frozen()?);
        let played = games.play(&player.policy, Play::Sample, usize::MAX)?;
        let samples = self.learner.update(&player, &played, (lr, self.entropy_weight), &mut rng)?;

        let mut anchored = anchor(&samples, &self.learner.frozen()?.policy)?;
        self.adapt_entropy_weight(&anchored);
        let is_due = round.index.is_multiple_of(self.settings.aux_every);
        for _ in 0..if is_due { self.settings.aux_epochs } else { 0 } {
            anchored.shuffle(&mut rng);
            for batch in anchored.chunks(even_batch(samples.len(), self.learner.settings.batch)) {
                let loss = |shard: &[Anchored]| self.joint_loss(shard);
                self.optimiser.step(&Gradient::of_batch(&self.params, batch, SHARD, loss)?, lr)?;
            }
        }
        let score = Some(Outcome::mean_score(&games.outcomes()));
        Ok(Advance { steps: samples.len() as u64, score })
    }

    fn validate(&mut self) -> Result<f64> {
        self.learner.validate()
    }

    fn model(&self) -> Result<Model> {
        self.learner.model()
    }

    fn save(&self) -> Result<Tensors> {
        let mut state = self.optimiser.save()?;
        state.insert_part("policy", self.learner.save()?);
        state.insert_values("entropy_weight", &[self.entropy_weight])?;
        Ok(state)
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        let weight = state.values("entropy_weight")?;
        self.entropy_weight = *weight.first().ok_or_else(|| damaged("no entropy weight"))?;
        self.learner.restore(&state.part("policy"))?;
        self.optimiser.restore(state)
    }
}

pub(super) fn anchor<'a>(samples: &[Sample<'a>], policy: &Policy) -> Result<Vec<Anchored<'a>>> {
    let shape = policy.shape();
    let shards = samples.par_chunks(SHARD).map(|shard| {
        let inputs: Vec<_> = shard.iter().map(|sample| &sample.row[..shape.width()]).collect();
        let outputs = policy.outputs(inputs.concat())?;
        let pairs = shard.iter().zip(outputs.chunks_exact(shape.options())).map(|(sample, out)| {
            let mut logs = out.to_vec();
            shape.spans(sample.played.allowed).for_each(|span| log_softmax(&mut logs[span]));
            (*sample, logs)
        });
        Ok(pairs.collect())
    });
    Ok(shards.collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten().collect())
}
