//! `lab train`.

mod progress;
mod search;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use base::file::{Guard, SameFile};
use emulator::host::Stop;
use learn::training::{Engine, Options, Point, Training, WEIGHTS_FILE};
use progress::Progress;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::output;
use super::threads::training_pool;
use crate::console::stop_on_signals;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
#[command(after_help = agents_help())]
pub struct Args {
    /// What to train, with any settings: ppo, or ppo:preset=compact,lr=1e-3
    agent: String,
    /// Trace files, folders or data sets to learn from [default: synthetic traces]
    #[arg(long, value_name = "TRACES", num_args = 1.., value_parser = output::source_parser())]
    traces: Vec<String>,
    /// Videos to learn on; the traces and the QoE should suit the first [default: builtin:hd]
    #[arg(long = "video", alias = "videos", value_name = "VIDEO", num_args = 1..)]
    #[arg(value_parser = output::source_parser())]
    videos: Vec<String>,
    /// The rates of the levels, where a video's files do not say
    #[arg(long, value_name = "KBPS,...", value_delimiter = ',')]
    ladder_kbps: Vec<f64>,
    /// The length of a session [default: the whole video]
    #[arg(long, value_name = "N")]
    chunks: Option<usize>,
    /// The simulator to learn in: fluid or sim
    #[arg(long)]
    engine: Option<Engine>,
    /// What to maximise, such as linear or log:stall=5 [default: the paper's]
    #[arg(long)]
    qoe: Option<String>,
    /// The same seed gives the same weights
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The budget, such as 500000, 500k or 2M [default: see below]
    #[arg(long, alias = "budget", value_name = "N", value_parser = count)]
    steps: Option<u64>,
    /// The share of the traces that is kept back for picking the model [default: 0.1]
    #[arg(long, value_name = "SHARE", value_parser = traces::units::parse_fraction)]
    validation: Option<f64>,
    /// How many times to validate and save along the way [default: 40]
    #[arg(long, value_name = "N")]
    checkpoints: Option<u64>,
    /// Recorded runs to learn from, for agents that do
    #[arg(long, value_name = "RUN_DIR", num_args = 1..)]
    from: Vec<PathBuf>,
    /// Start from these weights, which must have the same network settings
    #[arg(long, value_name = "FILE")]
    init: Option<PathBuf>,
    /// Try N random draws from the paper's ranges of hyperparameters, and keep the best
    #[arg(long, value_name = "N")]
    search: Option<NonZeroUsize>,
    /// The folder for the weights, checkpoint and curve. The same command resumes there
    /// [default: one in runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many cores to use [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Print the result as a line of JSON, and with --search one for each trial before it
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    training_pool(args.jobs.map(usize::from))?.install(|| train(args))
}

fn train(args: Args) -> Outcome {
    let options = Options {
        agent: args.agent,
        traces: args.traces,
        videos: args.videos,
        ladder_kbps: args.ladder_kbps,
        chunks: args.chunks,
        engine: args.engine,
        qoe: args.qoe,
        seed: args.seed,
        steps: args.steps,
        validation: args.validation,
        checkpoints: args.checkpoints,
        from: args.from,
        init: args.init,
    };
    let name = options.method().map_err(failure)?.0.name;
    let folder = args.out.unwrap_or_else(|| {
        let digest = Sha256::digest(format!("{options:?} {:?}", args.search));
        let id: String = digest[..4].iter().map(|byte| format!("{byte:02x}")).collect();
        Path::new("runs").join(format!("train-{name}-{id}"))
    });
    check_outputs(&options, &folder, args.search)?;
    let stop = stop_on_signals().map_err(Failure::failed)?;
    let (agent, best) = match args.search {
        Some(trials) => search::run(&options, trials.get(), &folder, args.json, &stop)?,
        None => (options.agent.clone(), train_one(&options, &folder, true, &stop)?.into_inner()?),
    };
    let weights = folder.join(WEIGHTS_FILE).display().to_string();
    if args.json {
        let Point { steps, validation, .. } = best;
        let row =
            json!({ "agent": agent, "weights": weights, "steps": steps, "validation": validation });
        terminal::print(row);
    } else {
        let Point { steps, validation, .. } = best;
        terminal::print(format_args!(
            "best validation score: {validation:.4}, after {steps} steps"
        ));
        terminal::print(format_args!("use it with the setting weights={weights}"));
    }
    Ok(ExitCode::SUCCESS)
}

fn check_outputs(
    options: &Options,
    folder: &Path,
    trials: Option<NonZeroUsize>,
) -> Result<(), SameFile> {
    let mut files = Guard::default();
    options.init.iter().for_each(|file| files.reads("--init", file));
    options.traces.iter().for_each(|source| output::reads_source(&mut files, "a trace", source));
    options.videos.iter().for_each(|source| output::reads_source(&mut files, "a video", source));
    let trials = (1..=trials.map_or(0, usize::from)).map(|trial| search::folder_of(folder, trial));
    // Trials are begun in order, and one that is not begun has nothing to replace.
    trials
        .take_while(|trial| trial.exists())
        .try_for_each(|trial| output::writes_training(&mut files, &trial))?;
    output::writes_training(&mut files, folder)
}

/// How a run that was not interrupted ended.
enum Ended {
    Best(Point),
    Diverged,
}

impl Ended {
    fn into_inner(self) -> Result<Point, Failure> {
        match self {
            Ended::Best(point) => Ok(point),
            Ended::Diverged => Err(failure(learn::Error::Diverged)),
        }
    }
}

fn train_one(
    options: &Options,
    folder: &Path,
    show_curve: bool,
    stop: &Stop,
) -> Result<Ended, Failure> {
    let mut training = Training::open(options, folder).map_err(failure)?;
    let mut progress = Progress::start(&training, folder, show_curve);
    while !training.is_done() {
        if stop.is_set() {
            training.checkpoint().map_err(failure)?;
            return Err(Failure::failed(format!(
                "interrupted after {} steps, which are saved in {}; run the same command to resume",
                training.steps(),
                folder.display()
            )));
        }
        match training.advance() {
            Ok(point) => progress.update(&training, point),
            Err(learn::Error::Diverged) => return Ok(Ended::Diverged),
            Err(error) => return Err(failure(error)),
        }
    }
    progress.finish(&training);
    Ok(training.best().map_or(Ended::Diverged, Ended::Best))
}

fn failure(error: learn::Error) -> Failure {
    if error.is_bad_input() { Failure::bad_input(error) } else { Failure::failed(error) }
}

fn count(text: &str) -> Result<u64, String> {
    let scaled = [('k', 1e3), ('K', 1e3), ('M', 1e6), ('m', 1e6)]
        .into_iter()
        .find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale)));
    let (digits, scale) = scaled.unwrap_or((text, 1.0));
    let count = digits.replace('_', "").parse::<f64>().ok().map(|number| number * scale);
    let count = count.filter(|count| (1.0..=1e15).contains(count));
    count.map(|count| count.round() as u64).ok_or("write 1 or more, like 500000, 500k or 2M".into())
}

fn agents_help() -> String {
    let methods = learn::methods().into_iter();
    let rows = methods.map(|it| vec![it.name.into(), it.steps.to_string(), it.about.into()]);
    terminal::table(&["agent", "steps", "what is learnt"], &rows.collect::<Vec<_>>())
}
