//! Mahimahi's commands.

use std::ffi::OsString;

use crate::failure::{Failure, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    MmLink,
}

/// The process's arguments, with the command put in when `lab` was started through a link.
pub fn arguments(given: Vec<OsString>) -> Vec<OsString> {
    given
}

pub fn run(_: Command) -> Outcome {
    Err(Failure::failed("this command is not built yet"))
}
