//! The files that a shell writes. None is emptied by a shell that is refused.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use base::file::Guard;
use emulator::kernel::{Lateness, Report, UnorderedDrops};
use emulator::link::{DropCause, LinkStats};
use nix::unistd::{AccessFlags, access};
use serde_json::{Map, Value, json};

use crate::failure::Failure;

const FORMAT_VERSION: u32 = 1;

/// Checks every output, each with the option that names it, and touches none.
pub fn check(
    outputs: &[(&str, Option<&Path>)],
    traces: &[PathBuf],
    command: &Command,
) -> Result<(), Failure> {
    let mut files = Guard::default();
    traces.iter().for_each(|trace| files.reads("a trace", trace));
    // A bare name is looked for on PATH, and not here.
    let program = Some(Path::new(command.get_program())).filter(|it| it.components().count() > 1);
    program.iter().for_each(|program| files.reads("the command", program));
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
            "down": direction(&report.stats.down),
            "up": direction(&report.stats.up),
            "lateness_ms": { "p50": millis(p50), "p99": millis(p99), "max": millis(max) },
            "stall_ms": millis(report.stall),
            "unordered_drops": { "device": device, "socket": socket, "backlog": backlog },
            "kept_up": report.kept_up(),
        });
        writeln!(self.1, "{summary:#}").map_err(|cause| Failure::failed(unwritable(&self.0, cause)))
    }
}

fn direction(stats: &LinkStats) -> Value {
    let by_cause = DropCause::ALL.map(|cause| (cause.name(), stats.dropped_by(cause).packets));
    let drops: Map<_, _> = by_cause
        .into_iter()
        .filter(|(_, packets)| *packets > 0)
        .map(|(name, packets)| (name.to_owned(), packets.into()))
        .collect();
    let waited = |share| millis(stats.queue_delay.quantile(share));
    json!({
        "offered": stats.offered.packets,
        "duplicated": stats.duplicated.packets,
        "delivered": stats.delivered.packets,
        "delivered_bytes": stats.delivered.size.bytes(),
        "dropped": stats.dropped().packets,
        "drops": drops,
        "held": stats.held.packets,
        "marked": stats.marked,
        "queue_delay_ms": { "p50": waited(0.5), "p99": waited(0.99) },
    })
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}

fn unwritable(path: &Path, cause: io::Error) -> String {
    format!("cannot write {}: {cause}", path.display())
}
