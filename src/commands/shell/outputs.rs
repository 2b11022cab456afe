//! The files that a shell writes.

use std::path::{Path, PathBuf};

use base::file::Guard;

use crate::failure::Failure;

/// Checks every output before any is emptied. Each comes with the option that names it.
pub fn check(outputs: &[(&str, Option<&Path>)], traces: &[PathBuf]) -> Result<(), Failure> {
    let mut files = Guard::default();
    traces.iter().for_each(|trace| files.reads("a trace", trace));
    for &(option, path) in outputs {
        let Some(path) = path else { continue };
        files.writes(option, path)?;
    }
    Ok(())
}
