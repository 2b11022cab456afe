//! A child process that answers a line with a line, within a time limit.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use emulator::host::Stop;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::keeper;

const MAX_ANSWER_BYTES: usize = 1 << 20;
const KEPT_STDERR_BYTES: usize = 64 << 10;
const SHOWN_LINES: usize = 20;
const SHOWN_CHARS: usize = 300;
/// How long a program has to leave by itself once its input is closed.
const GRACE: Duration = Duration::from_secs(1);

/// What follows `exec:`, split into words as a shell would but with nothing expanded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommandLine(Vec<String>);

/// How to start a program.
pub struct Launch<'a> {
    pub command: &'a CommandLine,
    pub folder: &'a Path,
    /// For each answer.
    pub timeout: Duration,
    /// Where the end of its standard error is saved, if it writes any.
    pub log: Option<PathBuf>,
    pub stop: Stop,
}

#[derive(Debug, thiserror::Error)]
pub enum ExecError {
    #[error("write the command after exec:, with its quotes closed, as in exec:python3 agent.py")]
    Syntax,
    #[error("cannot start {program:?}: {cause}; it is looked for on PATH and beside the scenario")]
    Start { program: String, cause: io::Error },
    #[error(
        "cannot start {program:?}: it is not executable; name its interpreter, as in \
         exec:python3 agent.py, or give it a #! line and run chmod +x on it"
    )]
    NotExecutable { program: String },
    #[error("the run was stopped before `{command}` had answered")]
    Stopped { command: String },
    #[error("`{command}` {problem}\n{stderr}")]
    Misbehaved { command: String, problem: String, stderr: String },
}

pub(super) struct Program {
    child: Child,
    stdin: Option<ChildStdin>,
    stdout: Option<ChildStdout>,
    stderr: Option<ChildStderr>,
    output: Vec<u8>,
    errors: Vec<u8>,
    command: String,
    timeout: Duration,
    log: Option<PathBuf>,
    stop: Stop,
}

impl CommandLine {
    /// The command in an agent's text, if that starts with `exec:`.
    pub fn of(agent: &str) -> Result<Option<CommandLine>, ExecError> {
        let (name, line) = agent.split_once(':').unwrap_or((agent, ""));
        if !name.trim().eq_ignore_ascii_case("exec") {
            return Ok(None);
        }
        let words = shlex::split(line).filter(|words| !words.is_empty());
        words.map(|words| Some(CommandLine(words))).ok_or(ExecError::Syntax)
    }

    pub fn words(&self) -> &[String] {
        &self.0
    }
}

impl Program {
    pub fn start(launch: Launch) -> Result<Program, ExecError> {
        let words = launch.command.words();
        let failed = |cause| ExecError::Start { program: words[0].clone(), cause };
        let folder = std::path::absolute(launch.folder.join(".")).map_err(failed)?;
        let beside = folder.join(&words[0]);
        let mut command =
            Command::new(if beside.is_file() { &beside } else { Path::new(&words[0]) });
        command.args(&words[1..]).current_dir(&folder).env("PYTHONUNBUFFERED", "1");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = keeper::spawn(&mut command).map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied if beside.is_file() => {
                ExecError::NotExecutable { program: words[0].clone() }
            }
            _ => failed(cause),
        })?;
        let program = Program {
            stdin: child.stdin.take(),
            stdout: child.stdout.take(),
            stderr: child.stderr.take(),
            child,
            output: Vec::new(),
            errors: Vec::new(),
            command: words.join(" "),
            timeout: launch.timeout,
            log: launch.log,
            stop: launch.stop,
        };
        for pipe in program.pipes().into_iter().flatten() {
            fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
                .map_err(|errno| failed(errno.into()))?;
        }
        Ok(program)
    }

    /// Sends `request` and reads the answer. `example` is what a good one looks like.
    pub fn ask<T: DeserializeOwned>(
        &mut self,
        request: &Value,
        example: &str,
    ) -> Result<T, ExecError> {
        let line = format!("{request}\n");
        let mut unsent = line.as_bytes();
        let deadline = Instant::now() + self.timeout;
        while !(unsent.is_empty() && self.output.contains(&b'\n')) {
            if self.stdout.is_none() {
                return Err(self.ended());
            }
            if self.output.len() > MAX_ANSWER_BYTES {
                return Err(self.misbehaved("wrote over 1 MiB; an answer is one short line"));
            }
            if self.stop.is_set() {
                return Err(ExecError::Stopped { command: self.command.clone() });
            }
            if Instant::now() > deadline {
                return Err(self.misbehaved(format!(
                    "did not answer within {:?}; flush its output after each line, or raise agent_timeout",
                    self.timeout
                )));
            }
            self.exchange(&mut unsent);
        }
        let answer = std::mem::take(&mut self.output);
        serde_json::from_slice(&answer).map_err(|error| {
            let answer = shortened(String::from_utf8_lossy(&answer).trim());
            self.misbehaved(format_args!(
                "answered {answer:?} ({}); answer each request with one line like {example}, \
                 and print anything else to standard error",
                shortened(&error.to_string())
            ))
        })
    }

    /// An error that shows the end of the program's standard error.
    pub fn misbehaved(&mut self, problem: impl std::fmt::Display) -> ExecError {
        drain(&mut self.stderr, &mut self.errors);
        let stderr = match self.errors.len() {
            0 => "Its standard error is empty.".to_owned(),
            _ => format!("Its standard error ends:{}", quoted_end(&self.errors)),
        };
        ExecError::Misbehaved {
            command: self.command.clone(),
            problem: problem.to_string(),
            stderr,
        }
    }

    fn ended(&mut self) -> ExecError {
        self.wait_for_exit();
        match self.child.try_wait() {
            Ok(Some(status)) => self.misbehaved(format_args!("ended without answering ({status})")),
            _ => self.misbehaved("closed its output without answering"),
        }
    }

    fn pipes(&self) -> [Option<BorrowedFd<'_>>; 3] {
        [
            self.stdin.as_ref().map(AsFd::as_fd),
            self.stdout.as_ref().map(AsFd::as_fd),
            self.stderr.as_ref().map(AsFd::as_fd),
        ]
    }

    /// Waits briefly for any pipe, then moves what can be moved.
    fn exchange(&mut self, unsent: &mut &[u8]) {
        let [stdin, stdout, stderr] = self.pipes();
        let writing =
            stdin.filter(|_| !unsent.is_empty()).map(|fd| PollFd::new(fd, PollFlags::POLLOUT));
        let reading =
            [stdout, stderr].into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let mut waits: Vec<_> = reading.chain(writing).collect();
        let millis: u8 = if waits.is_empty() { 1 } else { 50 };
        // An interrupted wait is only a short one.
        let _ = poll(&mut waits, millis);
        match self.stdin.as_mut().filter(|_| !unsent.is_empty()).map(|stdin| stdin.write(unsent)) {
            Some(Ok(written)) => *unsent = &unsent[written..],
            Some(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => self.stdin = None,
            _ => {}
        }
        drain(&mut self.stdout, &mut self.output);
        drain(&mut self.stderr, &mut self.errors);
        self.errors.drain(..self.errors.len().saturating_sub(KEPT_STDERR_BYTES));
    }

    fn wait_for_exit(&mut self) {
        self.stdin = None;
        let deadline = Instant::now() + GRACE;
        while Instant::now() < deadline && matches!(self.child.try_wait(), Ok(None)) {
            self.exchange(&mut &[][..]);
            self.output.clear();
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.wait_for_exit();
        keeper::end(&mut self.child);
        drain(&mut self.stderr, &mut self.errors);
        if let Some(log) = self.log.as_ref().filter(|_| !self.errors.is_empty()) {
            // A full disk is reported by the results that are written next.
            let _ = crate::results::write_new(log, &self.errors);
        }
    }
}

/// The last lines of `output`, each after a newline.
pub(super) fn quoted_end(output: &[u8]) -> String {
    let text = String::from_utf8_lossy(output);
    let lines: Vec<_> = text.lines().collect();
    let last = lines[lines.len().saturating_sub(SHOWN_LINES)..].iter();
    last.map(|line| format!("\n  | {}", shortened(line))).collect()
}

/// Reads what is there, up to a pipe's worth, and forgets a pipe that has closed.
pub(super) fn drain(pipe: &mut Option<impl Read>, into: &mut Vec<u8>) {
    const PIPE_BYTES: usize = 64 << 10;
    let read = pipe.as_mut().map(|pipe| pipe.take(PIPE_BYTES as u64).read_to_end(into));
    if let Some(Ok(..PIPE_BYTES)) = read {
        *pipe = None;
    }
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
