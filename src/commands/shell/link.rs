//! A shell's link, from its settings.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use emulator::link::{LinkSettings, PathConfig, SettingError};
use traces::Seed;

use crate::terminal;

pub struct Link {
    pub path: PathConfig,
    /// The files that its traces came from.
    pub files: Vec<PathBuf>,
    /// Nothing if it has only constant rates.
    pub shortest_trace: Option<Duration>,
}

impl Link {
    /// Prints the warnings about the link and its traces.
    pub fn build(settings: &LinkSettings, seed: Seed) -> Result<Link, SettingError> {
        let (mut files, mut periods, mut told) = (Vec::new(), Vec::new(), HashSet::new());
        let open = |source: &str| {
            traces::open_seeded(source, Path::new(""), seed).map(|opened| {
                // Both directions often play one file.
                let is_new = |warning: &&String| told.insert((*warning).clone());
                opened.warnings.iter().filter(is_new).for_each(terminal::warn);
                files.extend(opened.file);
                periods.push(opened.trace.capacity.period());
                opened.trace
            })
        };
        let (path, warnings) = settings.build(open)?;
        warnings.iter().for_each(terminal::warn);
        Ok(Link { path, files, shortest_trace: periods.into_iter().min() })
    }
}
