//! Mahimahi's commands, with its arguments, as `lab mm-link` or through a link named `mm-link`.

mod impairments;
mod install;
mod link;
mod nesting;
mod queue_args;
mod shell;

use std::ffi::{OsStr, OsString};
use std::path::Path;

use crate::failure::Outcome;

/// The commands that `lab` stands in for.
const NAMES: [&str; 6] =
    ["mm-link", "mm-delay", "mm-loss", "mm-onoff", "mm-intermittent", "mm-meter"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a command behind a link that follows two traces, as Mahimahi does
    #[command(name = "mm-link", version, display_name = "mm-link (LinkLab)")]
    Link(link::Args),
    /// Run a command behind a delay, as Mahimahi does
    #[command(name = "mm-delay", version, display_name = "mm-delay (LinkLab)")]
    Delay(impairments::Delay),
    /// Run a command behind random loss, as Mahimahi does
    #[command(name = "mm-loss", version, display_name = "mm-loss (LinkLab)")]
    Loss(impairments::Loss),
    /// Run a command behind a link that goes on and off at random, as Mahimahi does
    #[command(name = "mm-onoff", version, display_name = "mm-onoff (LinkLab)")]
    OnOff(impairments::OnOff),
    /// As mm-onoff, with periods of exactly the given lengths
    #[command(name = "mm-intermittent", version, display_name = "mm-intermittent (LinkLab)")]
    Intermittent(impairments::OnOff),
    /// Run a command and show its traffic live, as Mahimahi does
    #[command(name = "mm-meter", version, display_name = "mm-meter (LinkLab)")]
    Meter(impairments::Meter),
    /// Install mm-link, mm-delay and the others as links to this program
    #[command(name = "mm-install")]
    Install(install::Args),
}

/// The process's arguments, with the command put in when `lab` was started through a link.
pub fn arguments(mut given: Vec<OsString>) -> Vec<OsString> {
    let called = given.first().and_then(|path| Path::new(path).file_name());
    if let Some(name) = called.filter(|name| is_ours(name)).map(OsStr::to_owned) {
        given.splice(..1, ["lab".into(), name]);
    }
    if given.get(1).is_some_and(|name| name == "mm-link")
        && let Some(length) = link::unmarked_command(&given[1..])
    {
        given.insert(given.len() - length, "--".into());
    }
    given
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Link(args) => args.run(),
        Command::Delay(args) => args.run(),
        Command::Loss(args) => args.run(),
        Command::OnOff(args) => args.run(false),
        Command::Intermittent(args) => args.run(true),
        Command::Meter(args) => args.run(),
        Command::Install(args) => args.run(),
    }
}

pub(super) fn is_ours(name: &OsStr) -> bool {
    NAMES.iter().any(|ours| name == *ours)
}
