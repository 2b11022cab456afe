//! `run.json`: what a run folder was made from.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::layout::INCIDENTAL;
use super::{FolderError, replace_file};

pub const FILE: &str = "run.json";
/// The most cells of one run, since each has an entry in memory.
pub const MAX_CELLS: usize = 5_000_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub format_version: u32,
    pub name: String,
    /// LinkLab's version.
    pub version: String,
    /// The operating system's name and release.
    pub kernel: String,
    pub created: String,
    /// The first cell's seed; each row has its own.
    pub seed: u64,
    pub cells: usize,
    pub flows: Vec<String>,
    /// The scenario after overrides, with its matrix written out.
    pub scenario: Value,
    /// SHA-256 of each trace, video and weights file, by its name in the scenario.
    pub inputs: BTreeMap<String, String>,
    /// SHA-256 of each file that an `exec:` agent names, as it was when the run began.
    pub programs: BTreeMap<String, String>,
}

impl Manifest {
    pub const FORMAT_VERSION: u32 = 1;

    /// That of a run of one cell that begins now, with no files yet.
    pub(crate) fn begun(name: &str, seed: u64, flows: Vec<String>, scenario: Value) -> Manifest {
        let system = nix::sys::utsname::uname()
            .map(|names| format!("{} {}", names.sysname().display(), names.release().display()));
        Manifest {
            format_version: Manifest::FORMAT_VERSION,
            name: name.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            kernel: system.unwrap_or_default(),
            created: format!("{:.0}", jiff::Timestamp::now()),
            seed,
            cells: 1,
            flows,
            scenario,
            inputs: BTreeMap::new(),
            programs: BTreeMap::new(),
        }
    }

    pub fn read(folder: &Path) -> Result<Manifest, FolderError> {
        #[derive(Deserialize)]
        struct Version {
            format_version: u32,
        }
        let path = folder.join(FILE);
        if !path.is_file() {
            return Err(FolderError::NotARun(folder.to_owned()));
        }
        let text = std::fs::read(&path).map_err(FolderError::at(&path))?;
        let damaged = |cause| FolderError::Damaged { path: path.clone(), cause };
        let found = serde_json::from_slice::<Version>(&text).map_err(damaged)?.format_version;
        if found > Manifest::FORMAT_VERSION {
            return Err(FolderError::TooNew { path, found });
        }
        serde_json::from_slice(&text).map_err(damaged)
    }

    pub(crate) fn write(&self, folder: &Path) -> Result<(), FolderError> {
        replace_file(&folder.join(FILE), |file| Ok(serde_json::to_writer_pretty(file, self)?))
    }

    /// Fails unless the rows of `stored`, found in `folder`, belong to the same study.
    pub(crate) fn check_same_study(
        &self,
        stored: &Manifest,
        folder: &Path,
    ) -> Result<(), FolderError> {
        match self.difference_in_results(stored) {
            Some(difference) => Err(FolderError::Different { path: folder.to_owned(), difference }),
            None => Ok(()),
        }
    }

    /// Why the rows of `other` cannot stand beside this one's: a [`difference`](Self::difference),
    /// or an edited program.
    pub fn difference_in_results(&self, other: &Manifest) -> Option<String> {
        let mut programs = self.programs.iter();
        let edited =
            programs.find(|(name, hash)| other.programs.get(*name).is_some_and(|it| it != *hash));
        self.difference(other).or_else(|| edited.map(|(name, _)| format!("{name} has changed")))
    }

    /// What gives `stored` other cells or inputs. Programs may differ, and what bears on no figure.
    pub fn difference(&self, stored: &Manifest) -> Option<String> {
        let order = |manifest: &Manifest| -> Vec<String> {
            let axes = manifest.scenario["matrix"].as_object().into_iter().flatten();
            axes.map(|(key, _)| key).chain(&manifest.flows).cloned().collect()
        };
        let changed =
            self.inputs.iter().find(|(name, hash)| stored.inputs.get(*name) != Some(hash));
        let [ours, theirs] = [self, stored].map(|manifest| {
            let mut scenario = manifest.scenario.as_object().cloned().unwrap_or_default();
            scenario.retain(|key, _| !INCIDENTAL.contains(&key.as_str()));
            Value::Object(scenario)
        });
        first_difference(&ours, &theirs)
            .map(|key| format!("{} differs", key.join(".")))
            .or_else(|| changed.map(|(name, _)| format!("{name} has changed")))
            .or_else(|| (order(self) != order(stored)).then(|| "its order differs".to_owned()))
    }
}

/// The path to a key at which two documents differ.
fn first_difference<'a>(ours: &'a Value, theirs: &'a Value) -> Option<Vec<&'a str>> {
    match (ours, theirs) {
        (Value::Object(a), Value::Object(b)) => a.keys().chain(b.keys()).find_map(|key| {
            let rest = first_difference(&ours[key], &theirs[key])?;
            Some([vec![key.as_str()], rest].concat())
        }),
        _ => (ours != theirs).then(Vec::new),
    }
}
