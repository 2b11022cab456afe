//! Running cells: one to a typed result with [`run_cell`], or a whole study into a run folder
//! with [`Run`].

mod admission;
mod cell;
mod changes;
mod disk;
mod engines;
pub(crate) mod fields;
mod flow_meter;
mod load;
mod own_thread;
mod packets;
mod pool;
mod real_time;
mod recording;
mod result;
mod sharing;
mod steering;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::thread::Scope;
use std::time::Duration;

use base::file::Guard;
use emulator::host::Stop;

pub(crate) use cell::warning_of_ignored;
pub use cell::{CellError, CellOptions, PcapOptions, run_cell};
pub(crate) use fields::add_timing;
pub use flow_meter::FlowReading;
pub(crate) use packets::on_network;
pub(crate) use recording::file_word;
pub use result::{CellResult, FlowResult, HopResult, LinkResult, Sharing};

use crate::results::{FolderError, Recorder, Rows, RunFolder, Shard, Standing};
use crate::scenario::{Engine, Scenario};
use crate::{Agents, Event, Failure, Sink};
use admission::Turn;
use changes::Changes;
use engines::Engines;
use recording::{Finished, Recording, capture_file, link_tag};

/// How often a sink hears of progress while no cell ends.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
/// As much as a main thread has, since users' agents run on these threads.
pub(crate) const STACK_BYTES: usize = 8 << 20;

/// Start from the default and set what you need.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The run folder; by default a new one in `runs/`.
    pub out: Option<PathBuf>,
    pub jobs: Option<NonZeroUsize>,
    pub shard: Option<Shard>,
    /// How often a flagged cell is run again, whatever the scenario says.
    pub reruns: Option<u8>,
    /// Sets the folder's results aside, in its `earlier/`, and runs every cell.
    pub fresh: bool,
    /// Refuses a folder that holds any other state of the study, since later work rests on it.
    pub(crate) is_fixed: bool,
    /// Files that the caller will write, each with its option. None may be an input of the run.
    pub other_outputs: Vec<(&'static str, PathBuf)>,
    pub precise: bool,
    pub pcap: Option<CaptureTo>,
    pub pcap_options: PcapOptions,
    pub drop_log: Option<CaptureTo>,
    /// What stands for the code of each agent that has no file, by its name. The folder's cells
    /// that name it are kept only if they were run with the same.
    pub versions: BTreeMap<String, String>,
}

#[derive(Debug, Clone)]
pub enum CaptureTo {
    RunFolder,
    File(PathBuf),
}

/// A scenario that has been checked and given a folder.
pub struct Run<'a> {
    scenario: &'a Scenario,
    agents: &'a Agents,
    options: &'a Options,
    engines: Engines,
    folder: RunFolder,
    changes: Changes,
    input_warnings: Vec<String>,
    run_warnings: Vec<String>,
}

/// A run that holds its folder, and knows which cells are still to run.
pub struct Plan<'a> {
    run: Run<'a>,
    recorder: Recorder,
    earlier: Rows,
    /// The cells that take no real time, the others, and those that need not run again.
    quick: Vec<u32>,
    turns: Vec<Turn>,
    kept: Vec<u32>,
}

#[non_exhaustive]
pub struct Completed {
    pub folder: RunFolder,
    /// All the folder's rows, those of earlier runs included.
    pub rows: Rows,
    /// How many cells failed this time.
    pub failed: usize,
    pub interrupted: bool,
}

/// Makes the runs of a job that has several, such as [`fidelity`](crate::fidelity), and may show
/// them as it likes.
pub trait Runner: Sync {
    fn agents(&self) -> &Agents;

    /// Hears of the job's own steps.
    fn sink(&self) -> &dyn Sink {
        &()
    }

    /// The signal to end the job. It is first asked for once the kernel engine has started.
    fn stop(&self) -> Result<Stop, Failure> {
        Ok(Stop::default())
    }

    fn execute(&self, scenario: &Scenario, options: &Options) -> Result<Completed, Failure> {
        Run::prepare(scenario, self.agents(), options)?.plan()?.execute(&self.stop()?, self.sink())
    }

    /// Several runs, of which `_at_once` may go side by side.
    fn execute_together(
        &self,
        runs: &[(&Scenario, Options)],
        _at_once: usize,
    ) -> Result<Vec<Completed>, Failure> {
        runs.iter().map(|(scenario, options)| self.execute(scenario, options)).collect()
    }
}

/// Runs with nobody watching.
impl Runner for Agents {
    fn agents(&self) -> &Agents {
        self
    }
}

/// Takes finished cells on the main thread.
struct Journal<'a> {
    recorder: Recorder,
    sink: &'a dyn Sink,
    failed: usize,
    /// With how many cells are due, until the first of them has shown what they will need of it.
    unchecked_disk: Option<(&'a RunFolder, usize)>,
}

impl<'a> Run<'a> {
    /// Checks every value and opens the folder. The first call that needs the kernel engine must
    /// come before the process starts a thread.
    pub fn prepare(
        scenario: &'a Scenario,
        agents: &'a Agents,
        options: &'a Options,
    ) -> Result<Run<'a>, Failure> {
        Run::on(Engines::prepare(scenario)?, scenario, agents, options)
    }

    /// As [`prepare`](Self::prepare), for cells that other machines will run.
    pub fn prepare_elsewhere(
        scenario: &'a Scenario,
        agents: &'a Agents,
        options: &'a Options,
    ) -> Result<Run<'a>, Failure> {
        Run::on(Engines::elsewhere(), scenario, agents, options)
    }

    fn on(
        engines: Engines,
        scenario: &'a Scenario,
        agents: &'a Agents,
        options: &'a Options,
    ) -> Result<Run<'a>, Failure> {
        let input_warnings =
            engines.check(scenario, agents).map_err(|error| scenario.explain(error))?;
        let mut run_warnings = engines.warnings(scenario)?;
        let is_chunked =
            |cell| matches!(scenario.engine_of(cell), Some(Engine::Sim | Engine::Fluid));
        if options.pcap.iter().chain(&options.drop_log).next().is_some()
            && scenario.cells_of_each_shape().any(is_chunked)
        {
            run_warnings
                .push("sim and fluid have no packets to capture; use kernel or virtual".into());
        }
        scenario.check_expectations()?;
        let manifest = scenario.manifest()?;
        check_outputs(scenario, options)?;
        let path = options.out.clone().map_or_else(|| new_folder(scenario.name()), Ok)?;
        let (folder, changes) = changes::open_folder(&path, scenario, manifest, options)?;
        run_warnings.extend(changes.warning());
        let input_warnings = input_warnings.into_iter().collect();
        Ok(Run {
            scenario,
            agents,
            options,
            engines,
            folder,
            changes,
            input_warnings,
            run_warnings,
        })
    }

    pub fn folder(&self) -> &RunFolder {
        &self.folder
    }

    /// About the scenario and its files. A set of traces may have one each.
    pub fn input_warnings(&self) -> &[String] {
        &self.input_warnings
    }

    /// About this machine, the options and the folder.
    pub fn run_warnings(&self) -> &[String] {
        &self.run_warnings
    }

    /// What was done to the folder because the study has changed.
    pub fn notes(&self) -> &[String] {
        &self.changes.notes
    }

    /// Takes the right to write to the folder, and finds the cells that it does not hold yet.
    pub fn plan(self) -> Result<Plan<'a>, Failure> {
        let Run { scenario, options, changes, .. } = &self;
        let warnings = |_| Vec::from_iter(changes.warning());
        let warnings = changes.warning().is_some().then_some(&warnings as _);
        let (recorder, earlier) = self.folder.record(options.shard, warnings)?;
        let (mut quick, mut turns, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        let ours = |cell: &usize| options.shard.is_none_or(|shard| shard.contains(*cell));
        for cell in (0..scenario.cells()).filter(ours) {
            let real_time = self.engines.is_real_time(scenario, cell);
            let turn = match earlier.standing(cell) {
                None | Some(Standing::Unfinished) => Some(Turn::first(cell)),
                Some(Standing::Flagged { attempt, beside }) if real_time => {
                    Turn::after_flag(cell, attempt, beside.into(), self.reruns_of(cell))
                }
                Some(_) => None,
            };
            match turn {
                Some(turn) if real_time => turns.push(turn),
                Some(_) => quick.push(cell as u32),
                None => kept.push(cell as u32),
            }
        }
        scenario.order_by_trace(&mut quick);
        Ok(Plan { run: self, recorder, earlier, quick, turns, kept })
    }

    fn reruns_of(&self, cell: usize) -> u8 {
        self.options.reruns.unwrap_or_else(|| self.scenario.cell(cell).map_or(0, |it| it.reruns))
    }
}

impl Plan<'_> {
    pub fn folder(&self) -> &RunFolder {
        &self.run.folder
    }

    /// The cells that will run, in rising order.
    pub fn due(&self) -> Vec<u32> {
        let real_time = self.turns.iter().map(|turn| turn.cell as u32);
        let mut due: Vec<u32> = self.quick.iter().copied().chain(real_time).collect();
        due.sort_unstable();
        due
    }

    /// The cells that need not run again, and the rows that the folder has of them.
    pub fn kept(&self) -> (&[u32], &Rows) {
        (&self.kept, &self.earlier)
    }

    pub fn takes_real_time(&self) -> bool {
        !self.turns.is_empty()
    }

    /// Runs the cells until they are done or `stop` is set.
    pub fn execute(self, stop: &Stop, sink: &dyn Sink) -> Result<Completed, Failure> {
        let Plan { run, recorder, quick, turns, .. } = self;
        let unchecked_disk = Some((&run.folder, quick.len() + turns.len()));
        let mut journal = Journal { recorder, sink, failed: 0, unchecked_disk };
        let recording = Recording { run: &run, stop, sink, is_live: false };
        pool::run(&recording, &quick, &mut journal)?;
        real_time::run(&Recording { is_live: true, ..recording }, turns, &mut journal)?;
        let (failed, rows) = (journal.failed, journal.recorder.finish()?);
        Ok(Completed { folder: run.folder, rows, failed, interrupted: stop.is_set() })
    }
}

impl Journal<'_> {
    /// With `again`, the cell will be run once more, and these rows stand only until it has been.
    fn append(
        &mut self,
        Finished { index, rows }: Finished,
        again: bool,
    ) -> Result<(), FolderError> {
        if let Some((folder, due)) = self.unchecked_disk.take() {
            let shortage = disk::shortage(folder, index, &rows, due as u64 - 1);
            shortage.inspect(|text| self.sink.event(Event::Warning(text)));
        }
        self.recorder.append(&rows)?;
        self.failed += usize::from(rows[0].text("error").is_some());
        self.sink.event(Event::Recorded { cell: index, rows: &rows, again });
        Ok(())
    }
}

/// Fails if the run would write over one of its inputs, or two of its outputs are one file.
fn check_outputs(scenario: &Scenario, options: &Options) -> Result<(), Failure> {
    let mut files = Guard::default();
    for input in scenario.files() {
        files.reads("an input of the run", input);
    }
    if let Some(out) = &options.out {
        let outputs: Vec<&Path> = options.other_outputs.iter().map(|(_, path)| &**path).collect();
        RunFolder::protect(out, &outputs, &mut files)?;
    }
    for (option, path) in &options.other_outputs {
        files.writes(option, path)?;
    }
    for (option, to) in [("--pcap", &options.pcap), ("--drop-log", &options.drop_log)] {
        let Some(CaptureTo::File(given)) = to else { continue };
        let first = scenario.cell(0)?;
        for tag in first.topology.links().map(|(_, link)| link_tag(&first, &link.name)) {
            for cell in 0..scenario.cells() {
                files.writes(option, capture_file(given, scenario, cell, &tag))?;
            }
        }
    }
    Ok(())
}

/// Makes a folder in `runs/` that no other run has.
pub fn new_folder(name: &str) -> Result<PathBuf, FolderError> {
    let runs = Path::new("runs");
    std::fs::create_dir_all(runs).map_err(FolderError::at(runs))?;
    let stem = format!("{name}-{}", jiff::Timestamp::now().strftime("%Y%m%d-%H%M%S"));
    let mut path = runs.join(&stem);
    for copy in 2.. {
        match std::fs::create_dir(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
                path = runs.join(format!("{stem}-{copy}"))
            }
            made => {
                made.map_err(FolderError::at(&path))?;
                break;
            }
        }
    }
    Ok(path)
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    run: &Run,
    work: impl FnOnce() + Send + 'scope,
) -> Result<(), FolderError> {
    let thread = std::thread::Builder::new().name("cell".to_owned()).stack_size(STACK_BYTES);
    thread.spawn_scoped(scope, work).map(drop).map_err(FolderError::at(run.folder.path()))
}
