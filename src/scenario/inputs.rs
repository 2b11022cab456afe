//! The traces and videos that cells share, each opened once, and the hashes of their files.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use player::video::{self, Video, VideoError};
use sha2::{Digest, Sha256};
use traces::{Bitrate, Capacity, OpenError, Opened, Seed};

/// The traces kept open hold about this many steps at most, so memory stays flat.
const KEPT_STEPS: usize = 20_000_000;
const KEPT_TRACES: usize = 5000;
/// How deep a video's folder is followed when hashing it.
const VIDEO_FOLDER_DEPTH: usize = 3;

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

/// SHA-256 of a file, or of a folder's files one after another in name order.
pub fn hash(path: &Path) -> io::Result<String> {
    let mut hasher = Sha256::new();
    add_to_hash(&mut hasher, path, VIDEO_FOLDER_DEPTH)?;
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn add_to_hash(hasher: &mut Sha256, path: &Path, depth: usize) -> io::Result<()> {
    if path.is_file() {
        let (mut file, mut block) = (std::fs::File::open(path)?, vec![0; 1 << 16]);
        while let length @ 1.. = file.read(&mut block)? {
            hasher.update(&block[..length]);
        }
    } else if path.is_dir() && depth > 0 && !holds_runs(path) {
        let entries = std::fs::read_dir(path)?.map(|entry| Ok(entry?.path()));
        let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
        entries.sort();
        entries.iter().try_for_each(|entry| add_to_hash(hasher, entry, depth - 1))?;
    }
    Ok(())
}

/// Results may be kept beside a video, and are no part of it.
fn holds_runs(folder: &Path) -> bool {
    folder.join("run.json").exists()
}

/// A cache is whole even if a cell panicked while using it.
fn lock<T>(cache: &Mutex<T>) -> MutexGuard<'_, T> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}
