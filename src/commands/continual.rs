//! `lab continual`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use base::file::{Guard, SameFile};
use study::continual::{RESULTS, Trial};
use study::scenario::Engine;

use super::engine_arg::EngineArg;
use super::output;
use super::threads::training_pool;
use crate::console::Console;
use crate::failure::{Failure, Outcome};
use crate::{Agents, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// How many days to play
    #[arg(long, value_name = "N", default_value_t = Trial::default().days, value_parser = clap::value_parser!(u16).range(2..=365))]
    days: u16,
    /// Sessions a day, for all the agents together
    #[arg(long, value_name = "N", default_value_t = Trial::default().sessions, value_parser = clap::value_parser!(u32).range(5..=100_000))]
    sessions: u32,
    /// The first day's links: a built-in trace, a file or a folder
    #[arg(long, value_name = "TRACES", default_value_t = Trial::default().first)]
    first: String,
    /// The last day's links, which more sessions meet each day as the delay grows too
    #[arg(long, value_name = "TRACES", default_value_t = Trial::default().last)]
    last: String,
    /// Override a key of every day's scenario, as in flow.tv.cca=cubic or flow.tv.chunks=150
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// What plays the sessions [default: kernel]
    #[arg(long, value_name = "E", value_parser = EngineArg)]
    engine: Option<Engine>,
    /// Weights of a Fugu trained in `fluid` [default: train one on synthetic traces]
    #[arg(long, value_name = "FILE")]
    fluid: Option<PathBuf>,
    /// Examples to learn from each night
    #[arg(long, value_name = "N", default_value_t = Trial::default().steps, value_parser = clap::value_parser!(u64).range(1..))]
    steps: u64,
    /// Also train predictors that lack some inputs, and test them on the last day
    #[arg(long)]
    ablation: bool,
    /// Decides the links, who gets which session, and the training
    #[arg(long, default_value_t = Trial::default().seed)]
    seed: u64,
    /// The folder for the days and the models; the same command resumes there [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Sessions at once
    #[arg(long, short, value_name = "N", default_value_t = Trial::default().jobs, value_parser = clap::value_parser!(u32).range(1..))]
    jobs: u32,
    /// Print the results as JSON Lines
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, agents: &Agents) -> Outcome {
    let mut trial = Trial::default();
    Args {
        days: trial.days,
        sessions: trial.sessions,
        first: trial.first,
        last: trial.last,
        set: trial.overrides,
        fluid: trial.fluid,
        steps: trial.steps,
        ablation: trial.ablation,
        seed: trial.seed,
        jobs: trial.jobs,
        ..
    } = args;
    trial.engine = start_engine(args.engine)?;
    trial.check()?;
    let out = args.out.map_or_else(|| study::run::new_folder("continual"), Ok)?;
    check_outputs(&trial, &out)?;
    let console = Console { agents, json: false, tui: false };
    let figures = training_pool(None)?.install(|| trial.run(&out, &console))?;
    terminal::print(if args.json { figures.json_lines() } else { figures.tables().join("\n\n") });
    if let flagged @ 1.. = figures.flagged() {
        terminal::warn(format_args!(
            "the machine did not keep up with {flagged} of these sessions; use fewer --jobs"
        ));
    }
    terminal::notify(format_args!("The latest weights: {}", trial.latest_weights(&out).display()));
    Ok(ExitCode::SUCCESS)
}

fn check_outputs(trial: &Trial, out: &Path) -> Result<(), SameFile> {
    let mut files = Guard::default();
    output::reads_source(&mut files, "--first", &trial.first);
    output::reads_source(&mut files, "--last", &trial.last);
    output::writes_training(&mut files, &out.join("fluid"))?;
    // These may be the trial's own, from an earlier start: they are then written back unchanged.
    trial.fluid.iter().for_each(|file| files.reads("--fluid", file));
    for folder in trial.training_folders() {
        output::writes_training(&mut files, &out.join(folder))?;
    }
    files.writes("the results of --out", out.join(RESULTS))
}

/// The kernel engine has to be started before any thread is.
fn start_engine(named: Option<Engine>) -> Result<Engine, Failure> {
    let engine = named.unwrap_or(Engine::Kernel);
    match (engine == Engine::Kernel).then(emulator::kernel::prepare) {
        Some(Err(why)) if named.is_some() => {
            Err(Failure::failed(format!("the kernel engine cannot start: {why}")))
        }
        Some(Err(why)) => {
            terminal::warn(format_args!("the kernel engine cannot start: {why}\nPlaying on sim."));
            Ok(Engine::Sim)
        }
        _ => Ok(engine),
    }
}
