//! Runs as a terminal shows them: warnings, progress or the live view, and rows.

mod printer;
mod progress;
mod signals;
mod together;

use std::collections::HashSet;
use std::io::IsTerminal;
use std::sync::{Arc, Mutex, PoisonError};

use emulator::host::Stop;
use study::results::{Row, shown_path};
use study::run::{Completed, Options, Plan, Run, Runner};
use study::scenario::{Cell, Scenario, cell_label};
use study::{Event, Sink};

pub use signals::stop_on_signals;

use crate::failure::Failure;
use crate::tui::{Ending, Feed, Keys, Screen};
use crate::{Agents, terminal};
use printer::Printer;
use progress::{Part, Progress};

/// How many of a scenario's warnings are shown; a set of traces may have one each.
const SHOWN_INPUT_WARNINGS: usize = 5;
/// Past this many, cells' warnings are left to the results.
const SHOWN_CELL_WARNINGS: usize = 20;

pub struct Console<'a> {
    pub agents: &'a Agents,
    /// Prints the rows on standard output.
    pub json: bool,
    /// Shows the live view or a progress bar where there is a terminal.
    pub tui: bool,
}

/// Prints a job's steps and warnings on standard error.
pub struct Notes;

/// Follows one run.
struct Follower {
    feed: Feed,
    tally: Mutex<Tally>,
}

struct Tally {
    progress: Progress,
    printer: Option<Printer>,
    /// Those shown before the run began, and since.
    input_warnings: HashSet<String>,
    cell_warnings: HashSet<String>,
}

impl Runner for Console<'_> {
    fn agents(&self) -> &Agents {
        self.agents
    }

    fn sink(&self) -> &dyn Sink {
        &Notes
    }

    fn stop(&self) -> Result<Stop, Failure> {
        stop_on_signals().map_err(Failure::failed)
    }

    fn execute(&self, scenario: &Scenario, options: &Options) -> Result<Completed, Failure> {
        self.execute_as(scenario, options, None)
    }

    fn execute_together(
        &self,
        runs: &[(&Scenario, Options)],
        at_once: usize,
    ) -> Result<Vec<Completed>, Failure> {
        together::execute_together(runs, self, at_once)
    }
}

impl Console<'_> {
    /// As a `part` of several runs, it leaves telling of its progress to their caller.
    fn execute_as(
        &self,
        scenario: &Scenario,
        options: &Options,
        part: Option<Arc<Part>>,
    ) -> Result<Completed, Failure> {
        let run = Run::prepare(scenario, self.agents, options)?;
        print_warnings(&run);
        let input_warnings =
            run.input_warnings().iter().chain(run.run_warnings()).cloned().collect();
        let plan = run.plan()?;
        let (due, (kept, earlier)) = (plan.due(), plan.kept());
        for cell in kept.iter().filter(|_| self.json) {
            printer::print(&earlier.of_cell(*cell as usize)?);
        }
        if part.is_none() {
            announce(&plan, due.len());
        }
        let stop = self.stop()?;

        let may_draw = self.tui && !(self.json && std::io::stdout().is_terminal());
        let title = format!("LinkLab · {}", scenario.name());
        let screen = (may_draw && plan.takes_real_time() && Screen::is_possible())
            .then(|| Screen::open(title, Keys::All { quit: stop.clone() }).ok())
            .flatten();
        let feed = screen.as_ref().map(Screen::feed).unwrap_or_default();
        let progress = match part {
            Some(part) => Progress::of_part(due.len(), part),
            None => Progress::new(due.len(), &feed, may_draw),
        };
        let printer = self.json.then(|| Printer::new(due));
        let tally = Tally { progress, printer, input_warnings, cell_warnings: HashSet::new() };
        let follower = Follower { feed, tally: Mutex::new(tally) };
        let completed = plan.execute(&stop, &follower);
        let Tally { printer, progress, .. } =
            follower.tally.into_inner().unwrap_or_else(PoisonError::into_inner);
        drop((progress, screen));
        let completed = completed?;
        printer.map_or(Ok(()), |printer| printer.finish(&completed.rows))?;
        Ok(completed)
    }
}

pub fn print_warnings(run: &Run) {
    let inputs = run.input_warnings();
    inputs.iter().take(SHOWN_INPUT_WARNINGS).for_each(terminal::warn);
    if let more @ 1.. = inputs.len().saturating_sub(SHOWN_INPUT_WARNINGS) {
        terminal::warn(format_args!("and {more} more; `lab trace info` shows a trace's"));
    }
    run.run_warnings().iter().for_each(terminal::warn);
    run.notes().iter().for_each(terminal::notify);
}

fn announce(plan: &Plan, due: usize) {
    let (path, kept) = (shown_path(plan.folder().path()).display(), plan.kept().0.len());
    let plural = if due == 1 { "" } else { "s" };
    let resumed = if kept > 0 { format!(", which has {kept} already") } else { String::new() };
    terminal::notify(format_args!("Running {due} cell{plural} into {path}{resumed}"));
}

impl Sink for Notes {
    fn event(&self, event: Event<'_>) {
        match event {
            Event::Step(text) => terminal::notify(text),
            Event::Warning(text) => terminal::warn(text),
            _ => {}
        }
    }
}

impl Sink for Follower {
    fn event(&self, event: Event<'_>) {
        let tally = || self.tally.lock().unwrap_or_else(PoisonError::into_inner);
        match event {
            Event::Started(cell) => {
                let links = cell.topology.links().map(|(_, link)| link.name.clone());
                let flows = cell.flows.iter().map(|flow| flow.name.clone());
                self.feed.started(cell.index, label(cell), links.collect(), flows.collect());
            }
            Event::Recorded { cell, rows, again } => {
                self.feed.ended(cell, tally().count(cell, rows, again))
            }
            Event::RealTimeBegins => tally().progress.forget_pace(),
            Event::Progress { running, partly } => tally().progress.show(running, partly),
            Event::Warning(text) => tally().progress.warn(text.to_owned()),
            other => self.feed.event(other),
        }
    }

    fn wants_samples(&self) -> bool {
        self.feed.is_watched()
    }
}

impl Tally {
    fn count(&mut self, cell: usize, rows: &[Row], again: bool) -> Ending {
        let first = &rows[0];
        let name =
            format!("cell {cell} ({})", cell_label(first.cell(), rows.len())).replace(" ()", "");
        let ending = if let Some(error) = first.text("error") {
            self.warn(format!("{name} failed: {error}"));
            Ending::Failed
        } else if let Some(reason) = first.text("flag_reason") {
            let next = if again { "; it will run again with fewer cells beside it" } else { "" };
            self.warn(format!("{name} is flagged, the machine did not keep up: {reason}{next}"));
            Ending::Flagged
        } else {
            Ending::Done
        };
        self.progress.count_one(again);
        if let Some(printer) =
            self.printer.as_mut().filter(|_| !again && !first.flag("interrupted"))
        {
            printer.offer(cell, rows);
        }
        for warning in rows.iter().flat_map(Row::warnings) {
            if !self.input_warnings.contains(warning) {
                self.warn(warning.to_owned());
            }
        }
        ending
    }

    fn warn(&mut self, text: String) {
        if self.cell_warnings.len() < SHOWN_CELL_WARNINGS && self.cell_warnings.insert(text.clone())
        {
            self.progress.warn(text);
        }
    }
}

fn label(cell: &Cell) -> String {
    let flows: Vec<&str> = cell.flows.iter().map(|flow| flow.name.as_str()).collect();
    let label = Some(cell_label(&cell.values, flows.len())).filter(|label| !label.is_empty());
    let repeat = cell.repeat.map(|repeat| format!(", repeat {repeat}"));
    label.unwrap_or_else(|| flows.join(" + ")) + &repeat.unwrap_or_default()
}
