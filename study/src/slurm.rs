//! Running a study's shards as a Slurm job array.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use emulator::host::Stop;

use crate::results::{RunFolder, Standing};
use crate::{Event, Sink};

const POLL: Duration = Duration::from_millis(200);
const POLLS_PER_PROGRESS_LINE: u32 = 150;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SlurmError {
    #[error(
        "cannot run sbatch: {0}; --slurm needs a machine that can submit Slurm jobs, and --shard I/N works with any scheduler"
    )]
    Sbatch(io::Error),
    #[error(
        "sbatch refused the job; its reason is above, and --sbatch passes it options such as a partition"
    )]
    Refused,
    #[error("cannot write the job: {0}")]
    Script(io::Error),
    #[error(transparent)]
    Folder(#[from] crate::results::FolderError),
}

/// A job array that runs `lab ARGUMENTS --out FOLDER --shard I/TASKS`.
pub struct JobArray<'a> {
    arguments: &'a [OsString],
    folder: &'a RunFolder,
    tasks: usize,
    options: &'a [String],
    sink: &'a dyn Sink,
}

impl<'a> JobArray<'a> {
    /// `options` are more options for sbatch.
    pub fn new(
        arguments: &'a [OsString],
        folder: &'a RunFolder,
        tasks: usize,
        options: &'a [String],
        sink: &'a dyn Sink,
    ) -> JobArray<'a> {
        JobArray { arguments, folder, tasks, options, sink }
    }

    /// Submits the shards that have cells to run and waits for them. Those whose task was killed
    /// are submitted once more.
    pub fn run(&self, stop: &Stop) -> Result<(), SlurmError> {
        let due =
            self.shards_where(|standing| matches!(standing, None | Some(Standing::Unfinished)))?;
        self.submit_and_wait(&due, stop)?;
        let killed = self.shards_where(|standing| standing.is_none())?;
        if !killed.is_empty() && !stop.is_set() {
            let text = format!("{} of the tasks ended early; submitting them again", killed.len());
            self.sink.event(Event::Warning(&text));
            self.submit_and_wait(&killed, stop)?;
        }
        Ok(())
    }

    fn shards_where(
        &self,
        due: impl Fn(Option<Standing>) -> bool,
    ) -> Result<Vec<usize>, SlurmError> {
        let (rows, cells) = (self.folder.rows()?, self.folder.manifest().cells);
        let has_work = |shard: &usize| {
            (shard - 1..cells).step_by(self.tasks).any(|cell| due(rows.standing(cell)))
        };
        Ok((1..=self.tasks).filter(has_work).collect())
    }

    fn submit_and_wait(&self, shards: &[usize], stop: &Stop) -> Result<(), SlurmError> {
        if shards.is_empty() {
            return Ok(());
        }
        let (mut sbatch, job) = self.submit(shards)?;
        self.sink.event(Event::Step(&format!(
            "Submitted job {job} with {} tasks; their logs are in slurm/ in the run folder",
            shards.len()
        )));
        for poll in 1.. {
            if sbatch.try_wait().map_err(SlurmError::Sbatch)?.is_some() {
                break;
            }
            if stop.is_set() {
                Command::new("scancel").arg(&job).status().map_err(SlurmError::Sbatch)?;
                sbatch.kill().and_then(|()| sbatch.wait()).map_err(SlurmError::Sbatch)?;
                break;
            }
            if poll % POLLS_PER_PROGRESS_LINE == 0 {
                let (rows, cells) = (self.folder.rows()?, self.folder.manifest().cells);
                let done = (0..cells).filter(|cell| rows.standing(*cell).is_some()).count();
                self.sink.event(Event::Step(&format!("{done} of {cells} cells done")));
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// sbatch, which lives until the job ends, and the job's id.
    fn submit(&self, shards: &[usize]) -> Result<(Child, String), SlurmError> {
        let script = self.script().map_err(SlurmError::Script)?;
        let list: Vec<String> = shards.iter().map(usize::to_string).collect();
        let mut sbatch = Command::new("sbatch")
            .args(["--parsable", "--wait", "--job-name=linklab", "--output=/dev/null"])
            .arg(format!("--array={}", list.join(",")))
            .args(self.options)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn()
            .map_err(SlurmError::Sbatch)?;
        // If sbatch has given up already, its silence below says so.
        let _ = sbatch.stdin.take().map(|mut input| input.write_all(&script));
        let answer =
            sbatch.stdout.as_mut().and_then(|output| BufReader::new(output).lines().next()?.ok());
        match answer.as_deref().and_then(|line| line.split(';').next()) {
            Some(job) if !job.is_empty() => Ok((sbatch, job.to_owned())),
            _ => sbatch.wait().map_err(SlurmError::Sbatch).and(Err(SlurmError::Refused)),
        }
    }

    /// Every word is quoted, so nothing of the user's is ever run by the shell.
    fn script(&self) -> io::Result<Vec<u8>> {
        let logs = self.folder.path().join("slurm");
        std::fs::create_dir_all(&logs)?;
        let quoted = |word: &Path| {
            shlex::bytes::try_quote(word.as_os_str().as_bytes())
                .map(|it| it.into_owned())
                .map_err(io::Error::other)
        };
        let mut script = b"#!/bin/sh\nexec".to_vec();
        let lab = crate::invocation::file()?.into_os_string();
        let out =
            OsString::from_vec([b"--out=", self.folder.path().as_os_str().as_bytes()].concat());
        for word in [&lab].into_iter().chain(self.arguments).chain([&out]) {
            script.push(b' ');
            script.extend(quoted(word.as_ref())?);
        }
        write!(script, " --shard \"$SLURM_ARRAY_TASK_ID/{}\" >>", self.tasks)?;
        script.extend(quoted(&logs)?);
        script.extend(b"/\"$SLURM_ARRAY_TASK_ID.log\" 2>&1\n");
        Ok(script)
    }
}
