//! What a run folder keeps of a scenario: its resolved settings and the hashes of its files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::fingerprints::FileError;
use super::{Cell, Key, Scenario, ScenarioError};
use crate::results::Manifest;

/// Files that a flow reads, by their name in the scenario.
pub struct NamedFiles {
    pub name: String,
    pub paths: Vec<PathBuf>,
    pub role: FileRole,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileRole {
    /// Opened once for the whole study, as traces and videos are.
    Shared,
    /// Opened by each cell, as weights are.
    PerCell,
    /// Part of a user's program, which may be mended between runs.
    Program,
}

impl Scenario {
    pub(crate) fn manifest(&self) -> Result<Manifest, ScenarioError> {
        let (mut inputs, mut programs) = (BTreeMap::new(), BTreeMap::new());
        for index in self.covering_cells() {
            for NamedFiles { name, paths, role } in files_of(&self.cell(index)?) {
                let hash = self.inputs.fingerprints.first_hash(&paths);
                let hashes = if role == FileRole::Program { &mut programs } else { &mut inputs };
                hashes.extend(hash.map_err(ScenarioError::general)?.map(|hash| (name, hash)));
            }
        }
        let system = nix::sys::utsname::uname()
            .map(|names| format!("{} {}", names.sysname().display(), names.release().display()));
        Ok(Manifest {
            format_version: Manifest::FORMAT_VERSION,
            name: self.name().to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            kernel: system.unwrap_or_default(),
            created: format!("{:.0}", jiff::Timestamp::now()),
            seed: self.cell(0)?.seed.0,
            cells: self.cells(),
            flows: self.flow_names.clone(),
            scenario: self.resolved(),
            inputs,
            programs,
        })
    }

    /// Every file that the study reads, once its [`manifest`](Self::manifest) has been made.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        self.inputs.fingerprints.files().into_iter().chain(self.source.file()).collect()
    }

    /// Fails if a file that `cell` opens itself is not what was hashed. Otherwise returns the
    /// names of its programs that have changed since then.
    pub(crate) fn changed_programs(&self, cell: &Cell) -> Result<Vec<String>, FileError> {
        let mut changed = Vec::new();
        for files in files_of(cell).filter(|files| files.role != FileRole::Shared) {
            match self.inputs.fingerprints.check(&files.paths) {
                Err(_) if files.role == FileRole::Program => changed.push(files.name),
                checked => drop(checked?),
            }
        }
        Ok(changed)
    }

    fn resolved(&self) -> Value {
        let mut tables = json!({});
        for setting in &self.settings {
            let place = match &setting.key {
                Key::Top(key) => &mut tables[key],
                Key::Link { name: None, key } => &mut tables["link"][key],
                Key::Link { name: Some(name), key } => &mut tables["links"][name][key],
                Key::Flow { name, key } => &mut tables["flow"][name][key],
            };
            *place = setting.value.clone();
        }
        for axis in self.matrix.axes() {
            let (keys, values) = axis.written();
            tables["matrix"][keys] = values;
        }
        tables
    }
}

impl Cell {
    /// The files of its users' programs, by their names in the scenario.
    pub(crate) fn programs(&self) -> impl Iterator<Item = String> {
        files_of(self).filter(|files| files.role == FileRole::Program).map(|files| files.name)
    }
}

fn files_of(cell: &Cell) -> impl Iterator<Item = NamedFiles> {
    let traces = cell.trace_files.iter().map(|(name, path)| NamedFiles {
        name: name.clone(),
        paths: vec![path.clone()],
        role: FileRole::Shared,
    });
    traces.chain(cell.flows.iter().flat_map(|flow| flow.traffic.files()))
}
