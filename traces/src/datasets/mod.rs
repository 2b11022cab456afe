//! Public sets of traces and videos, and where they are kept once fetched.

mod catalogue;
mod fetch;

use std::path::{Component, Path, PathBuf};

pub use catalogue::{DATASETS, Dataset};
pub use fetch::{FetchError, Origin};

use crate::Bitrate;
use crate::spec::{UnknownName, choose};

#[derive(Debug, thiserror::Error)]
pub enum DatasetError {
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error("the data set is not on this machine yet; run `lab trace fetch {0}`")]
    NotFetched(&'static str),
    #[error("a path in a data set cannot lead out of it; remove the \"..\"")]
    Outside,
    #[error("there is no folder to keep data sets in; set XDG_CACHE_HOME or HOME")]
    NoCache,
}

pub fn find(name: &str) -> Result<&'static Dataset, DatasetError> {
    let choices: Vec<_> = DATASETS.iter().map(|set| (set.name, set)).collect();
    Ok(*choose("data set", name, &choices)?)
}

/// The place of `norway/test` or `norway/test/norway_bus_1` in the user's cache.
pub fn locate(part: &str) -> Result<PathBuf, DatasetError> {
    let (name, inner) = part.split_once('/').unwrap_or((part, ""));
    let set = find(name)?;
    if !Path::new(inner).components().all(|part| matches!(part, Component::Normal(_))) {
        return Err(DatasetError::Outside);
    }
    let folder = set.folder()?;
    if !folder.is_dir() {
        return Err(DatasetError::NotFetched(set.name));
    }
    Ok(if inner.is_empty() { folder } else { folder.join(inner) })
}

/// The unit of the rates in `part`, where its set is known to have one that its files do not state.
pub(crate) fn rate_unit(part: &str) -> Option<Bitrate> {
    let name = part.split('/').next()?;
    choose("data set", name, catalogue::RATE_UNITS).ok().copied()
}

impl Dataset {
    /// Where the set is kept. The folder exists only once all of it is there.
    pub fn folder(&self) -> Result<PathBuf, DatasetError> {
        let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let cache = named.filter(|path| path.is_absolute());
        let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
        Ok(cache.ok_or(DatasetError::NoCache)?.join("linklab/datasets").join(self.name))
    }
}
