//! Hands records from the thread that moves packets to one that writes a file.

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::CaptureError;
use crate::link::lock;

/// How long records are gathered, and so how far the file may be behind.
const GATHERING: Duration = Duration::from_millis(50);
/// This many records are written without waiting for more.
const BATCH: usize = 4096;
/// With this many unwritten, packets wait for the disk: nothing is left out of a file.
const BACKLOG_LIMIT: usize = 65_536;

pub type Out = BufWriter<File>;

pub trait Format: Send + 'static {
    type Record: Send;

    /// Writes and flushes.
    fn write(&mut self, records: &[Self::Record]) -> io::Result<()>;
}

pub struct Spool<R>(Arc<Shared<R>>);

/// The thread that writes a file. Dropping it completes the file too, but hides any error.
pub struct Writer {
    path: PathBuf,
    close: Box<dyn Fn() + Send>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

struct Shared<R> {
    backlog: Mutex<Backlog<R>>,
    changed: Condvar,
}

struct Backlog<R> {
    records: Vec<R>,
    is_open: bool,
}

pub fn open<F: Format>(
    path: &Path,
    begin: impl FnOnce(Out) -> io::Result<F>,
) -> Result<(Spool<F::Record>, Writer), CaptureError> {
    let failed = |cause| CaptureError { path: path.to_owned(), cause };
    let out = BufWriter::with_capacity(1 << 16, File::create(path).map_err(failed)?);
    let format = begin(out).map_err(failed)?;
    let backlog = Mutex::new(Backlog { records: Vec::new(), is_open: true });
    let spool = Spool(Arc::new(Shared { backlog, changed: Condvar::new() }));
    let (writing, closing) = (spool.clone(), spool.clone());
    let write = move || {
        let result = writing.write_until_closed(format);
        writing.close();
        result
    };
    let thread = thread::Builder::new().name("capture".into()).spawn(write).map_err(failed)?;
    let close = Box::new(move || closing.close());
    Ok((spool, Writer { path: path.to_owned(), close, thread: Some(thread) }))
}

impl<R> Spool<R> {
    pub fn push(&self, record: R) {
        let is_full =
            |backlog: &mut Backlog<R>| backlog.is_open && backlog.records.len() >= BACKLOG_LIMIT;
        let waited = self.0.changed.wait_while(lock(&self.0.backlog), is_full);
        let mut backlog = waited.unwrap_or_else(PoisonError::into_inner);
        if backlog.is_open {
            backlog.records.push(record);
            if matches!(backlog.records.len(), 1 | BATCH) {
                self.0.changed.notify_all();
            }
        }
    }

    fn close(&self) {
        lock(&self.0.backlog).is_open = false;
        self.0.changed.notify_all();
    }

    fn write_until_closed(&self, mut format: impl Format<Record = R>) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            format.write(&batch)?;
            batch.clear();
            self.next_batch(&mut batch);
            if batch.is_empty() {
                return Ok(());
            }
        }
    }

    /// Leaves `batch` empty only when nothing more will come.
    fn next_batch(&self, batch: &mut Vec<R>) {
        let Shared { backlog, changed } = &*self.0;
        let below = |count| {
            move |backlog: &mut Backlog<R>| backlog.is_open && backlog.records.len() < count
        };
        let begun =
            changed.wait_while(lock(backlog), below(1)).unwrap_or_else(PoisonError::into_inner);
        let gathered = changed.wait_timeout_while(begun, GATHERING, below(BATCH));
        let (mut backlog, _) = gathered.unwrap_or_else(PoisonError::into_inner);
        std::mem::swap(&mut backlog.records, batch);
        changed.notify_all();
    }
}

impl<R> Clone for Spool<R> {
    fn clone(&self) -> Self {
        Spool(self.0.clone())
    }
}

impl Writer {
    pub fn finish(mut self) -> Result<(), CaptureError> {
        self.join().map_err(|cause| CaptureError { path: self.path.clone(), cause })
    }

    fn join(&mut self) -> io::Result<()> {
        (self.close)();
        let ended = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.unwrap_or_else(|_| Err(io::Error::other("its writer panicked")))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
