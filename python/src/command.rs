//! The `lab` command.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use pyo3::prelude::*;

/// Runs `lab` as the executable `script`, and returns its exit status.
#[pyfunction]
pub fn main(py: Python<'_>, script: PathBuf, arguments: Vec<OsString>) -> u8 {
    study::invocation::set_script(script, arguments);
    let status = py.detach(|| linklab::main_with(study::Agents::default()));
    // An `ExitCode` can be compared, but not read.
    (0..=u8::MAX).find(|number| ExitCode::from(*number) == status).unwrap_or(1)
}
