//! A command's product, written to a file or to standard output.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use crate::failure::Failure;
use crate::results::replace_file;

/// A file is written whole or not at all, since half a trace still reads as a trace. It is
/// compressed if its name ends in `.gz`.
pub fn write(path: Option<&Path>, text: &str) -> Result<(), Failure> {
    let packed = path.filter(|path| is_gzip(path)).map(|_| traces::text::compress(text));
    let bytes = packed.as_deref().unwrap_or(text.as_bytes());
    let written = match path {
        None => io::stdout().write_all(bytes),
        // Devices, pipes and links are written through, not replaced.
        Some(path) if path.symlink_metadata().is_ok_and(|about| !about.is_file()) => {
            std::fs::write(path, bytes)
        }
        Some(path) => return Ok(replace_file(path, |file| file.write_all(bytes))?),
    };
    match written {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            let place = path.map_or("standard output".into(), Path::to_string_lossy);
            Err(Failure::failed(format!("cannot write to {place}: {cause}")))
        }
        _ => Ok(()),
    }
}

pub fn is_gzip(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
}
