//! The hyperparameters of the policy-gradient methods.

use base::{Spec, SpecError};

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// The starts drawn for a round, and how many episodes are played from each. Within a group,
    /// what the others did at the same step is a further baseline.
    pub starts: usize,
    pub group: usize,
    /// The steps of each episode between updates.
    pub horizon: usize,
    pub epochs: usize,
    pub batch: usize,
    pub lr: f32,
    /// Whether the learning rate falls to zero over the budget.
    pub anneal: bool,
    pub rms_prop: bool,
    pub max_norm: f32,
    pub gamma: f32,
    pub lambda: f32,
    /// Whether advantages are scaled to a spread of one.
    pub normalise: bool,
    /// PPO's limit on the change of an action's probability. Infinity gives A2C.
    pub clip: f32,
    /// The ratio beyond which a bad action pulls no further.
    pub dual_clip: f32,
    pub value_weight: f32,
    /// The entropy's weight at the start and at the end; it falls geometrically.
    pub entropy: f32,
    pub final_entropy: f32,
}

impl Settings {
    /// PPO as it is commonly run, on whole episodes.
    pub const PPO: Settings = Settings {
        starts: 64,
        group: 1,
        horizon: usize::MAX,
        epochs: 3,
        batch: 512,
        lr: 1e-3,
        anneal: true,
        rms_prop: false,
        max_norm: f32::INFINITY,
        gamma: 0.99,
        lambda: 0.95,
        normalise: true,
        clip: 0.2,
        dual_clip: f32::INFINITY,
        value_weight: 0.5,
        entropy: 0.1,
        final_entropy: 0.01,
    };

    /// One unclipped update from all that was played.
    pub const A2C: Settings =
        Settings { starts: 16, epochs: 1, batch: usize::MAX, clip: f32::INFINITY, ..Self::PPO };

    /// A2C as it learns video quickly. With less entropy at first, it drops the top level for good.
    pub const COMPACT_A2C: Settings = Settings {
        starts: 12,
        group: 2,
        lr: 1.5e-3,
        lambda: 0.8,
        entropy: 0.6,
        final_entropy: 0.02,
        ..Self::A2C
    };

    /// PPO as it learns video quickly.
    pub const COMPACT_PPO: Settings =
        Settings { starts: 32, group: 4, epochs: 2, lr: 2e-3, lambda: 0.8, ..Self::PPO };

    /// Applies the settings that name a field. `entropy` alone keeps its ratio to the final one.
    pub fn with(self, spec: &mut Spec) -> Result<Settings, SpecError> {
        let entropy = spec.take_in("entropy", 0.0..=100.0)?.unwrap_or(self.entropy);
        let fall = if self.entropy > 0.0 { self.final_entropy / self.entropy } else { 1.0 };
        Ok(Settings {
            starts: spec.take_in("starts", 1..=1024)?.unwrap_or(self.starts),
            group: spec.take_in("group", 1..=64)?.unwrap_or(self.group),
            horizon: spec.take_in("horizon", 1..=1_000_000)?.unwrap_or(self.horizon),
            epochs: spec.take_in("epochs", 1..=100)?.unwrap_or(self.epochs),
            batch: spec.take_in("batch", 1..=1_000_000)?.unwrap_or(self.batch),
            lr: spec.take_in("lr", 0.0..=1.0)?.unwrap_or(self.lr),
            anneal: spec.take("anneal")?.unwrap_or(self.anneal),
            rms_prop: spec.take("rms_prop")?.unwrap_or(self.rms_prop),
            max_norm: spec.take_in("max_norm", 0.0..=f32::INFINITY)?.unwrap_or(self.max_norm),
            gamma: spec.take_in("gamma", 0.0..=1.0)?.unwrap_or(self.gamma),
            lambda: spec.take_in("lambda", 0.0..=1.0)?.unwrap_or(self.lambda),
            normalise: spec.take("normalise")?.unwrap_or(self.normalise),
            clip: spec.take_in("clip", 0.0..=f32::INFINITY)?.unwrap_or(self.clip),
            dual_clip: spec.take_in("dual_clip", 1.0..=f32::INFINITY)?.unwrap_or(self.dual_clip),
            value_weight: spec.take_in("value_weight", 0.0..=100.0)?.unwrap_or(self.value_weight),
            entropy,
            final_entropy: spec.take_in("final_entropy", 0.0..=100.0)?.unwrap_or(entropy * fall),
        })
    }

    /// Fails if `horizon` was set for a method that cannot cut episodes.
    pub(super) fn check_whole_episodes(&self) -> crate::Result<()> {
        if self.horizon == usize::MAX {
            return Ok(());
        }
        Err(crate::Error::input(
            "this method learns from whole episodes; remove the horizon setting",
        ))
    }

    pub(super) fn lr_at(&self, progress: f32) -> f32 {
        if self.anneal { self.lr * (1.0 - progress) } else { self.lr }
    }

    pub(super) fn entropy_at(&self, progress: f32) -> f32 {
        self.entropy.powf(1.0 - progress) * self.final_entropy.powf(progress)
    }
}
