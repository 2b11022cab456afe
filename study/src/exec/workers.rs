//! The processes that a study keeps from one cell to the next. They end when it is dropped.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use super::fork_server::{Description, ForkServer};
use super::program::{ExecError, Program, Terms};
use super::source::{CommandLine, Job, Source};
use crate::protocol::{Channel, VERSION};
use crate::run::CellError;

/// Each may hold a large model.
const MOST_SERVERS: usize = 16;
const MOST_IDLE: usize = 64;

#[derive(Default)]
pub struct Workers {
    /// Programs that have forgotten their last flow, the longest idle first.
    idle: Mutex<VecDeque<(CommandLine, Program)>>,
    servers: Mutex<Vec<Arc<ForkServer>>>,
    /// Of every file that has been loaded, whether or not its server still runs.
    descriptions: Mutex<Vec<(Job, Description)>>,
}

/// An `exec:` program while it serves a flow.
struct Lease {
    /// `None` only while this is dropped.
    program: Option<Program>,
    line: CommandLine,
    wants_reuse: bool,
    workers: Arc<Workers>,
}

impl Workers {
    /// A process for one flow.
    pub fn open(
        self: &Arc<Self>,
        source: &Source,
        seed: u32,
        terms: Terms,
    ) -> Result<Box<dyn Channel>, ExecError> {
        let line = match source {
            Source::File(job) => return Ok(Box::new(self.server(job, &terms)?.fork(seed, terms)?)),
            Source::Command(line) => line.clone(),
        };
        let (program, wants_reuse) = match self.take_idle(&line) {
            Some(mut program) => {
                program.terms = terms;
                (Some(program), true)
            }
            None => (Some(Program::start(&line, terms)?), false),
        };
        Ok(Box::new(Lease { program, line, wants_reuse, workers: self.clone() }))
    }

    /// Loads the file, unless that has been done.
    pub fn describe(&self, job: &Job, terms: &Terms) -> Result<Description, ExecError> {
        self.description(job).map_or_else(|| Ok(self.server(job, terms)?.description.clone()), Ok)
    }

    /// `None` if the file has not been loaded.
    pub fn description(&self, job: &Job) -> Option<Description> {
        lock(&self.descriptions).iter().find(|(it, _)| it == job).map(|(_, found)| found.clone())
    }

    fn server(&self, job: &Job, terms: &Terms) -> Result<Arc<ForkServer>, ExecError> {
        // Held while loading, so that cells that start together load a file once.
        let mut servers = lock(&self.servers);
        servers.retain(|server| server.job != *job || server.is_running());
        if let Some(server) = servers.iter().find(|server| server.job == *job) {
            return Ok(server.clone());
        }
        let server = Arc::new(ForkServer::start(job, terms.clone())?);
        if self.description(job).is_none() {
            lock(&self.descriptions).push((job.clone(), server.description.clone()));
        }
        // The newest makes room: cells take agents in turn, so the oldest is needed soonest.
        servers.truncate(MOST_SERVERS - 1);
        servers.push(server.clone());
        Ok(server)
    }

    fn take_idle(&self, line: &CommandLine) -> Option<Program> {
        loop {
            let mut idle = lock(&self.idle);
            let place = idle.iter().rposition(|(it, _)| it == line)?;
            let (_, mut program) = idle.remove(place)?;
            drop(idle);
            if program.is_sound() {
                return Some(program);
            }
        }
    }

    fn put_idle(&self, line: CommandLine, program: Program) {
        let mut idle = lock(&self.idle);
        idle.push_back((line, program));
        let surplus = (idle.len() > MOST_IDLE).then(|| idle.pop_front());
        // It may be slow to leave.
        drop(idle);
        drop(surplus);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.idle).iter_mut().for_each(|(_, program)| program.close_input());
    }
}

impl std::fmt::Debug for Workers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Workers")
    }
}

impl Lease {
    fn program(&mut self) -> &mut Program {
        self.program.as_mut().expect("it is taken only by drop")
    }
}

impl Channel for Lease {
    fn ask(&mut self, request: &Value) -> Result<Value, CellError> {
        let answer = self.program().ask(request)?;
        if let Some(wants) = answer["wants"].as_array() {
            self.wants_reuse = wants.iter().any(|it| it == "reuse");
        }
        Ok(answer)
    }

    fn blame(&mut self, problem: &str) -> CellError {
        self.program().blame(problem)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut program) = self.program.take().filter(|_| self.wants_reuse) else { return };
        let reset = json!({ "protocol": VERSION, "kind": "reset" });
        // Any other answer may come from a program that has forgotten nothing.
        if program.is_sound() && program.ask(&reset).is_ok_and(|answer| answer["reset"] == true) {
            program.save_log();
            self.workers.put_idle(self.line.clone(), program);
        }
    }
}

/// The lists are whole even if a cell panicked while using one.
fn lock<T>(list: &Mutex<T>) -> MutexGuard<'_, T> {
    list.lock().unwrap_or_else(PoisonError::into_inner)
}
