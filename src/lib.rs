//! LinkLab's command line, and the parts that turn a scenario file into results.

pub mod commands;
pub mod failure;
pub mod terminal;
pub mod tui;
