//! Learned agents, their trainers and their shipped weights.
//!
//! From the bottom up:
//!
//! 1. [`nn`] has the layers and optimisers, and [`weights`] the files that models are kept in.
//! 2. [`training`] has the data and the loop behind `lab train`, which drives any trainer.
//! 3. [`rl`] is reinforcement learning on any task, and `imitation` teaches a network what `optimal`
//!    would do. [`video`] makes streaming such a task.
//! 4. Every other module is one paper, with only what is its own. It lists its agents and its
//!    training methods, and has a line in [`agents`], [`all_controllers`] or [`methods`].
//!
//! A learned agent is used like any other. Its weights are inside the crate:
//!
//! ```
//! use std::time::Duration;
//!
//! use base::{Seed, Time};
//! use emulator::link::PathConfig;
//! use rtc::controller::Context;
//! use rtc::{CallSettings, Simulation};
//!
//! let (settings, seed) = (&CallSettings::default(), Seed(1));
//! let context = Context { settings, seed, folder: ".".as_ref() };
//! let mut zwei = context.build(&learn::all_controllers(), "zwei")?;
//!
//! let link = PathConfig::from_settings(&[("down", "1Mbit"), ("delay", "20ms")])?;
//! let mut call = Simulation::new(&link, settings, seed, Time::ZERO);
//! call.run(&mut *zwei, Duration::from_secs(20))?;
//! assert!(call.finish().totals.link_use > Some(0.8));
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

pub mod call;
pub mod cdn;
mod compat;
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

use std::sync::Arc;

pub use compat::controllers;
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

/// The controllers for calls: those of `rtc`, and the learned ones.
pub fn all_controllers() -> rtc::Controllers {
    let mut controllers = rtc::controller::registry();
    controllers.add(call::NAME, call::ABOUT, Arc::new(call::controller));
    controllers
}

/// Everything that can be trained.
pub fn methods() -> Vec<Method> {
    PAPERS.iter().flat_map(|(_, methods)| *methods).copied().collect()
}
