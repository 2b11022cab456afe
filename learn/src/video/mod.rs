//! Streaming a video as a task to learn: the sessions to practise on, the scaled inputs, and the
//! agents that only pick a level.

mod levels;
mod scale;
mod sessions;
#[cfg(test)]
mod tests;
mod viewing;
mod worlds;

pub use levels::{LevelPolicy, LevelTask, View};
pub use scale::Scale;
pub use sessions::{Sessions, Variety};
use traces::Spec;
use traces::spec::choose;
pub use viewing::{HINTS, METRICS, Viewing};
pub(crate) use worlds::{World, Worlds};

use crate::Result;

/// Picks defaults by the setting `preset`: the paper's own, or those of the shipped weights, which
/// are far quicker to train.
pub fn preset<T>(spec: &mut Spec, paper: T, compact: T) -> Result<T> {
    let presets = [("paper", true), ("compact", false)];
    let is_paper = spec.take_with("preset", |name| choose("preset", name, &presets).copied())?;
    Ok(if is_paper.unwrap_or(true) { paper } else { compact })
}
