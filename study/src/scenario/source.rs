//! Where a scenario's text comes from: a file, or the binary.

use std::path::{Path, PathBuf};

use base::DataSize;
use base::spec::UnknownName;

use super::ScenarioError;

/// The shipped scenarios, as (name, text).
pub const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/scenarios.rs"));

/// Far more than a hand-written or generated scenario needs.
const MAX_SIZE: DataSize = DataSize::from_bytes(10_000_000);

#[derive(Debug, Clone)]
pub struct Source {
    /// What errors call it.
    pub label: String,
    /// A short name for titles and run folders.
    pub name: String,
    /// Where its relative paths start.
    pub folder: PathBuf,
    pub text: String,
}

impl Source {
    /// Opens a file, or failing that the shipped scenario of that name, as `5g` or
    /// `scenarios/5g.toml`.
    pub fn open(given: &Path) -> Result<Source, ScenarioError> {
        let label = base::folder::spelt(given);
        if given.exists() && !given.is_dir() {
            return Ok(Source {
                name: given.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
                folder: given.parent().unwrap_or(Path::new("")).to_owned(),
                text: base::text::read_up_to(given, MAX_SIZE).map_err(ScenarioError::general)?,
                label,
            });
        }
        let name =
            label.strip_prefix("scenarios/").map_or(&*label, |rest| rest.trim_end_matches(".toml"));
        match BUILT_IN.iter().find(|(shipped, _)| shipped.eq_ignore_ascii_case(name)) {
            Some((name, text)) => Ok(Source::from_text(name, text)),
            None => {
                let names = BUILT_IN.iter().map(|(name, _)| name);
                let unknown = UnknownName::new("built-in scenario", name, names);
                Err(ScenarioError::general(format!(
                    "there is no file {label}, and it is an {unknown}"
                )))
            }
        }
    }

    /// The file that it was read from, if it was.
    pub(super) fn file(&self) -> Option<PathBuf> {
        Some(base::folder::join(Path::new(""), &self.label)).filter(|path| path.is_file())
    }

    /// A scenario held in memory, whose paths start at the current folder.
    pub fn from_text(name: &str, text: &str) -> Source {
        Source {
            label: name.to_owned(),
            name: name.replace('/', "-"),
            folder: PathBuf::new(),
            text: text.to_owned(),
        }
    }
}
