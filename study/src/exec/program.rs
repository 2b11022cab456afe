//! A process that answers a line with a line, within a time limit.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use emulator::host::Stop;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use serde_json::{Value, json};

use super::keeper;
use super::source::CommandLine;
use crate::agents::{LendTerminal, TerminalLoan};
use crate::protocol::{Channel, shortened};
use crate::run::CellError;

const MAX_ANSWER_BYTES: usize = 1 << 20;
const KEPT_STDERR_BYTES: usize = 64 << 10;
const SHOWN_LINES: usize = 20;
/// How long a program has to leave by itself once its input is closed.
const GRACE: Duration = Duration::from_secs(1);

/// What holds while a program serves one flow.
#[derive(Clone)]
pub struct Terms {
    /// For each answer.
    pub timeout: Duration,
    /// Where the end of its standard error is saved, if it writes any.
    pub log: Option<PathBuf>,
    pub stop: Stop,
    pub terminal: Option<LendTerminal>,
}

#[derive(Debug, thiserror::Error)]
pub enum ExecError {
    #[error("write the command after exec:, with its quotes closed, as in exec:python3 agent.py")]
    Syntax,
    #[error("write the file after the colon, as in python:agent.py or onnx:policy.onnx")]
    NoFileName,
    #[error("{0:?} is a second name or a repeated setting; write python:FILE:NAME,key=value")]
    Repeated(String),
    #[error("cannot read {}: {cause}; a path starts at the scenario's folder", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("cannot start {program:?}: {cause}; it is looked for on PATH and beside the scenario")]
    Start { program: String, cause: io::Error },
    #[error("cannot start {python:?}: {cause}; install Python 3, or set LAB_PYTHON to its path")]
    NoPython { python: PathBuf, cause: io::Error },
    #[error("cannot start a process for `{command}`: {cause}")]
    Fork { command: String, cause: io::Error },
    #[error(
        "cannot start {program:?}: it is not executable; name its interpreter, as in \
         exec:python3 agent.py, or give it a #! line and run chmod +x on it"
    )]
    NotExecutable { program: String },
    #[error("the run was stopped before `{command}` had answered")]
    Stopped { command: String },
    #[error("`{command}` {problem}{stderr}")]
    Misbehaved { command: String, problem: String, stderr: String },
}

/// A running process, and all that it started.
pub(super) trait Life: Send {
    /// `None` while it runs.
    fn status(&mut self) -> Option<ExitStatus>;

    /// Kills it, and waits until it is gone.
    fn end(&mut self);
}

/// Whose code writes the answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Speaker {
    User,
    /// The lab's own Python, which may also send the words that its `pipe.py` lists.
    Worker,
}

pub(super) struct Program {
    life: Box<dyn Life>,
    speaker: Speaker,
    stdin: Option<File>,
    stdout: Option<File>,
    stderr: Option<File>,
    output: Vec<u8>,
    /// The end of its standard error.
    pub errors: Vec<u8>,
    command: String,
    pub terms: Terms,
    has_failed: bool,
}

impl Life for Child {
    fn status(&mut self) -> Option<ExitStatus> {
        self.try_wait().ok().flatten()
    }

    fn end(&mut self) {
        keeper::end(self);
    }
}

impl Program {
    pub fn start(line: &CommandLine, terms: Terms) -> Result<Program, ExecError> {
        let words = &line.words;
        let failed = |cause| ExecError::Start { program: words[0].clone(), cause };
        let folder = std::path::absolute(line.folder.join(".")).map_err(failed)?;
        let beside = folder.join(&words[0]);
        let mut command =
            Command::new(if beside.is_file() { &beside } else { Path::new(&words[0]) });
        command.args(&words[1..]).current_dir(&folder).stdin(Stdio::piped());
        let started = Program::spawn(command, None, Speaker::User, words.join(" "), terms);
        started.map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied if beside.is_file() => {
                ExecError::NotExecutable { program: words[0].clone() }
            }
            _ => failed(cause),
        })
    }

    /// `stdin` is the lab's end of the command's standard input, unless that is piped.
    pub fn spawn(
        mut command: Command,
        stdin: Option<OwnedFd>,
        speaker: Speaker,
        label: String,
        terms: Terms,
    ) -> io::Result<Program> {
        command.env("PYTHONUNBUFFERED", "1").stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = keeper::spawn(&mut command)?;
        let stdin = stdin.or(child.stdin.take().map(Into::into));
        let pipes =
            [stdin, child.stdout.take().map(Into::into), child.stderr.take().map(Into::into)];
        Program::new(Box::new(child), pipes, speaker, label, terms)
    }

    /// `pipes` are the lab's ends of its three standard streams.
    pub fn new(
        life: Box<dyn Life>,
        pipes: [Option<OwnedFd>; 3],
        speaker: Speaker,
        command: String,
        terms: Terms,
    ) -> io::Result<Program> {
        let [stdin, stdout, stderr] = pipes.map(|pipe| pipe.map(File::from));
        let (output, errors, has_failed) = Default::default();
        let program = Program {
            life,
            speaker,
            stdin,
            stdout,
            stderr,
            output,
            errors,
            command,
            terms,
            has_failed,
        };
        for pipe in program.pipes().into_iter().flatten() {
            fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        }
        Ok(program)
    }

    /// Whether it runs, has done nothing wrong, and has said nothing that was not asked for.
    pub fn is_sound(&mut self) -> bool {
        drain(&mut self.stdout, &mut self.output);
        !self.has_failed
            && self.output.is_empty()
            && self.stdout.is_some()
            && self.life.status().is_none()
    }

    pub fn input(&self) -> Option<BorrowedFd<'_>> {
        self.stdin.as_ref().map(AsFd::as_fd)
    }

    /// Sends `request`, if there is one, and reads the answer.
    pub fn converse(&mut self, request: Option<&Value>) -> Result<Value, ExecError> {
        let mut loan: Option<TerminalLoan> = None;
        let mut answer = self.line_for(request, Some(self.terms.timeout))?;
        while let (Speaker::Worker, Some(words)) = (self.speaker, answer.as_array()) {
            match words.iter().filter_map(Value::as_str).collect::<Vec<_>>()[..] {
                ["breakpoint"] => {
                    loan = loan.or_else(|| self.terms.terminal?());
                    let path = loan.as_ref().map(|loan| loan.path.to_string_lossy());
                    let timeout = loan.is_none().then_some(self.terms.timeout);
                    answer = self.line_for(Some(&json!(path)), timeout)?;
                }
                ["failed", problem] => return Err(self.misbehaved(problem)),
                _ => {
                    self.terms.stop.set();
                    return Err(self.stopped());
                }
            }
        }
        Ok(answer)
    }

    fn line_for(
        &mut self,
        request: Option<&Value>,
        timeout: Option<Duration>,
    ) -> Result<Value, ExecError> {
        let mut line = request.map_or(Vec::new(), |it| serde_json::to_vec(it).expect("it is JSON"));
        line.extend(request.map(|_| b'\n'));
        let (mut unsent, began) = (&line[..], Instant::now());
        while !(unsent.is_empty() && self.output.contains(&b'\n')) {
            if self.stdout.is_none() {
                return Err(self.ended());
            }
            if self.output.len() > MAX_ANSWER_BYTES {
                return Err(self.misbehaved("wrote over 1 MiB; an answer is one short line"));
            }
            if self.terms.stop.is_set() {
                return Err(self.stopped());
            }
            if let Some(timeout) = timeout.filter(|timeout| began.elapsed() > *timeout) {
                let advice = match self.speaker {
                    Speaker::User => "flush its output after each line, or raise agent_timeout",
                    Speaker::Worker => "raise agent_timeout if it needs longer",
                };
                return Err(self.misbehaved(format!("did not answer within {timeout:?}; {advice}")));
            }
            self.exchange(&mut unsent);
        }
        let answer = std::mem::take(&mut self.output);
        let parsed = serde_json::from_slice(&answer);
        parsed.or_else(|_| serde_json::from_slice(&with_nulls(&answer))).map_err(|error| {
            let answer = shortened(String::from_utf8_lossy(&answer).trim());
            self.misbehaved(format_args!(
                "answered {answer:?} ({error}); answer each request with one line of JSON, and \
                 print anything else to standard error"
            ))
        })
    }

    /// An error that shows the end of the program's standard error.
    fn misbehaved(&mut self, problem: impl std::fmt::Display) -> ExecError {
        self.has_failed = true;
        drain(&mut self.stderr, &mut self.errors);
        let stderr = match (self.errors.len(), self.speaker) {
            (0, Speaker::User) => "\nIts standard error is empty.".to_owned(),
            (0, Speaker::Worker) => String::new(),
            (_, Speaker::User) => format!("\nIts standard error ends:{}", quoted_end(&self.errors)),
            (_, Speaker::Worker) => format!("\nIts output ends:{}", quoted_end(&self.errors)),
        };
        let (command, problem) = (self.command.clone(), problem.to_string());
        ExecError::Misbehaved { command, problem, stderr }
    }

    fn stopped(&mut self) -> ExecError {
        self.has_failed = true;
        ExecError::Stopped { command: self.command.clone() }
    }

    fn ended(&mut self) -> ExecError {
        self.wait_for_exit();
        match self.life.status() {
            Some(status) => self.misbehaved(format_args!("ended without answering ({status})")),
            None => self.misbehaved("closed its output without answering"),
        }
    }

    fn pipes(&self) -> [Option<BorrowedFd<'_>>; 3] {
        [&self.stdin, &self.stdout, &self.stderr].map(|pipe| pipe.as_ref().map(AsFd::as_fd))
    }

    /// Writes what can be written, waits briefly for any pipe, and reads what has come.
    fn exchange(&mut self, unsent: &mut &[u8]) {
        match self.stdin.as_mut().filter(|_| !unsent.is_empty()).map(|stdin| stdin.write(unsent)) {
            Some(Ok(written)) => *unsent = &unsent[written..],
            Some(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => self.stdin = None,
            _ => {}
        }
        let [stdin, stdout, stderr] = self.pipes();
        let writing =
            stdin.filter(|_| !unsent.is_empty()).map(|fd| PollFd::new(fd, PollFlags::POLLOUT));
        let reading =
            [stdout, stderr].into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let mut waits: Vec<_> = reading.chain(writing).collect();
        let millis: u8 = if waits.is_empty() { 1 } else { 50 };
        // An interrupted wait is only a short one.
        let _ = poll(&mut waits, millis);
        drain(&mut self.stdout, &mut self.output);
        drain(&mut self.stderr, &mut self.errors);
        self.errors.drain(..self.errors.len().saturating_sub(KEPT_STDERR_BYTES));
    }

    /// Lets it begin to leave.
    pub fn close_input(&mut self) {
        self.stdin = None;
    }

    fn wait_for_exit(&mut self) {
        self.close_input();
        let deadline = Instant::now() + GRACE;
        while Instant::now() < deadline && self.life.status().is_none() {
            self.exchange(&mut &[][..]);
            self.output.clear();
        }
    }

    /// Saves and forgets what it has written to standard error.
    pub fn save_log(&mut self) {
        drain(&mut self.stderr, &mut self.errors);
        let errors = std::mem::take(&mut self.errors);
        if let Some(log) = self.terms.log.take().filter(|_| !errors.is_empty()) {
            // A full disk is reported by the results that are written next.
            let _ = crate::results::write_new(&log, &errors);
        }
    }
}

impl Channel for Program {
    fn ask(&mut self, request: &Value) -> Result<Value, CellError> {
        Ok(self.converse(Some(request))?)
    }

    fn blame(&mut self, problem: &str) -> CellError {
        self.misbehaved(problem).into()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.wait_for_exit();
        self.life.end();
        self.save_log();
    }
}

/// `json` with null for the `NaN` and `Infinity` that Python writes, which are not JSON.
fn with_nulls(mut json: &[u8]) -> Vec<u8> {
    let (mut mended, mut is_quoted) = (Vec::new(), false);
    while let Some(byte) = json.first() {
        let words = ["NaN", "Infinity", "-Infinity"].into_iter();
        if let Some(rest) =
            words.filter(|_| !is_quoted).find_map(|it| json.strip_prefix(it.as_bytes()))
        {
            mended.extend(b"null");
            json = rest;
            continue;
        }
        is_quoted ^= *byte == b'"';
        let (kept, rest) = json.split_at(if *byte == b'\\' { json.len().min(2) } else { 1 });
        mended.extend(kept);
        json = rest;
    }
    mended
}

/// The last lines of `output`, each after a newline.
pub fn quoted_end(output: &[u8]) -> String {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_that_json_lacks_become_null_but_not_within_text() {
        let mended =
            with_nulls(br#"{"a\"NaN": [NaN, -Infinity, -1], "b": "Infinity\\", "c": Infinity}"#);
        assert_eq!(mended, br#"{"a\"NaN": [null, null, -1], "b": "Infinity\\", "c": null}"#);
    }
}
