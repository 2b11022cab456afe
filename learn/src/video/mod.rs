//! Streaming a video as a task to learn: the sessions to practise on, the scaled inputs, and the
//! agents that only pick a level.

mod environment;
mod episode;
mod levels;
mod sampler;
mod scale;
#[cfg(test)]
mod tests;

use base::Spec;
use base::spec::choose;
pub(crate) use environment::{Environment, Environments};
pub use episode::{HINTS, METRICS, VideoEpisode};
pub use levels::{LevelPolicy, LevelTask, View};
pub use sampler::{Augmentation, SessionSampler};
pub use scale::Scale;

use crate::Result;
pub use crate::compat::{Sessions, Variety, Viewing};

/// Picks defaults by the setting `preset`: the paper's own, or those of the shipped weights, which
/// are far quicker to train.
pub fn preset<T>(spec: &mut Spec, paper: T, compact: T) -> Result<T> {
    let presets = [("paper", true), ("compact", false)];
    let is_paper = spec.take_with("preset", |name| choose("preset", name, &presets).copied())?;
    Ok(if is_paper.unwrap_or(true) { paper } else { compact })
}
