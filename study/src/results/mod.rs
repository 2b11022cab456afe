//! The run folder: what was run, a row for each flow of each cell, and each flow's series.
//!
//! Rows are appended to a journal as cells finish. When a run starts and when it ends, the journals
//! are merged into one `results.jsonl` in cell order, so a run can be killed at any moment.

mod folder;
mod journal;
mod layout;
mod manifest;
mod revision;
mod row;
mod table;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use folder::{Recorder, write_new};
pub use folder::{RunFolder, Shard};
pub(crate) use journal::CHANGED;
pub use journal::{Rows, Standing};
pub(crate) use layout::Layout;
pub(crate) use manifest::MAX_CELLS;
pub use manifest::Manifest;
pub(crate) use revision::{Revision, SetAside, Successor};
pub use row::Row;
pub(crate) use row::value_text;
pub(crate) use table::{csv_text, series_csv, series_csv_or_header};

use crate::failure::Failure;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("{}: {cause}{}", path.display(), advice(cause))]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is not a run folder: it has no run.json", .0.display())]
    NotARun(PathBuf),
    #[error("{} is damaged: {cause}; run again with a new --out", path.display())]
    Damaged { path: PathBuf, cause: serde_json::Error },
    #[error("{} has format version {found}, from a newer LinkLab; upgrade to open it", path.display())]
    TooNew { path: PathBuf, found: u32 },
    #[error("{} holds a different scenario ({difference}); choose another --out", path.display())]
    Different { path: PathBuf, difference: String },
    #[error("{} is not from a run and would be overwritten; choose another --out", .0.display())]
    Occupied(PathBuf),
    #[error("another run is writing to {}; wait for it, or choose another --out", .0.display())]
    Busy(PathBuf),
}

impl FolderError {
    /// For `map_err`: names the file that an I/O error is about.
    pub fn at(path: &Path) -> impl Fn(io::Error) -> FolderError {
        move |cause| FolderError::Io { path: path.to_owned(), cause }
    }
}

impl From<FolderError> for Failure {
    fn from(error: FolderError) -> Failure {
        match error {
            FolderError::Io { .. } | FolderError::Busy(_) => Failure::failed(error),
            _ => Failure::bad_input(error),
        }
    }
}

fn advice(cause: &io::Error) -> &'static str {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            "; free some space, then run the same command with the same --out to resume"
        }
        _ => "",
    }
}

/// Writes a file whole or not at all, and names it in any error.
pub(crate) fn replace_file(
    path: &Path,
    write: impl FnOnce(&mut io::BufWriter<std::fs::File>) -> io::Result<()>,
) -> Result<(), FolderError> {
    base::file::replace(path, write).map_err(FolderError::at(path))
}

/// A path as short as it can be from the current folder.
pub fn shown_path(path: &Path) -> &Path {
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok());
    relative.filter(|path| !path.as_os_str().is_empty()).unwrap_or(path)
}
