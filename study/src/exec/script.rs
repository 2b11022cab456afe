//! A user's shell command, run in a namespace with its output kept.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, OnceLock};
use std::thread::{Builder, JoinHandle};

use emulator::host::Stop;
use emulator::kernel::{Namespace, pass_on_network_rights};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::keeper::{self, Orphans};
use super::program::{drain, quoted_end};

/// Each of a process's outputs, as fields and as people name it.
pub const STREAMS: [(&str, &str); 2] = [("stdout", "output"), ("stderr", "standard error")];

const MAX_OUTPUT_MIB: usize = 16;
const TAIL_BYTES: usize = 8 << 10;
/// Waits for a line, and then becomes the shell of the command in `$0`.
const HOLD: &str = r#"read -r LAB_GO && exec /bin/sh -c -- "$0" </dev/null"#;
/// The word after one of these names a file that is written, and not read.
const BEFORE_OUTPUTS: [&str; 7] = ["-o", "-O", "-w", "--output", "--logfile", "of", "tee"];

/// A command for `sh -c`, and the folder that it runs in.
#[derive(Debug, Clone)]
pub struct Script {
    pub text: String,
    pub folder: PathBuf,
}

/// A running script. Dropping it ends all that it started.
pub struct Process {
    keeper: Child,
    ended: Stop,
    /// Why its output is no longer read.
    trouble: Arc<OnceLock<String>>,
    reader: Option<JoinHandle<[Output; 2]>>,
    /// Once it has ended.
    outputs: Vec<Output>,
}

struct Output {
    pipe: Option<File>,
    /// The file is made by the first byte, so that a silent program leaves none.
    path: Option<PathBuf>,
    file: Option<File>,
    length: usize,
    tail: Vec<u8>,
}

impl Script {
    /// The words that name a file which it may read, and those files.
    pub fn files(&self) -> impl Iterator<Item = (String, PathBuf)> {
        let is_live = |path: &Path| ["/proc", "/sys", "/dev"].iter().any(|it| path.starts_with(it));
        let words = inputs_among(&self.text).into_iter();
        let files = words.map(|word| (word.clone(), self.folder.join(word)));
        files.filter(move |(_, path)| path.is_file() && !is_live(path))
    }

    /// Its process, which waits for [`Process::start`]: forking the lab would hold up a running
    /// cell. `files` take its outputs, in the order of [`STREAMS`].
    pub fn prepare(
        &self,
        namespace: &Namespace,
        variables: Vec<(&str, OsString)>,
        orphans: Orphans,
        files: [Option<PathBuf>; 2],
    ) -> io::Result<Process> {
        let [stdout, stderr] = files.map(Output::new);
        let ((stdout, to_stdout), (stderr, to_stderr)) = (stdout?, stderr?);
        let mut command = Command::new("/bin/sh");
        command.args(["-c", HOLD, &self.text]).current_dir(self.folder.join("."));
        command.envs(variables).env("PYTHONUNBUFFERED", "1");
        command.stdin(Stdio::piped()).stdout(to_stdout).stderr(to_stderr);
        pass_on_network_rights(keeper::guard(&mut command, orphans));
        let mut process = Process {
            keeper: namespace.spawn(command)?,
            ended: Stop::default(),
            trouble: Arc::default(),
            reader: None,
            outputs: Vec::new(),
        };
        let (keeper, ended) = (Pid::from_raw(process.keeper.id() as i32), process.ended.clone());
        Builder::new().name("program-end".to_owned()).spawn(move || {
            let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
            while waitid(Id::Pid(keeper), peek) == Err(Errno::EINTR) {}
            ended.set();
        })?;
        let (ended, trouble) = (process.ended.clone(), process.trouble.clone());
        let read = move || read_all([stdout, stderr], &ended, &trouble);
        process.reader = Some(Builder::new().name("program-output".to_owned()).spawn(read)?);
        Ok(process)
    }
}

impl Process {
    pub fn start(&mut self) {
        // If it is gone already, its status says why.
        let _ = self.keeper.stdin.take().map(|mut hold| hold.write_all(b"\n"));
    }

    /// Set once it and all that it started are gone.
    pub fn ended(&self) -> &Stop {
        &self.ended
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.keeper.try_wait().ok().flatten()
    }

    /// What went wrong with its output, as in "wrote over 16 MiB".
    pub fn trouble(&self) -> Option<&str> {
        self.trouble.get().map(String::as_str)
    }

    pub fn ask_to_end(&mut self) {
        keeper::ask_to_end(&mut self.keeper);
    }

    /// Kills what is left of it, and reads its output to the end.
    pub fn end(&mut self) {
        keeper::end(&mut self.keeper);
        self.outputs.extend(self.reader.take().and_then(|it| it.join().ok()).into_iter().flatten());
    }

    /// After [`end`](Self::end), the files that hold its outputs.
    pub fn files(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let kept = STREAMS.iter().zip(&self.outputs).filter(|(_, it)| it.file.is_some());
        kept.filter_map(|((stream, _), output)| Some((*stream, output.path.as_deref()?)))
    }

    /// After [`end`](Self::end), the last lines of each output that has any.
    pub fn last_lines(&self) -> impl Iterator<Item = (&'static str, String)> {
        let written = STREAMS.iter().zip(&self.outputs).filter(|(_, it)| it.length > 0);
        written.map(|((_, name), output)| (*name, quoted_end(&output.tail)))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}

impl Output {
    /// With the pipe's other end.
    fn new(path: Option<PathBuf>) -> io::Result<(Output, io::PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // An earlier attempt may have left one.
        let _ = path.as_ref().map(fs::remove_file);
        let pipe = Some(OwnedFd::from(reader).into());
        Ok((Output { pipe, path, file: None, length: 0, tail: Vec::new() }, writer))
    }

    /// Keeps what the pipe has now, and returns whether it had any.
    fn read(&mut self, name: &str) -> Result<bool, String> {
        let mut fresh = Vec::new();
        drain(&mut self.pipe, &mut fresh);
        self.length += fresh.len();
        self.tail.extend_from_slice(&fresh);
        self.tail.drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        if self.length > MAX_OUTPUT_MIB << 20 {
            return Err(format!(
                "wrote over {MAX_OUTPUT_MIB} MiB to its {name}; make it quieter, or send that to /dev/null"
            ));
        }
        let Some(path) = self.path.as_ref().filter(|_| !fresh.is_empty()) else {
            return Ok(!fresh.is_empty());
        };
        let failed = |cause| format!("has output that cannot be kept: {}: {cause}", path.display());
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::create(path).map_err(failed)?),
        };
        file.write_all(&fresh).map_err(failed).map(|()| true)
    }
}

/// The end of the pipes is no sign that the program has ended: it may have handed them on.
fn read_all(mut outputs: [Output; 2], ended: &Stop, trouble: &OnceLock<String>) -> [Output; 2] {
    const POLL_MILLIS: u8 = 20;
    while outputs.iter().any(|it| it.pipe.is_some()) && trouble.get().is_none() {
        let (had_ended, mut had_more) = (ended.is_set(), false);
        let pipes = outputs.iter().flat_map(|it| &it.pipe).map(AsFd::as_fd);
        let mut waits: Vec<_> = pipes.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        // An interrupted wait is only a short one.
        let _ = poll(&mut waits, POLL_MILLIS);
        for (output, (_, name)) in outputs.iter_mut().zip(STREAMS) {
            match output.read(name) {
                Ok(more) => had_more |= more,
                Err(problem) => drop(trouble.set(problem)),
            }
        }
        if had_ended && !had_more {
            break;
        }
    }
    outputs
}

/// Every word and part of a word that could name an input, without knowing the shell's grammar.
fn inputs_among(command: &str) -> Vec<String> {
    let unquoted = || command.split_whitespace().map(str::to_owned).collect();
    let (mut inputs, mut is_output) = (Vec::new(), false);
    for word in shlex::split(command).unwrap_or_else(unquoted) {
        let is_separator = |c: char| c.is_whitespace() || ";|&()<>=`'\"".contains(c);
        // A name may have spaces in it, and a word may be a command of its own.
        inputs.extend((!is_output && word.contains(is_separator)).then(|| word.clone()));
        for part in word.split_inclusive(is_separator) {
            let name = part.trim_end_matches(is_separator);
            if !name.is_empty() {
                inputs.extend((!is_output).then(|| name.to_owned()));
                is_output = BEFORE_OUTPUTS.contains(&name);
            }
            is_output |= part.ends_with('>');
        }
    }
    inputs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commands_files_are_those_it_may_read() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["a.py", "b", "c", "d e", "out"] {
            fs::write(folder.path().join(name), "").unwrap();
        }
        for (text, files) in [
            ("python3 a.py; ./b|cat <c", &["a.py", "./b", "c"][..]),
            ("run --config=b 'd e' missing", &["b", "d e"]),
            ("sh -c 'a.py >out' 2>&1 && b", &["a.py", "b"]),
            ("a.py >> out; curl -o out b | tee out", &["a.py", "b"]),
            ("cat /proc/net/dev . a.py # it's", &["a.py"]),
        ] {
            let script = Script { text: text.to_owned(), folder: folder.path().to_owned() };
            assert_eq!(script.files().map(|(word, _)| word).collect::<Vec<_>>(), files, "{text}");
        }
    }
}
