//! Remembers files that are dear or impossible to read twice: large ones, those of many traces,
//! and pipes.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use super::Problem;
use crate::formats::{self, Document, Options};
use crate::text;

const LARGE_BYTES: usize = 1_000_000;
const REMEMBERED_FILES: usize = 8;

/// A device, and a number on it.
type Inode = (u64, u64);
/// A file, its size and its time of change.
type Identity = (Inode, u64, i64, i64);

static DOCUMENTS: Mutex<VecDeque<(Identity, Options, Arc<Document>)>> = Mutex::new(VecDeque::new());
static PIPES: Mutex<Vec<(Inode, Arc<String>)>> = Mutex::new(Vec::new());

pub(super) fn document(path: &Path, options: &Options) -> Result<Arc<Document>, Problem> {
    let parse = |text: &str| {
        let parsed = formats::read(text, options).map(Arc::new);
        parsed.map_err(|error| Problem::Parse { path: path.to_owned(), error })
    };
    let Ok(file) = path.metadata() else { return parse(&text::read(path)?) };
    let inode = (file.dev(), file.ino());
    if !file.is_file() {
        return parse(&pipe_text(path, inode)?);
    }
    let identity = (inode, file.len(), file.ctime(), file.ctime_nsec());
    // Held while parsing, so that threads that want the same file wait for one reading.
    let mut documents = DOCUMENTS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((.., known)) = documents.iter().find(|(i, o, _)| *i == identity && o == options) {
        return Ok(known.clone());
    }
    let text = text::read(path)?;
    let document = parse(&text)?;
    if document.traces.len() > 1 || text.len() > LARGE_BYTES {
        documents.push_front((identity, options.clone(), document.clone()));
        documents.truncate(REMEMBERED_FILES);
    }
    Ok(document)
}

fn pipe_text(path: &Path, identity: Inode) -> Result<Arc<String>, Problem> {
    let mut pipes = PIPES.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, text)) = pipes.iter().find(|(known, _)| *known == identity) {
        return Ok(text.clone());
    }
    let text = Arc::new(text::read(path)?);
    pipes.push((identity, text.clone()));
    Ok(text)
}
