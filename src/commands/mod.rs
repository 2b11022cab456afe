//! The command line. Each command has its arguments and a `run` in a module of its own.

mod cdn;
mod continual;
mod doctor;
mod fidelity;
mod mahimahi;
mod serve;
mod shell;
mod trace;
mod train;
mod video;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::failure::Outcome;
use crate::terminal;

/// A packet-level network emulator and lab for adaptive video and real-time media.
#[derive(Parser)]
#[command(name = "lab", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Measure how far each fast engine is from real packets on a scenario
    Fidelity(fidelity::Args),
    /// Run any command behind an emulated link
    Shell(shell::Args),
    #[command(flatten)]
    Mahimahi(mahimahi::Command),
    /// Inspect, convert, generate and fetch traces
    Trace(trace::Args),
    /// Inspect and encode videos
    Video(video::Args),
    /// Serve a folder of DASH or HLS files over HTTP
    Serve(serve::Args),
    /// Train a learned agent
    Train(train::Args),
    /// Play several days on a drifting network, retraining Fugu after each
    Continual(continual::Args),
    /// Compare schedulers that split traffic among CDN providers
    Cdn(cdn::Args),
    /// Check what this machine can do, and say how to fix what it cannot
    Doctor(doctor::Args),
}

/// Runs `lab` on the process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(mahimahi::arguments(std::env::args_os().collect()));
    dispatch(cli.command).unwrap_or_else(|failure| {
        terminal::notify(format_args!("error: {failure}"));
        failure.exit_code()
    })
}

fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Fidelity(args) => fidelity::run(args),
        Command::Shell(args) => shell::run(args),
        Command::Mahimahi(command) => mahimahi::run(command),
        Command::Trace(args) => trace::run(args),
        Command::Video(args) => video::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Train(args) => train::run(args),
        Command::Continual(args) => continual::run(args),
        Command::Cdn(args) => cdn::run(args),
        Command::Doctor(args) => doctor::run(args),
    }
}
