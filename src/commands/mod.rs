//! The command line. Each command has its arguments and a `run` in a module of its own.

mod cdn;
mod compare;
mod continual;
mod ctl;
mod doctor;
mod engine_arg;
mod fidelity;
mod gate;
mod list;
mod mahimahi;
mod merge;
mod output;
mod pcap_args;
mod play;
mod report;
mod run;
mod serve;
mod shell;
mod threads;
mod trace;
mod train;
mod video;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::failure::{Failure, Outcome};
use crate::{Agents, terminal};

/// A packet-level network emulator and lab for adaptive video and real-time media.
#[derive(Parser)]
#[command(name = "lab", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a scenario: `lab run 5g` is a good first one
    Run(run::Args),
    /// Measure how far each fast engine is from real packets on a scenario
    Fidelity(fidelity::Args),
    /// Write a run's report, DIR/report.html
    Report(report::Args),
    /// Gather the shards of a study in one run folder
    Merge(merge::Args),
    /// Name what got worse from one run to another, beyond the noise
    Compare(compare::Args),
    /// Run any command behind an emulated link
    Shell(shell::Args),
    /// Change the link of a running shell or cell
    Ctl(ctl::Args),
    #[command(flatten)]
    Mahimahi(mahimahi::Command),
    /// Inspect, convert, generate and fetch traces
    Trace(trace::Args),
    /// Inspect and encode videos
    Video(video::Args),
    /// Serve a folder of DASH or HLS files over HTTP
    Serve(serve::Args),
    /// Play a real DASH or HLS origin with any agent, over this machine's own network
    Play(play::Args),
    /// Train a learned agent
    Train(train::Args),
    /// Play several days on a drifting network, retraining Fugu after each
    Continual(continual::Args),
    /// Compare schedulers that split traffic among CDN providers
    Cdn(cdn::Args),
    /// List the scenarios, traces, videos, agents, controllers and queues that are built in
    List(list::Args),
    /// Check what this machine can do, and say how to fix what it cannot
    Doctor(doctor::Args),
    /// Print a shell's completion script: `source <(lab completions bash)`
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

/// Runs `lab` on the process's arguments. Call it before starting any thread.
pub fn main_with(agents: Agents) -> ExitCode {
    let agents = agents.with_terminal(crate::loan::lend_terminal);
    let status = match Cli::try_parse_from(mahimahi::arguments(study::invocation::arguments())) {
        Ok(cli) => dispatch(cli.command, &agents).unwrap_or_else(|failure| {
            terminal::notify(format_args!("error: {failure}"));
            failure.exit_code()
        }),
        Err(usage) if usage.use_stderr() || std::io::stdout().is_terminal() => usage.exit(),
        Err(help) => {
            terminal::write(help.to_string().as_bytes());
            ExitCode::SUCCESS
        }
    };
    let Some(cause) = terminal::output_error() else { return status };
    terminal::notify(format_args!("error: cannot write to standard output: {cause}"));
    if status == ExitCode::SUCCESS { ExitCode::FAILURE } else { status }
}

fn dispatch(command: Command, agents: &Agents) -> Outcome {
    match command {
        Command::Run(args) => run::run(args, agents),
        Command::Fidelity(args) => fidelity::run(args, agents),
        Command::Report(args) => report::run(args),
        Command::Merge(args) => merge::run(args),
        Command::Compare(args) => compare::run(args),
        Command::List(args) => list::run(args, agents),
        Command::Shell(args) => shell::run(args),
        Command::Ctl(args) => ctl::run(args),
        Command::Mahimahi(command) => mahimahi::run(command),
        Command::Trace(args) => trace::run(args),
        Command::Video(args) => video::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Play(args) => play::run(args, agents),
        Command::Train(args) => train::run(args),
        Command::Continual(args) => continual::run(args, agents),
        Command::Cdn(args) => cdn::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::ManPages { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .map(|()| ExitCode::SUCCESS)
            .map_err(|cause| Failure::failed(format!("{}: {cause}", folder.display()))),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "lab", &mut script);
            terminal::print(String::from_utf8_lossy(&script));
            Ok(ExitCode::SUCCESS)
        }
    }
}
