//! Learned agents, their trainers and their shipped weights.
//!
//! - [`nn`] has the layers and optimisers, and [`weights`] the files that models are kept in.
//! - [`training`] has the data and the loop behind `lab train`.
//! - [`rl`] is reinforcement learning on any task, and [`video`] makes streaming such a task.
//! - `imitation` teaches a network what `optimal` would do.
//! - Every other module is one paper, with only what is its own. It lists its agents and its
//!   training methods, and has a line in the lists below.

pub mod call;
pub mod cdn;
mod comyco;
mod deepbuffer;
mod error;
pub mod fugu;
mod imitation;
mod karma;
mod linklab;
mod luu;
pub mod nn;
mod pensieve;
pub mod rl;
#[cfg(test)]
mod testing;
pub mod training;
pub mod video;
pub mod weights;
mod zwei;

pub use error::{Error, Result};
use player::abr::AgentKind;
use training::Method;

const PAPERS: &[(&[AgentKind], &[Method])] = &[
    (pensieve::AGENTS, pensieve::METHODS),
    (luu::AGENTS, luu::METHODS),
    (deepbuffer::AGENTS, deepbuffer::METHODS),
    (zwei::AGENTS, zwei::METHODS),
    (fugu::AGENTS, fugu::METHODS),
    (karma::AGENTS, karma::METHODS),
    (comyco::AGENTS, comyco::METHODS),
    (linklab::AGENTS, linklab::METHODS),
    (&[], call::METHODS),
];

/// The learned video agents.
pub fn agents() -> Vec<AgentKind> {
    PAPERS.iter().flat_map(|(agents, _)| *agents).copied().collect()
}

/// The learned controllers for calls.
pub fn controllers() -> Vec<rtc::controller::Entry> {
    call::CONTROLLERS.to_vec()
}

/// Everything that can be trained.
pub fn methods() -> Vec<Method> {
    PAPERS.iter().flat_map(|(_, methods)| *methods).copied().collect()
}
