//! What has changed since a run folder was begun, without making it another study.

use std::collections::BTreeSet;

use crate::results::Manifest;
use crate::scenario::Cell;

pub struct Changes {
    programs: BTreeSet<String>,
    is_other_version: bool,
}

impl Changes {
    pub fn between(stored: &Manifest, current: &Manifest) -> Changes {
        let differs = |(name, hash): &(&String, &String)| {
            stored.programs.get(*name).is_some_and(|old| old != *hash)
        };
        Changes {
            programs: current
                .programs
                .iter()
                .filter(differs)
                .map(|(name, _)| name.clone())
                .collect(),
            is_other_version: stored.version != current.version,
        }
    }

    pub fn all_warnings(&self) -> Vec<String> {
        self.about(self.programs.iter().cloned().collect())
    }

    /// Those that bear on `cell`, whose `edited` programs have changed during this very run.
    pub fn warnings(&self, cell: &Cell, edited: &[String]) -> Vec<String> {
        self.about(
            cell.programs()
                .filter(|it| self.programs.contains(it) || edited.contains(it))
                .collect(),
        )
    }

    fn about(&self, programs: BTreeSet<String>) -> Vec<String> {
        let changed =
            programs.into_iter().chain(self.is_other_version.then(|| "LinkLab".to_owned()));
        let warning = |what| {
            format!(
                "{what} has changed since this run began, and the cells already done are kept; use a new --out to redo them"
            )
        };
        changed.map(warning).collect()
    }
}
