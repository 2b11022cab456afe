//! A command's product, written to a file or to standard output, and never over its input.

use std::io::{ErrorKind, Write};
use std::path::Path;

use base::file::{Guard, SameFile};
use base::folder;
use clap::builder::{OsStringValueParser, TypedValueParser};
use learn::training::{CHECKPOINT_FILE, CURVE_FILE, WEIGHTS_FILE};

use crate::failure::Failure;
use crate::terminal;

/// A file is written whole or not at all, since half a trace still reads as a trace. It is
/// compressed if its name ends in `.gz`.
pub fn write(path: Option<&Path>, text: &str) -> Result<(), Failure> {
    let packed = path.filter(|path| is_gzip(path)).map(|_| traces::text::compress(text));
    let bytes = packed.as_deref().unwrap_or(text.as_bytes());
    let Some(path) = path else {
        terminal::write(bytes);
        return Ok(());
    };
    // Devices, pipes and links are written through, not replaced.
    let written = match path.symlink_metadata() {
        Ok(about) if !about.is_file() => std::fs::write(path, bytes),
        _ => base::file::replace(path, |file| file.write_all(bytes)),
    };
    match written {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::failed(format!("cannot write to {}: {cause}", path.display())))
        }
        _ => Ok(()),
    }
}

pub fn is_gzip(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
}

/// For an argument that may name a file and then options, so that the name need not be UTF-8.
pub fn source_parser() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(folder::spelt)
}

/// Notes the file that a trace's or a video's `source` names, or those of the folder that it names.
pub fn reads_source(files: &mut Guard, role: &str, source: &str) {
    let here = Path::new("");
    let Ok(path) = traces::locate(traces::split_options(source, here).0, here) else { return };
    for name in folder::names(&path) {
        files.reads(role, folder::join(&path, &name));
    }
    files.reads(role, path);
}

/// Notes the files that training writes in `folder`.
pub fn writes_training(files: &mut Guard, folder: &Path) -> Result<(), SameFile> {
    [WEIGHTS_FILE, CHECKPOINT_FILE, CURVE_FILE, learn::weights::SEEN_FILE]
        .iter()
        .try_for_each(|name| files.writes(&format!("the {name} of --out"), folder.join(name)))
}
