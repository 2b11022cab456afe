//! What a study's files held when it began, and whether they still do.

use std::collections::HashMap;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use sha2::{Digest, Sha256};

/// Each set of files is hashed when first seen, and again only if it has been touched since.
#[derive(Default)]
pub struct Fingerprints(Mutex<HashMap<Vec<PathBuf>, Fingerprint>>);

struct Fingerprint {
    first_hash: String,
    /// As of the last look.
    stamps: Vec<Stamp>,
    has_changed: bool,
}

/// A file's number, size and time of change.
type Stamp = (u64, u64, i64, i64);

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(
        "{} has changed since the run began; put it back, or run the study again", .0.display()
    )]
    Changed(PathBuf),
    #[error("{}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
}

impl Fingerprints {
    /// The SHA-256 of `files`, one after another, or an error if it is no longer what it first was.
    /// `None` for what is built in or read from a pipe.
    pub fn check(&self, files: &[PathBuf]) -> Result<Option<String>, FileError> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps: Option<Vec<Stamp>> = files.iter().map(|file| stamp(file)).collect();
        let Some(print) = known.get_mut(files) else {
            let Some(stamps) = stamps.filter(|stamps| !stamps.is_empty()) else { return Ok(None) };
            let first_hash = sha256(files)?;
            let print = Fingerprint { first_hash: first_hash.clone(), stamps, has_changed: false };
            known.insert(files.to_vec(), print);
            return Ok(Some(first_hash));
        };
        let stamps = stamps.unwrap_or_default();
        if stamps != print.stamps {
            print.has_changed = stamps.is_empty() || sha256(files)? != print.first_hash;
            print.stamps = stamps;
        }
        match print.has_changed {
            true => Err(FileError::Changed(files[0].clone())),
            false => Ok(Some(print.first_hash.clone())),
        }
    }

    /// The hash that `files` had when first seen.
    pub fn first_hash(&self, files: &[PathBuf]) -> Result<Option<String>, FileError> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let hash = known.get(files).map(|print| print.first_hash.clone());
        drop(known);
        if hash.is_some() { Ok(hash) } else { self.check(files) }
    }

    /// Every file seen so far.
    pub fn files(&self) -> Vec<PathBuf> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).keys().flatten().cloned().collect()
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = path.metadata().ok().filter(|file| file.is_file())?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

fn sha256(files: &[PathBuf]) -> Result<String, FileError> {
    let (mut hasher, mut block) = (Sha256::new(), vec![0; 1 << 16]);
    for path in files {
        let failed = |cause| FileError::Unreadable { path: path.clone(), cause };
        let mut file = std::fs::File::open(path).map_err(failed)?;
        while let length @ 1.. = file.read(&mut block).map_err(failed)? {
            hasher.update(&block[..length]);
        }
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}
