//! Zwei: episodes from one start battle each other, and each is rewarded with its win rate.

use base::Seed;

use super::rollout::Play;
use super::{Architecture, PolicyGradient, Rule, Settings, Task};
use crate::nn::Tensors;
use crate::training::{Advance, Round, Trainer};
use crate::weights::Model;
use crate::{Error, Result};

/// Learns from a [`Rule`] over the outcomes' metrics alone. The task's rewards are not used.
pub struct SelfPlay<T> {
    learner: PolicyGradient<T>,
    rule: Rule,
}

impl Settings {
    /// Zwei's. `group` is its N.
    pub const ZWEI: Settings = Settings {
        starts: 12,
        group: 16,
        lr: 1e-4,
        anneal: false,
        gamma: 1.0,
        lambda: 1.0,
        normalise: false,
        entropy: 0.5,
        final_entropy: 0.01,
        ..Settings::PPO
    };
}

impl<T: Task> SelfPlay<T> {
    pub fn new(
        task: T,
        rule: Rule,
        architecture: Architecture,
        settings: Settings,
        seed: Seed,
    ) -> Result<Self> {
        settings.check_whole_episodes()?;
        if settings.group < 2 {
            return Err(Error::input("self-play needs a group of 2 or more episodes to compare"));
        }
        let architecture = Architecture { bounded: true, ..architecture };
        Ok(SelfPlay { learner: PolicyGradient::new(task, architecture, settings, seed)?, rule })
    }

    /// Starts from the parameters of `model`, if there is one.
    pub fn starting_from(self, model: Option<&Model>) -> Result<Self> {
        Ok(SelfPlay { learner: self.learner.starting_from(model)?, ..self })
    }
}

impl<T: Task> Trainer for SelfPlay<T> {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let settings = &self.learner.settings;
        let rates = (settings.lr_at(round.progress), settings.entropy_at(round.progress));
        let (mut games, player) = (self.learner.games(round), self.learner.frozen()?);
        let mut played = games.play(&player.policy, Play::Sample, usize::MAX)?;
        let outcomes = games.outcomes();
        for (index, trajectory) in played.iter_mut().enumerate() {
            let rivals = &outcomes[index - index % settings.group..][..settings.group];
            let rivals = rivals.iter().map(|rival| rival.metrics.as_slice());
            trajectory.moves.iter_mut().for_each(|played| played.reward = 0.0);
            if let Some(last) = trajectory.moves.last_mut() {
                last.reward = self.rule.win_rate(&outcomes[index].metrics, rivals) as f32;
            }
        }
        let steps = self.learner.update(&player, &played, rates, &mut round.seed.rng())?.len();
        // Against itself, a policy's win rate is always zero.
        Ok(Advance { steps: steps as u64, score: None })
    }

    fn validate(&mut self) -> Result<f64> {
        self.learner.validate()
    }

    fn model(&self) -> Result<Model> {
        self.learner.model()
    }

    fn save(&self) -> Result<Tensors> {
        self.learner.save()
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        self.learner.restore(state)
    }
}
