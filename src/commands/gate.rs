//! What `lab run` and `lab merge` do for a pipeline: verdicts, JUnit XML and the exit status.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use study::gate::Gate;
use study::results::{RunFolder, Shard};

use crate::failure::{Failure, Outcome, UNMET};
use crate::terminal;

#[derive(clap::Args)]
pub struct GateArgs {
    /// Write each cell and expectation as a test, in JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Exit with status 3 if the machine did not keep up in some cell
    #[arg(long)]
    fail_on_flagged: bool,
}

impl GateArgs {
    /// The file that it will write, with its option, unless that is sure to fail.
    pub fn output(&self) -> Result<Option<(&'static str, PathBuf)>, Failure> {
        let Some(path) = &self.junit else { return Ok(None) };
        let is_blocked = path.ancestors().skip(1).any(|it| it.exists() && !it.is_dir());
        if path.is_dir() || is_blocked || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "--junit: {path} cannot be a file; name one, such as junit.xml"
            )));
        }
        Ok(Some(("--junit", path.clone())))
    }

    /// Judges the folder, or one shard's cells in it. With `json`, standard output is taken.
    pub fn judge(&self, folder: &RunFolder, shard: Option<Shard>, json: bool) -> Outcome {
        let mut gate = Gate::of(folder)?;
        if self.fail_on_flagged {
            gate = gate.failing_on_flagged();
        }
        if let Some(shard) = shard {
            gate = gate.within(shard);
        }
        let verdicts = gate.judge()?;
        match verdicts.text() {
            Some(text) if json => terminal::notify(text),
            Some(text) => terminal::print(format_args!("\n{text}")),
            None => {}
        }
        if let Some(path) = &self.junit {
            write(path, &gate.junit()?).map_err(|cause| {
                Failure::failed(format!("--junit: {}: {cause}", path.display()))
            })?;
        }
        Ok(match (verdicts.failed_cells(), verdicts.passed()) {
            (1.., _) => ExitCode::FAILURE,
            (0, false) => ExitCode::from(UNMET),
            (0, true) => ExitCode::SUCCESS,
        })
    }
}

/// A link, a pipe or a device is written through, not replaced.
fn write(path: &Path, xml: &str) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|about| !about.is_file()) {
        return std::fs::write(path, xml);
    }
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    base::file::replace(path, |file| file.write_all(xml.as_bytes()))
}
