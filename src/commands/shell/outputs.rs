//! The files that a shell writes. None is emptied by a shell that is refused.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use base::file::Guard;
use emulator::kernel::{Lateness, Report, UnorderedDrops};
use nix::unistd::{AccessFlags, access};
use serde_json::json;
use study::control::counters;
use study::results::shown_path;
use study::shell::{Ending, ShellRun};

use crate::failure::Failure;
use crate::terminal;

const FORMAT_VERSION: u32 = 1;

/// The files that a shell reads.
pub fn inputs(traces: &[PathBuf], command: &Command) -> Guard {
    let mut files = Guard::default();
    traces.iter().for_each(|trace| files.reads("a trace", trace));
    // A bare name is looked for on PATH, and not here.
    let program = Some(Path::new(command.get_program())).filter(|it| it.components().count() > 1);
    program.iter().for_each(|program| files.reads("the command", program));
    files
}

/// Checks every output against `files`, each with the option that names it, and touches none.
pub fn check(outputs: &[(&str, Option<&Path>)], mut files: Guard) -> Result<(), Failure> {
    for &(option, path) in outputs {
        let Some(path) = path else { continue };
        files.writes(option, path)?;
        check_writable(path).map_err(|cause| Failure::bad_input(unwritable(path, cause)))?;
    }
    Ok(())
}

fn check_writable(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    let folder = Path::new(".").join(path).with_file_name(".");
    Ok(access(if path.exists() { path } else { &folder }, AccessFlags::W_OK)?)
}

/// Writes the run folder and its report. Standard output is the command's.
pub fn conclude(run: ShellRun, ending: &Ending) -> Result<(), Failure> {
    let folder = run.finish(ending)?;
    let page = study::report::Report::of(&folder)?.write()?;
    terminal::notify(format_args!("Report: {}", shown_path(&page).display()));
    Ok(())
}

/// The JSON summary of a shell.
pub struct StatsFile(PathBuf, File);

impl StatsFile {
    /// Empties the file now, so that an earlier shell's figures are never taken for this one's.
    pub fn create(path: PathBuf) -> Result<StatsFile, Failure> {
        let file =
            File::create(&path).map_err(|cause| Failure::bad_input(unwritable(&path, cause)))?;
        Ok(StatsFile(path, file))
    }

    pub fn write(mut self, report: &Report) -> Result<(), Failure> {
        let Lateness { p50, p99, max } = report.lateness;
        let UnorderedDrops { device, socket, backlog } = report.unordered_drops;
        let summary = json!({
            "format_version": FORMAT_VERSION,
            "down": counters(&report.stats.down),
            "up": counters(&report.stats.up),
            "lateness_ms": { "p50": millis(p50), "p99": millis(p99), "max": millis(max) },
            "stall_ms": millis(report.stall),
            "unordered_drops": { "device": device, "socket": socket, "backlog": backlog },
            "kept_up": report.kept_up(),
        });
        writeln!(self.1, "{summary:#}").map_err(|cause| Failure::failed(unwritable(&self.0, cause)))
    }
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}

fn unwritable(path: &Path, cause: io::Error) -> String {
    format!("cannot write {}: {cause}", path.display())
}
