//! Reinforcement learning on any [`Task`]: one network, one way to play, and the updates.
//!
//! - [`PolicyGradient`] is A2C and PPO, which differ only in their [`Settings`].
//! - [`SelfPlay`] replaces its rewards with win rates under a [`Rule`] (Zwei).
//! - [`Phasic`] adds an auxiliary phase to it (DeepBuffer's DCPPG).
//! - [`Dqn`] learns action values from a replay buffer.
//!
//! Each writes a model that [`Policy`] loads.

mod advantage;
mod dqn;
mod network;
mod phasic;
mod policy_gradient;
mod rollout;
mod rule;
mod self_play;
mod settings;
mod task;
#[cfg(test)]
mod tests;

pub use dqn::{Dqn, DqnSettings};
pub use network::{Architecture, Critic, Policy};
pub use phasic::{Phasic, PhasicSettings};
pub use policy_gradient::{PolicyGradient, surrogate};
pub use rule::{Better, Metric, Rule, RuleError};
pub use self_play::SelfPlay;
pub use settings::Settings;
pub use task::{Choices, Episode, MAX_HEADS, Outcome, Shape, Start, Task};
