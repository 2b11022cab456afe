//! The traces and videos that cells share, each opened once and hashed as it was opened.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use base::{Bitrate, Seed};
use emulator::link::LinkSettings;
use learn::weights::SeenTraces;
use player::video::{self, Video, VideoError};
use traces::{OpenError, Opened, Purpose};

use super::fingerprints::{FileError, Fingerprints};
use super::trace_cache::TraceCache;
use crate::exec::Workers;

#[derive(Default)]
pub struct Inputs {
    traces: Mutex<TraceCache>,
    videos: Mutex<HashMap<(PathBuf, String, String), Video>>,
    seen_traces: Mutex<HashMap<PathBuf, Arc<SeenTraces>>>,
    pub fingerprints: Fingerprints,
    pub workers: Arc<Workers>,
}

#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error(transparent)]
    Trace(#[from] OpenError),
    #[error(transparent)]
    Video(#[from] VideoError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(
        "cannot keep the study's traces in a temporary file: {0}; set TMPDIR to a folder with room"
    )]
    Spill(#[from] io::Error),
}

impl Inputs {
    pub fn trace(
        &self,
        purpose: Purpose,
        source: &str,
        folder: &Path,
        seed: Seed,
    ) -> Result<Arc<Opened>, InputError> {
        let follows_seed = source.to_lowercase().replace(' ', "").contains("seed=scenario");
        let key =
            (folder.to_owned(), source.to_owned(), if follows_seed { seed.0 } else { 0 }, purpose);
        // Held while opening, so that cells that start together read a large file once.
        let mut cache = lock(&self.traces);
        if let Some(opened) = cache.get(&key)? {
            return Ok(opened);
        }
        // Looked at before and after, so that the hash is of what was parsed.
        let file = traces::locate(traces::split_options(source, folder).0, folder).ok();
        self.fingerprints.check(file.as_slice())?;
        let opened = traces::open_for(purpose, source, folder, seed)?;
        self.fingerprints.check(opened.file.as_slice())?;
        Ok(cache.insert(key, opened)?)
    }

    /// The single traces of `source`, as [`traces::expand`] finds them. Only parsing a file tells
    /// whether it holds one, so each is opened as the link's `key` will open it, and kept.
    pub fn expand(&self, key: &str, source: &str, folder: &Path) -> Vec<String> {
        let is_single = |source: &str| {
            let mut link = LinkSettings::default();
            let open = |source: &str, purpose| {
                self.trace(purpose, source, folder, Seed(1)).map(|it| it.trace.clone())
            };
            link.set(key, source).and_then(|()| link.build_without_queues(open)).is_ok()
        };
        let singles = |file: String| match is_single(&file) {
            true => vec![file],
            false => traces::expand(&file, folder),
        };
        traces::files_of(source, folder).into_iter().flat_map(singles).collect()
    }

    /// Whether the traces are too many to stay in memory together.
    pub fn has_spilled(&self) -> bool {
        lock(&self.traces).has_spilled()
    }

    /// What the model in `weights` was trained on.
    pub fn seen_traces(&self, weights: PathBuf) -> Arc<SeenTraces> {
        let mut known = lock(&self.seen_traces);
        known.entry(weights).or_insert_with_key(|file| Arc::new(SeenTraces::of(file))).clone()
    }

    /// From now on `source` names `video`, which is in no file.
    pub fn provide_video(&self, source: &str, video: Video) {
        let key = (PathBuf::new(), source.to_owned(), format!("{:?}", None::<&[Bitrate]>));
        lock(&self.videos).insert(key, video);
    }

    pub fn video(
        &self,
        source: &str,
        folder: &Path,
        ladder: Option<&[Bitrate]>,
    ) -> Result<Video, InputError> {
        let key = (folder.to_owned(), source.to_owned(), format!("{ladder:?}"));
        let mut videos = lock(&self.videos);
        if let Some(video) = videos.get(&key) {
            return Ok(video.clone());
        }
        let video = video::open(source, folder, ladder)?;
        self.fingerprints.check(&video.provenance().files)?;
        videos.insert(key, video.clone());
        Ok(video)
    }
}

/// A cache is whole even if a cell panicked while using it.
fn lock<T>(cache: &Mutex<T>) -> MutexGuard<'_, T> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}
