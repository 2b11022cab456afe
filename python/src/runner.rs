//! The child process in which `linklab.run` plays a study.
//!
//! The kernel engine needs a process with one thread, and moves it to a user namespace for good.
//! So no study runs in the caller's, which only answers for its agents.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use study::gate::Gate;
use study::report::Report;
use study::results::Manifest;
use study::run::{CaptureTo, Options, Run};
use study::scenario::Scenario;
use study::{Agents, Event, Failure, Sink, TerminalLoan};

use crate::caller::{Caller, Message, lock};
use crate::scenario::ScenarioArgument;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A set of traces may have a warning for each.
const SHOWN_INPUT_WARNINGS: usize = 5;

/// Locked by the debugger that has it.
static TERMINAL: Mutex<Option<PathBuf>> = Mutex::new(None);

/// The arguments of `linklab.run`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Job {
    scenario: ScenarioArgument,
    engine: Option<String>,
    /// The names that the caller answers for.
    agents: Vec<String>,
    /// Whether one of them cannot be copied, so that cells had better take turns.
    shares_an_agent: bool,
    /// The caller's, for a `breakpoint()` in a `python:` agent.
    terminal: Option<PathBuf>,
    out: Option<PathBuf>,
    fresh: bool,
    resume: bool,
    jobs: Option<NonZeroUsize>,
    reruns: Option<u8>,
    precise: bool,
    pcap: bool,
    drop_log: bool,
    report: bool,
}

struct Progress<'a> {
    caller: &'a Caller,
    /// The cells that are done, and when that was last told.
    state: Mutex<(usize, Instant)>,
}

/// Plays `job`, and tells the socket `descriptor` how it goes.
#[pyfunction]
pub fn serve(py: Python<'_>, descriptor: RawFd, job: Job) -> PyResult<()> {
    // SAFETY: the process was started with this descriptor for this call alone.
    let inherited = unsafe { UnixStream::from_raw_fd(descriptor) };
    // Unlike the original, a copy is closed in the programs that cells start.
    let caller = Caller::new(inherited.try_clone()?);
    drop(inherited);
    py.detach(|| {
        if let Err(failure) = job.play(&caller) {
            let is_bad_input = matches!(failure, Failure::BadInput(_));
            caller.send(Message::Failed { text: &failure.to_string(), is_bad_input });
        }
    });
    Ok(())
}

impl Job {
    fn play(&self, caller: &Arc<Caller>) -> Result<(), Failure> {
        let engine = self.engine.as_deref().map(str::parse).transpose();
        let scenario = self.scenario.load(engine.map_err(Failure::bad_input)?)?;
        let (agents, options) = (self.agents(caller), self.options(&scenario));
        let run = Run::prepare(&scenario, &agents, &options)?;
        caller.listen().map_err(Failure::failed)?;
        let inputs = run.input_warnings().iter().take(SHOWN_INPUT_WARNINGS);
        let warnings: Vec<String> = inputs.chain(run.run_warnings()).cloned().collect();
        warnings.iter().for_each(|text| caller.send(Message::Warning { text }));

        let plan = run.plan()?;
        let folder = &base::folder::spelt(plan.folder().path());
        caller.send(Message::Started { folder, cells: plan.due().len() });
        let progress = Progress { caller, state: Mutex::new((0, Instant::now())) };
        let folder = plan.execute(&caller.stop, &progress)?.folder;

        let report = Report::of(&folder)?;
        if self.report && !caller.stop.is_set() {
            report.write()?;
        }
        let mut cautions = report.cautions();
        cautions.retain(|caution| !warnings.iter().any(|told| caution.contains(told)));
        let verdicts = Gate::of(&folder)?.judge()?;
        let unmet = verdicts.text().filter(|_| !verdicts.passed());
        caller.send(Message::Finished { cautions: &cautions, unmet: unmet.as_deref() });
        Ok(())
    }

    fn agents(&self, caller: &Arc<Caller>) -> Agents {
        *lock(&TERMINAL) = self.terminal.clone();
        self.agents.iter().fold(Agents::default().with_terminal(lend_terminal), |agents, name| {
            let (caller, own) = (caller.clone(), name.clone());
            agents.with_channel(name, move |opening| caller.open(&own, opening.kind))
        })
    }

    fn options(&self, scenario: &Scenario) -> Options {
        let mut options = Options::default();
        let takes_turns = self.shares_an_agent && !scenario.wants_kernel();
        options.jobs = self.jobs.or(takes_turns.then_some(NonZeroUsize::MIN));
        (options.out, options.fresh) = (self.out.clone(), self.fresh);
        (options.reruns, options.precise) = (self.reruns, self.precise);
        options.pcap = self.pcap.then_some(CaptureTo::RunFolder);
        options.drop_log = self.drop_log.then_some(CaptureTo::RunFolder);
        options.versions = self.versions();
        options
    }

    /// Nothing can tell whether a callable has changed, so it is new unless the caller says not.
    fn versions(&self) -> BTreeMap<String, String> {
        let stored = self.out.as_deref().filter(|_| self.resume).map(Manifest::read);
        let stored = stored.and_then(Result::ok).map(|it| it.programs).unwrap_or_default();
        let new = format!("a Python object, as of {}", jiff::Timestamp::now());
        let version = |name: &String| (name.clone(), stored.get(name).unwrap_or(&new).clone());
        self.agents.iter().map(version).collect()
    }
}

fn lend_terminal() -> Option<TerminalLoan> {
    let turn = lock(&TERMINAL);
    Some(TerminalLoan { path: turn.clone()?, guard: Box::new(turn) })
}

impl Sink for Progress<'_> {
    fn event(&self, event: Event<'_>) {
        match event {
            Event::Recorded { again: false, .. } => lock(&self.state).0 += 1,
            // The bar must not draw over a debugger.
            Event::Progress { partly, .. } if TERMINAL.try_lock().is_ok() => {
                let (done, told) = &mut *lock(&self.state);
                if told.elapsed() >= PROGRESS_INTERVAL {
                    *told = Instant::now();
                    self.caller.send(Message::Progress { done: *done, partly });
                }
            }
            Event::RealTimeBegins => self.caller.send(Message::RealTime),
            Event::Warning(text) => self.caller.send(Message::Warning { text }),
            _ => {}
        }
    }
}
