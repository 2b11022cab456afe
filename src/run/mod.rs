//! Running a scenario's cells into a run folder.

mod admission;
mod built_in;
mod cell;
mod engines;
mod live;
mod load;
mod outcome;
mod packets;
mod pool;
mod progress;
mod real_time;
mod runner;
mod signals;
mod tally;
mod together;

use std::io::IsTerminal;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::Scope;

pub(crate) use signals::stop_on_signals;
pub(crate) use together::execute_together;

use crate::failure::Failure;
use crate::results::{FolderError, Manifest, Rows, RunFolder, Shard, Standing};
use crate::scenario::Scenario;
use crate::tui::Screen;
use crate::{Agents, terminal};
use admission::Turn;
use engines::Engines;
use progress::{Part, Progress};
use runner::Runner;
use tally::{Printer, Tally};

/// How many of a scenario's warnings are shown; a set of traces may have one each.
const SHOWN_WARNINGS: usize = 5;

/// Start from the default and set what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The run folder; by default a new one in `runs/`.
    pub out: Option<PathBuf>,
    /// Prints the rows on standard output.
    pub json: bool,
    /// Shows the live view or a progress bar where there is a terminal.
    pub tui: bool,
    pub jobs: Option<NonZeroUsize>,
    pub shard: Option<Shard>,
    /// How often a flagged cell is run again, whatever the scenario says.
    pub reruns: Option<u8>,
    pub precise: bool,
    pub pcap: Option<CaptureTo>,
    pub drop_log: Option<CaptureTo>,
}

#[derive(Debug, Clone)]
pub enum CaptureTo {
    RunFolder,
    File(PathBuf),
}

/// A scenario that has been checked and given a folder.
struct Run<'a> {
    scenario: &'a Scenario,
    agents: &'a Agents,
    options: &'a Options,
    engines: Engines,
    folder: RunFolder,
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

impl Default for Options {
    fn default() -> Options {
        Options {
            out: None,
            json: false,
            tui: true,
            jobs: None,
            shard: None,
            reruns: None,
            precise: false,
            pcap: None,
            drop_log: None,
        }
    }
}

impl Options {
    fn reruns_of(&self, scenario: &Scenario, cell: usize) -> u8 {
        self.reruns.unwrap_or_else(|| scenario.cell(cell).map_or(0, |cell| cell.reruns))
    }
}

/// Runs the cells that the folder does not hold yet. The first call that needs the kernel engine
/// must come before the process starts a thread.
pub fn execute(
    scenario: &Scenario,
    agents: &Agents,
    options: &Options,
) -> Result<Completed, Failure> {
    Run::prepare(scenario, agents, options, Engines::prepare(scenario)?)?.execute(None)
}

/// Checks a scenario and makes its folder, for cells that other machines will run.
pub(crate) fn prepare_folder(
    scenario: &Scenario,
    agents: &Agents,
    options: &Options,
) -> Result<RunFolder, Failure> {
    Ok(Run::prepare(scenario, agents, options, Engines::elsewhere())?.folder)
}

impl<'a> Run<'a> {
    fn prepare(
        scenario: &'a Scenario,
        agents: &'a Agents,
        options: &'a Options,
        engines: Engines,
    ) -> Result<Run<'a>, Failure> {
        let warnings = engines.check(scenario, agents).map_err(|error| scenario.explain(error))?;
        warnings.iter().take(SHOWN_WARNINGS).for_each(terminal::warn);
        if warnings.len() > SHOWN_WARNINGS {
            terminal::warn(format_args!(
                "and {} more; `lab trace info` shows a trace's",
                warnings.len() - SHOWN_WARNINGS
            ));
        }
        let first = scenario.cell(0)?;
        if let Some(why) = engines.fallback(&first) {
            let engine = engines.nearest(&first);
            terminal::warn(format_args!(
                "the kernel engine cannot start: {why}\nCarrying on with the {engine} engine."
            ));
        }
        let manifest = scenario.manifest()?;
        let path = options.out.clone().map_or_else(|| new_folder(scenario.name()), Ok)?;
        let folder = RunFolder::prepare(&path, &manifest)?;
        warn_of_changes(folder.manifest(), &manifest);
        Ok(Run { scenario, agents, options, engines, folder })
    }

    /// As a `part` of several runs, it leaves telling of its progress to their caller.
    fn execute(self, part: Option<Arc<Part>>) -> Result<Completed, Failure> {
        let Run { scenario, agents, options, engines, folder } = &self;
        let (recorder, earlier) = folder.record(options.shard)?;
        let (quick, turns, kept) = self.cells_due(&earlier)?;
        if part.is_none() {
            self.announce(quick.len() + turns.len(), kept);
        }
        let stop = stop_on_signals().map_err(Failure::failed)?;

        let rows_on_screen = options.json && std::io::stdout().is_terminal();
        let screen = (options.tui && !turns.is_empty() && !rows_on_screen && Screen::is_possible())
            .then(|| {
                Screen::open(format!("LinkLab · {}", scenario.name()), Some(stop.clone())).ok()
            })
            .flatten();
        let feed = screen.as_ref().map(Screen::feed).unwrap_or_default();
        let mut due: Vec<u32> =
            quick.iter().copied().chain(turns.iter().map(|turn| turn.cell as u32)).collect();
        due.sort_unstable();
        let progress = match part {
            Some(part) => Progress::of_part(due.len(), part),
            None => Progress::new(due.len(), &feed, options.tui && !rows_on_screen),
        };
        let mut tally =
            Tally::new(recorder, progress, options.json.then(|| Printer::new(due)), feed.clone());

        let runner =
            Runner { scenario, agents, engines, options, folder, feed: &feed, stop: &stop };
        pool::run(&Runner { feed: &Default::default(), ..runner }, &quick, &mut tally)?;
        real_time::run(&runner, turns, &mut tally)?;
        let (failed, (recorder, unprinted)) = (tally.failed, tally.finish());
        drop(screen);
        let rows = recorder.finish()?;
        for cell in unprinted {
            tally::print(&rows.of_cell(cell as usize)?);
        }
        Ok(Completed { folder: self.folder, rows, failed, interrupted: stop.is_set() })
    }

    /// The cells still to run: those that take no real time, and the others. The rest are counted,
    /// and their rows printed if asked for.
    fn cells_due(&self, earlier: &Rows) -> Result<(Vec<u32>, Vec<Turn>, usize), FolderError> {
        let (mut quick, mut turns, mut kept) = (Vec::new(), Vec::new(), 0);
        let ours = |cell: &usize| self.options.shard.is_none_or(|shard| shard.contains(*cell));
        for cell in (0..self.scenario.cells()).filter(ours) {
            let real_time = self.engines.is_real_time(self.scenario, cell);
            let turn = match earlier.standing(cell) {
                None | Some(Standing::Unfinished) => Some(Turn::first(cell)),
                Some(Standing::Flagged { attempt, beside }) if real_time => Turn::after_flag(
                    cell,
                    attempt,
                    beside.into(),
                    self.options.reruns_of(self.scenario, cell),
                ),
                Some(_) => None,
            };
            match turn {
                Some(turn) if real_time => turns.push(turn),
                Some(_) => quick.push(cell as u32),
                None => {
                    kept += 1;
                    if self.options.json {
                        tally::print(&earlier.of_cell(cell)?);
                    }
                }
            }
        }
        Ok((quick, turns, kept))
    }

    fn announce(&self, due: usize, kept: usize) {
        let path = shown_path(self.folder.path()).display();
        let plural = if due == 1 { "" } else { "s" };
        let resumed = if kept > 0 { format!(", which has {kept} already") } else { String::new() };
        terminal::notify(format_args!("Running {due} cell{plural} into {path}{resumed}"));
    }
}

/// A path as short as it can be from the current folder.
pub(crate) fn shown_path(path: &Path) -> &Path {
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok());
    relative.filter(|path| !path.as_os_str().is_empty()).unwrap_or(path)
}

/// Makes a folder in `runs/` that no other run has.
pub(crate) fn new_folder(name: &str) -> Result<PathBuf, FolderError> {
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

fn warn_of_changes(stored: &Manifest, current: &Manifest) {
    let programs = current
        .programs
        .iter()
        .filter(|(name, hash)| stored.programs.get(*name).is_some_and(|old| old != *hash));
    let version = (stored.version != current.version).then_some("LinkLab");
    for changed in programs.map(|(name, _)| name.as_str()).chain(version) {
        terminal::warn(format_args!(
            "{changed} has changed since this run began, and the cells already done are kept; use a new --out to redo them"
        ));
    }
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    runner: &Runner,
    work: impl FnOnce() + Send + 'scope,
) -> Result<(), FolderError> {
    // As much stack as a main thread has, since users' agents run here.
    let thread = std::thread::Builder::new().name("cell".to_owned()).stack_size(8 << 20);
    thread.spawn_scoped(scope, work).map(drop).map_err(FolderError::at(runner.folder.path()))
}
