//! The traces and videos that cells share, each opened once.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use player::video::{self, Video, VideoError};
use traces::{Bitrate, Capacity, OpenError, Opened, Seed};

/// The traces kept open hold about this many steps at most, so memory stays flat.
const KEPT_STEPS: usize = 20_000_000;
const KEPT_TRACES: usize = 5000;

#[derive(Default)]
pub struct Inputs {
    traces: Mutex<TraceCache>,
    videos: Mutex<HashMap<(PathBuf, String, String), Video>>,
}

#[derive(Default)]
struct TraceCache {
    opened: HashMap<(PathBuf, String, u64), Arc<Opened>>,
    steps: usize,
}

impl Inputs {
    pub fn trace(&self, source: &str, folder: &Path, seed: Seed) -> Result<Arc<Opened>, OpenError> {
        let follows_seed = source.to_lowercase().replace(' ', "").contains("seed=scenario");
        let key = (folder.to_owned(), source.to_owned(), if follows_seed { seed.0 } else { 0 });
        // Held while opening, so that cells that start together read a large file once.
        let mut cache = lock(&self.traces);
        if let Some(opened) = cache.opened.get(&key) {
            return Ok(opened.clone());
        }
        let opened = Arc::new(traces::open_seeded(source, folder, seed)?);
        if cache.steps > KEPT_STEPS || cache.opened.len() > KEPT_TRACES {
            *cache = TraceCache::default();
        }
        cache.steps += match &opened.trace.capacity {
            Capacity::Rates(rates) => rates.schedule().values().len(),
            Capacity::Opportunities(opportunities) => opportunities.millis().len() / 4,
        };
        cache.opened.insert(key, opened.clone());
        Ok(opened)
    }

    pub fn video(
        &self,
        source: &str,
        folder: &Path,
        ladder: Option<&[Bitrate]>,
    ) -> Result<Video, VideoError> {
        let key = (folder.to_owned(), source.to_owned(), format!("{ladder:?}"));
        let mut videos = lock(&self.videos);
        if let Some(video) = videos.get(&key) {
            return Ok(video.clone());
        }
        let video = video::open(source, folder, ladder)?;
        videos.insert(key, video.clone());
        Ok(video)
    }
}

/// A cache is whole even if a cell panicked while using it.
fn lock<T>(cache: &Mutex<T>) -> MutexGuard<'_, T> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}
