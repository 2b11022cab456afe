//! LinkLab's command line and live view. They parse, call [`study`] and print.
//!
//! [`main_with`] is the whole of `lab`. Give it your own [`Agents`] to add one written in Rust:
//!
//! ```no_run
//! use linklab::Agents;
//! use linklab::player::abr::{Agent, AgentError, Decision, Observation};
//!
//! struct Lowest;
//!
//! impl Agent for Lowest {
//!     fn decide(&mut self, _: &Observation) -> Result<Decision, AgentError> {
//!         Ok(Decision::level(0))
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     let agents = Agents::default();
//!     linklab::main_with(agents.with_abr_fn("lowest", "level 0", |_, _| Ok(Box::new(Lowest))))
//! }
//! ```
//!
//! To run scenarios from a program with no terminal, use [`study`] itself.

mod commands;
mod compat;
mod console;
mod failure;
mod loan;
mod terminal;
mod tui;

pub use commands::main_with;
pub use compat::{results, run, scenario};
pub use study::{Agents, Failure};
pub use {base, emulator, player, rtc, study, traces, transport};
