//! `lab run`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use study::report::Report;
use study::results::{FolderError, RunFolder, Shard, shown_path};
use study::run::{CaptureTo, Options, Run, Runner};
use study::scenario::{Engine, Scenario, ScenarioError, Source};
use study::slurm::JobArray;

use super::engine_arg::EngineArg;
use super::gate::GateArgs;
use super::pcap_args::PcapArgs;
use crate::console::{self, Console, Notes};
use crate::failure::{Failure, Outcome};
use crate::{Agents, terminal};

/// How many unfinished shards are named.
const NAMED_SHARDS: usize = 10;

/// The arguments of every command that runs a scenario.
#[derive(clap::Args)]
pub struct ScenarioArgs {
    /// A scenario file, or the name of a built-in one (`lab list scenarios`)
    pub scenario: PathBuf,
    /// What runs the cells [default: the scenario's engine, or else kernel]
    #[arg(long, value_name = "E", value_parser = EngineArg)]
    pub engine: Option<Engine>,
    /// Override a key, as in link.delay=40ms; matrix.KEY=[A,B] or a glob tries several values
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// The run folder; one from the same study keeps the cells that still hold [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Run every cell again; the folder's old results are kept in its earlier/
    #[arg(long)]
    pub fresh: bool,
    /// Print the results as JSON Lines, and nothing else, on standard output
    #[arg(long)]
    pub json: bool,
    /// Print progress lines in place of the live view
    #[arg(long)]
    pub no_tui: bool,
    /// Cells at once [default: one a core, or on kernel as many as stay on time]
    #[arg(long, short, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
    /// How often a flagged cell runs again, with fewer beside it [default: the scenario's, or else 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..=20))]
    pub reruns: Option<u8>,
    /// On kernel, spin before each departure: better timing for more CPU
    #[arg(long)]
    pub precise: bool,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: ScenarioArgs,
    #[command(flatten)]
    gate: GateArgs,
    /// Compare every group with this agent, setting or flow
    #[arg(long, value_name = "NAME")]
    baseline: Option<String>,
    /// Capture each cell's packets, into FILE or else into the run folder
    #[arg(long, value_name = "FILE")]
    pcap: Option<Option<PathBuf>>,
    #[command(flatten)]
    pcap_args: PcapArgs,
    /// Log each drop and its cause as CSV, into FILE or else into the run folder
    #[arg(long, value_name = "FILE")]
    drop_log: Option<Option<PathBuf>>,
    /// Run only every Nth cell, starting with the Ith; shards may share one --out
    #[arg(long, value_name = "I/N", conflicts_with_all = ["slurm", "fresh"])]
    shard: Option<Shard>,
    /// Run the shards as a Slurm job array of this many tasks, wait, and merge them
    #[arg(long, value_name = "TASKS", num_args = 0..=1, default_missing_value = "8")]
    slurm: Option<NonZeroUsize>,
    /// An option for sbatch, as in --sbatch=--partition=short
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true)]
    sbatch: Vec<String>,
}

impl ScenarioArgs {
    /// The scenario with `--set` applied, on `engine` if one is given.
    pub fn load(&self, engine: Option<Engine>) -> Result<Scenario, ScenarioError> {
        let scenario = Scenario::load(Source::open(&self.scenario)?, &self.set, engine)?;
        if scenario.wants_kernel() {
            super::shell::warn_if_nested("the kernel engine");
        }
        Ok(scenario)
    }

    pub fn options(&self) -> Options {
        let mut options = Options::default();
        (options.out, options.jobs) = (self.out.clone(), self.jobs);
        (options.reruns, options.precise) = (self.reruns, self.precise);
        options.fresh = self.fresh;
        options
    }

    pub fn console<'a>(&self, agents: &'a Agents) -> Console<'a> {
        Console { agents, json: self.json, tui: !self.no_tui }
    }
}

pub fn run(mut args: Args, agents: &Agents) -> Outcome {
    let baseline = args.baseline.take().map(toml::Value::from);
    args.common.set.extend(baseline.map(|name| format!("baseline={name}")));
    let scenario = args.common.load(args.common.engine)?;
    let capture = |given: &Option<Option<PathBuf>>| {
        given.clone().map(|file| file.map_or(CaptureTo::RunFolder, CaptureTo::File))
    };
    let mut options = args.common.options();
    options.shard = args.shard;
    options.other_outputs.extend(args.gate.output()?);
    options.pcap_options = args.pcap_args.options();
    (options.pcap, options.drop_log) = (capture(&args.pcap), capture(&args.drop_log));
    if let Some(tasks) = args.slurm {
        let run = Run::prepare_elsewhere(&scenario, agents, &options)?;
        console::print_warnings(&run);
        return on_slurm(&args, run.folder(), tasks.get());
    }
    let completed = args.common.console(agents).execute(&scenario, &options)?;
    let whole = (0..scenario.cells()).all(|cell| completed.rows.standing(cell).is_some());
    drop(completed.rows);
    if whole || args.shard.is_none() {
        present(&completed.folder, !args.common.json)?;
    }
    if let Some(shard) = args.shard {
        say_what_is_left(&completed.folder, shard)?;
    }
    let status =
        args.gate.judge(&completed.folder, args.shard.filter(|_| !whole), args.common.json)?;
    if completed.interrupted {
        return Err(stopped_early(&completed.folder, "the run was stopped"));
    }
    Ok(if completed.failed > 0 { ExitCode::FAILURE } else { status })
}

/// Writes the report, and says what the reader should know and where to look.
pub(super) fn present(folder: &RunFolder, tables: bool) -> Result<(), FolderError> {
    let report = Report::of(folder)?;
    if tables {
        terminal::print(format_args!("\n{}\n", report.tables().join("\n\n")));
    }
    report.cautions().iter().for_each(terminal::warn);
    let page = report.write()?;
    terminal::notify(format_args!(
        "Results: {}",
        shown_path(&folder.path().join("results.csv")).display()
    ));
    terminal::notify(format_args!("Report:  {}", shown_path(&page).display()));
    Ok(())
}

fn say_what_is_left(folder: &RunFolder, shard: Shard) -> Result<(), FolderError> {
    let (left, cells) = (folder.cells_left()?, folder.manifest().cells);
    if left.is_empty() {
        terminal::notify(format_args!("Shard {shard} has ended, and no cell of {cells} is left."));
        return Ok(());
    }
    let shards: BTreeSet<Shard> = left.iter().map(|cell| shard.holding(*cell)).collect();
    let mut names: Vec<String> = shards.iter().take(NAMED_SHARDS).map(Shard::to_string).collect();
    names.extend((shards.len() > NAMED_SHARDS).then(|| "and others".to_owned()));
    terminal::notify(format_args!(
        "Shard {shard} has ended. {} of {cells} cells are left: run --shard {} with --out {}, or gather \
         separate folders with `lab merge`.",
        left.len(),
        names.join(", "),
        shown_path(folder.path()).display()
    ));
    Ok(())
}

fn stopped_early(folder: &RunFolder, what: &str) -> Failure {
    let out = shown_path(folder.path()).display();
    Failure::failed(format!(
        "{what}; the results so far are kept, and the same command with --out {out} resumes it"
    ))
}

fn on_slurm(args: &Args, folder: &RunFolder, tasks: usize) -> Outcome {
    let cells = folder.manifest().cells;
    let arguments = task_arguments(args);
    let array = JobArray::new(&arguments, folder, tasks.min(cells), &args.sbatch, &Notes);
    array.run(&console::stop_on_signals().map_err(Failure::failed)?).map_err(Failure::failed)?;
    let rows = folder.merge(&[])?;
    if args.common.json {
        rows.for_each(|row| {
            terminal::print(row.json());
            Ok::<_, FolderError>(())
        })?;
    }
    present(folder, !args.common.json)?;
    let status = args.gate.judge(folder, None, args.common.json)?;
    if !folder.cells_left()?.is_empty() {
        return Err(stopped_early(folder, "some cells did not finish"));
    }
    Ok(status)
}

/// What a task needs of the command line. Slurm starts it in the same folder.
fn task_arguments(args: &Args) -> Vec<OsString> {
    let common = &args.common;
    let mut words: Vec<OsString> = vec!["run".into(), common.scenario.clone().into()];
    let mut options = vec!["--no-tui".to_owned()];
    options.extend(common.reruns.map(|reruns| format!("--reruns={reruns}")));
    options.extend(common.set.iter().map(|assignment| format!("--set={assignment}")));
    options.extend(common.engine.map(|engine| format!("--engine={engine}")));
    options.extend(common.jobs.map(|jobs| format!("--jobs={jobs}")));
    options.extend(common.precise.then(|| "--precise".to_owned()));
    options.extend(args.pcap_args.words());
    words.extend(options.into_iter().map(OsString::from));
    for (option, given) in [("--pcap", &args.pcap), ("--drop-log", &args.drop_log)] {
        words.extend(
            given
                .iter()
                .flat_map(|file| [Some(option.into()), file.clone().map(Into::into)])
                .flatten(),
        );
    }
    words
}
