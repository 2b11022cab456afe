//! LinkLab's command line, and the parts that turn a scenario file into results.
//!
//! - [`scenario`] reads a scenario into cells.
//! - [`run`] plays the cells on their engines.
//! - [`results`] is the run folder that they are recorded in.
//!
//! To add an agent written in Rust, give [`main_with`] your own [`Agents`], as
//! `examples/custom_agent.rs` does.

mod agents;
mod commands;
mod exec;
mod failure;
mod presentation;
mod report;
pub mod results;
pub mod run;
pub mod scenario;
mod slurm;
mod terminal;
mod tui;

pub use agents::Agents;
pub use commands::main_with;
pub use failure::Failure;
pub use {emulator, player, rtc, traces};
