//! A cell on `virtual` whose agent waits for the caller. It is played by [`run_cell`], as in a run,
//! on a thread of its own; the virtual clock stands still while that waits.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use emulator::host::Stop;

use super::Turn;
use crate::run::{CellOptions, CellResult, STACK_BYTES, run_cell};
use crate::scenario::{Cell, Engine};
use crate::{Agents, Failure};

/// The name of the agent that waits.
pub const AGENT: &str = "environment";

/// A turn, and its observation if there is a new one.
pub type Report = (Turn, Option<Vec<f32>>);

pub struct Lockstep {
    /// `None` only while it is dropped.
    thread: Option<Thread>,
    /// A fork of this process has no such thread, and may inherit the locks that it held.
    process: u32,
}

struct Thread {
    actions: Sender<f64>,
    reports: Receiver<Result<Report, Failure>>,
    stop: Stop,
    handle: JoinHandle<()>,
}

/// The agent's end.
#[derive(Clone)]
pub struct Caller {
    actions: Arc<Mutex<Receiver<f64>>>,
    reports: Sender<Result<Report, Failure>>,
}

#[derive(Debug, thiserror::Error)]
#[error("the episode was given up")]
pub struct GivenUp;

impl Lockstep {
    /// `enrol` gives agents that include [`AGENT`], and `conclude` makes the last turn.
    pub fn launch(
        cell: Cell,
        enrol: impl FnOnce(Caller) -> Agents,
        conclude: impl FnOnce(CellResult) -> Report + Send + 'static,
    ) -> Result<Lockstep, Failure> {
        let ((actions, taken), (report, reports)) = (channel(), channel());
        let agents = enrol(Caller { actions: Arc::new(taken.into()), reports: report.clone() });
        let stop = Stop::default();
        let stopped = stop.clone();
        let play = move || {
            let mut options = CellOptions::new(Engine::Virtual, &agents);
            options.stop = stopped;
            drop(
                report.send(run_cell(&cell, &options, &()).map(conclude).map_err(Failure::Failed)),
            );
        };
        let thread = std::thread::Builder::new().name("episode".to_owned()).stack_size(STACK_BYTES);
        let handle = thread.spawn(play).map_err(|error| {
            Failure::failed(format!(
                "cannot start an episode's thread: {error}; make fewer at once"
            ))
        })?;
        let thread = Some(Thread { actions, reports, stop, handle });
        Ok(Lockstep { thread, process: std::process::id() })
    }

    pub fn act(&mut self, action: f64) {
        // If the cell has gone, the next turn says why.
        let _ = self.thread().map(|thread| thread.actions.send(action));
    }

    pub fn await_turn(&mut self, observation: &mut Vec<f32>) -> Result<Turn, Failure> {
        let thread = self.thread().ok_or_else(|| {
            Failure::failed("an episode on virtual does not survive a fork; call reset")
        })?;
        let panicked =
            |_| Failure::failed("the episode panicked; its message is on standard error");
        let (turn, seen) = thread.reports.recv().map_err(panicked)??;
        if let Some(seen) = seen {
            *observation = seen;
        }
        Ok(turn)
    }

    fn thread(&self) -> Option<&Thread> {
        self.thread.as_ref().filter(|_| self.process == std::process::id())
    }
}

impl Drop for Lockstep {
    fn drop(&mut self) {
        let is_own = self.thread().is_some();
        match self.thread.take() {
            Some(Thread { actions, stop, handle, .. }) if is_own => {
                stop.set();
                drop(actions);
                drop(handle.join());
            }
            inherited => std::mem::forget(inherited),
        }
    }
}

impl Caller {
    /// Reports a turn, and waits for the action.
    pub fn ask(&self, turn: Turn, observation: Vec<f32>) -> Result<f64, GivenUp> {
        self.reports.send(Ok((turn, Some(observation)))).map_err(|_| GivenUp)?;
        self.actions.lock().unwrap_or_else(PoisonError::into_inner).recv().map_err(|_| GivenUp)
    }
}
