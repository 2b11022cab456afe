//! `lab play`.

use std::path::PathBuf;
use std::process::ExitCode;

use study::play::{Play, Trust};

use crate::console::{self, Notes};
use crate::failure::{Failure, Outcome};
use crate::{Agents, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// An on-demand DASH or HLS manifest, over HTTP or HTTPS
    url: String,
    /// The agent: any that a scenario's abr can name [default: robust-mpc]
    #[arg(long, value_name = "AGENT")]
    abr: Option<String>,
    /// Set a key of the video flow, as in chunks=20, max_buffer=30s or audio=true
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The run folder [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as a line of JSON, and nothing else, on standard output
    #[arg(long)]
    json: bool,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Do not check the origin's certificate
    #[arg(long, conflicts_with = "ca")]
    insecure: bool,
}

pub fn run(mut args: Args, agents: &Agents) -> Outcome {
    let usual = if args.insecure { Trust::Anyone } else { Trust::System };
    args.set.extend(args.abr.map(|agent| format!("abr={}", toml::Value::from(agent))));
    let play = Play::open(&args.url, args.ca.as_deref().map_or(usual, Trust::File), &args.set)?;
    let stop = console::stop_on_signals().map_err(Failure::failed)?;
    let played = play.run(args.out.as_deref(), agents, &stop, &Notes)?;
    if args.json {
        terminal::print(played.row.json());
    }
    super::run::present(&played.folder, !args.json)?;
    match played.row.text("error") {
        Some(error) => Err(Failure::failed(error)),
        None if stop.is_set() => Err(Failure::failed("it was stopped; what was played is kept")),
        None => Ok(ExitCode::SUCCESS),
    }
}
