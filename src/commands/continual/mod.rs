//! `lab continual`: Fugu's randomised trial in small. Each day's sessions are dealt to the agents
//! at random, the network drifts from day to day, and one Fugu is retrained every night.

mod day;
mod figures;
mod folder;
mod night;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use base::file::{Guard, SameFile};
use traces::Seed;

use self::day::{Day, Drift};
use self::figures::Figures;
use self::night::Night;
use super::engine_arg::EngineArg;
use super::output;
use super::threads::training_pool;
use crate::failure::{Failure, Outcome};
use crate::scenario::Engine;
use crate::{Agents, run, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// How many days to play
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(2..=365))]
    days: u16,
    /// Sessions a day, for all the agents together
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u32).range(5..=100_000))]
    sessions: u32,
    /// The first day's links: a built-in trace, a file or a folder
    #[arg(long, value_name = "TRACES", default_value = "builtin:broadband:mean=3Mbit")]
    first: String,
    /// The last day's links, which more sessions meet each day as the delay grows too
    #[arg(long, value_name = "TRACES", default_value = "builtin:3g:mean=1.5Mbit")]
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
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    steps: u64,
    /// Also train predictors that lack some inputs, and test them on the last day
    #[arg(long)]
    ablation: bool,
    /// Decides the links, who gets which session, and the training
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The folder for the days and the models; the same command resumes there [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Sessions at once
    #[arg(long, short, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    jobs: u32,
    /// Print the results as JSON Lines
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, agents: &Agents) -> Outcome {
    let engine = start_engine(args.engine)?;
    training_pool(None)?.install(|| trial(&args, engine, agents))
}

fn trial(args: &Args, engine: Engine, agents: &Agents) -> Outcome {
    let drift = Drift::new(&args.first, &args.last)?;
    let out = args.out.clone().map_or_else(|| run::new_folder("continual"), Ok)?;
    check_outputs(args, &out)?;
    let night = Night { out: &out, steps: args.steps, seed: args.seed };
    let day = |number| Day {
        number,
        progress: f64::from(number - 1) / f64::from(args.days - 1),
        seed: Seed(args.seed).nth(number.into()),
        out: &out,
    };
    // A mistake in the options shows before anything is trained.
    day(1).scenarios(args, &drift, engine)?[0].cell(0)?;
    night.prepare_fluid(args.fluid.as_deref())?;

    let mut figures = Figures::default();
    for day in (1..=args.days).map(day) {
        terminal::notify(format_args!(
            "Day {} of {}, into {}",
            day.number,
            args.days,
            day.folder().display()
        ));
        let played = day.play(&day.scenarios(args, &drift, engine)?, args.jobs, agents)?;
        figures.add_day(&day, played)?;
        night.retrain(day.number)?;
    }
    if args.ablation {
        figures.add_ablation(night.ablate(args.days)?);
    }
    figures.present(&out, args.json)?;
    let latest = out.join(folder::weights_after(args.days));
    terminal::notify(format_args!("The latest weights: {}", latest.display()));
    Ok(ExitCode::SUCCESS)
}

fn check_outputs(args: &Args, out: &Path) -> Result<(), SameFile> {
    let mut files = Guard::default();
    output::reads_source(&mut files, "--first", &args.first);
    output::reads_source(&mut files, "--last", &args.last);
    output::writes_training(&mut files, &out.join("fluid"))?;
    // These may be the trial's own, from an earlier start: they are then written back unchanged.
    args.fluid.iter().for_each(|file| files.reads("--fluid", file));
    let nights = (1..=args.days).map(|day| format!("night-{day}"));
    for folder in nights.chain(night::ablation_folders()) {
        output::writes_training(&mut files, &out.join(folder))?;
    }
    files.writes("the results of --out", out.join(folder::RESULTS))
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

fn failure(error: learn::Error) -> Failure {
    if error.is_bad_input() { Failure::bad_input(error) } else { Failure::failed(error) }
}
