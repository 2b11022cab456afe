//! A command's product, written to a file or to standard output.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use crate::failure::Failure;
use crate::results::replace_file;

/// A file is written whole or not at all, since half a trace still reads as a trace.
pub fn write(path: Option<&Path>, text: &str) -> Result<(), Failure> {
    let written = match path {
        None => io::stdout().write_all(text.as_bytes()),
        // Devices, pipes and links are written through, not replaced.
        Some(path) if path.symlink_metadata().is_ok_and(|about| !about.is_file()) => {
            std::fs::write(path, text)
        }
        Some(path) => return Ok(replace_file(path, |file| file.write_all(text.as_bytes()))?),
    };
    match written {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            let place = path.map_or("standard output".into(), Path::to_string_lossy);
            Err(Failure::failed(format!("cannot write to {place}: {cause}")))
        }
        _ => Ok(()),
    }
}
