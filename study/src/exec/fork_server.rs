//! A Python process that has loaded a file, and forks a copy of itself for each flow.
//!
//! So the imports are paid for once, and every flow starts from the same state, however many run
//! at once. `server.py` is the other side.

use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde::Deserialize;
use serde_json::json;

use super::program::{ExecError, Life, Program, Speaker, Terms};
use super::source::Job;

macro_rules! module {
    ($name:literal) => {
        ($name, include_str!(concat!("../../../python/linklab/_worker/", $name, ".py")))
    };
}

const BOOT: &str = module!("boot").1;
/// Each imports only those before it.
const MODULES: [(&str, &str); 5] =
    [module!("alphartc"), module!("agents"), module!("onnx"), module!("pipe"), module!("server")];

/// Unless the user sets them. Cells already fill the cores, threads do not survive a fork, and
/// the order of a set must not differ from run to run.
const ENVIRONMENT: [(&str, &str); 5] = [
    ("OMP_NUM_THREADS", "1"),
    ("OPENBLAS_NUM_THREADS", "1"),
    ("MKL_NUM_THREADS", "1"),
    ("ORT_DISABLE_TELEMETRY", "1"),
    ("PYTHONHASHSEED", "0"),
];
/// How long the server may take to kill a copy.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct ForkServer {
    pub job: Job,
    pub description: Description,
    program: Mutex<Program>,
}

/// What the server found in the file.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Description {
    /// The user's modules that it imports, from its own folder on.
    pub files: Vec<String>,
    /// For a model, the shapes of its observation and its first output.
    pub input: Vec<usize>,
    pub output: Vec<usize>,
}

struct Fork {
    /// Shutting it kills the copy, and its wait status comes back.
    life: UnixStream,
    status: Option<ExitStatus>,
    _server: Arc<ForkServer>,
}

impl ForkServer {
    pub fn start(job: &Job, terms: Terms) -> Result<ForkServer, ExecError> {
        let unreadable = |cause| ExecError::Unreadable { path: job.folder.join(&job.file), cause };
        if !std::fs::metadata(&job.path).map_err(unreadable)?.is_file() {
            return Err(unreadable(io::Error::other("it is not a file")));
        }
        let python = interpreter();
        let failed = |cause| ExecError::NoPython { python: python.clone(), cause };
        let (ours, theirs) = UnixStream::pair().map_err(failed)?;
        let mut command = Command::new(&python);
        command.args(["-c", BOOT]).current_dir(job.folder.join(".")).stdin(OwnedFd::from(theirs));
        command.envs(ENVIRONMENT.into_iter().filter(|(name, _)| std::env::var_os(name).is_none()));
        command.env("LAB_WORKER", json!({ "modules": MODULES, "job": job }).to_string());
        let spawned =
            Program::spawn(command, Some(ours.into()), Speaker::Worker, job.label(), terms);
        let mut program = spawned.map_err(failed)?;
        let description = Description::deserialize(program.converse(None)?).unwrap_or_default();
        program.terms.log = None;
        Ok(ForkServer { job: job.clone(), description, program: Mutex::new(program) })
    }

    pub fn is_running(&self) -> bool {
        self.program().is_sound()
    }

    /// A copy that has made its agent, and waits for requests.
    pub fn fork(self: Arc<Self>, seed: u32, terms: Terms) -> Result<Program, ExecError> {
        let command = self.job.label();
        let mut copy = self.copy(terms).map_err(|cause| ExecError::Fork { command, cause })?;
        copy.converse(Some(&json!({ "seed": seed })))?;
        Ok(copy)
    }

    fn copy(self: Arc<Self>, terms: Terms) -> io::Result<Program> {
        let (stdin, stdout, stderr) = (io::pipe()?, io::pipe()?, io::pipe()?);
        let (life, watched) = UnixStream::pair()?;
        life.set_nonblocking(true)?;
        let theirs =
            [stdin.0.as_raw_fd(), stdout.1.as_raw_fd(), stderr.1.as_raw_fd(), watched.as_raw_fd()];
        let printed_on_import = {
            let program = self.program();
            let socket = program.input().ok_or(io::ErrorKind::BrokenPipe)?.as_raw_fd();
            let (byte, rights) = ([IoSlice::new(b"f")], [ControlMessage::ScmRights(&theirs)]);
            sendmsg::<()>(socket, &byte, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
            program.errors.clone()
        };
        let pipes = [stdin.1.into(), stdout.0.into(), stderr.0.into()].map(Some);
        let label = self.job.label();
        let fork = Box::new(Fork { life, status: None, _server: self });
        let mut copy = Program::new(fork, pipes, Speaker::Worker, label, terms)?;
        copy.errors = printed_on_import;
        Ok(copy)
    }

    fn program(&self) -> MutexGuard<'_, Program> {
        self.program.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Life for Fork {
    fn status(&mut self) -> Option<ExitStatus> {
        if self.status.is_none() {
            let mut bytes = [0; 4];
            self.status = match self.life.read(&mut bytes) {
                Ok(4) => Some(i32::from_le_bytes(bytes)),
                // The server is gone, and its keeper kills the copies.
                Ok(_) => Some(libc::SIGKILL),
                Err(_) => None,
            }
            .map(ExitStatus::from_raw);
        }
        self.status
    }

    fn end(&mut self) {
        // If any of these fails, closing the socket kills the copy all the same.
        let _ = self.life.shutdown(Shutdown::Write);
        let _ = self
            .life
            .set_read_timeout(Some(KILL_TIMEOUT))
            .and_then(|()| self.life.set_nonblocking(false));
        self.status();
    }
}

/// It is started in another folder, so a relative path is made absolute.
fn interpreter() -> PathBuf {
    let named = std::env::var_os("LAB_PYTHON").filter(|python| !python.is_empty());
    let python = PathBuf::from(named.unwrap_or("python3".into()));
    let has_folder = python.components().count() > 1;
    std::path::absolute(&python).ok().filter(|_| has_folder).unwrap_or(python)
}
