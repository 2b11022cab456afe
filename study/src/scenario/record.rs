//! What a run folder keeps of a scenario: its resolved settings and the hashes of its files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::fingerprints::FileError;
use super::{Cell, Key, Scenario, ScenarioError};
use crate::results::{Manifest, Row};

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
            for NamedFiles { name, paths, role } in self.cell(index)?.files() {
                let hash = self.inputs.fingerprints.first_hash(&paths);
                let hashes = if role == FileRole::Program { &mut programs } else { &mut inputs };
                hashes.extend(hash.map_err(ScenarioError::general)?.map(|hash| (name, hash)));
            }
        }
        let (seed, flows) = (self.cell(0)?.seed.0, self.flow_names.clone());
        let begun = Manifest::begun(self.name(), seed, flows, self.resolved());
        Ok(Manifest { cells: self.cells(), inputs, programs, ..begun })
    }

    /// Every file that the study reads, once its [`manifest`](Self::manifest) has been made.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        self.inputs.fingerprints.files().into_iter().chain(self.source.file()).collect()
    }

    /// Fails if a file that `cell` opens itself is not what was hashed. Otherwise returns the
    /// names of its programs that have changed since then.
    pub(crate) fn changed_programs(&self, cell: &Cell) -> Result<Vec<String>, FileError> {
        let mut changed = Vec::new();
        for files in cell.files().filter(|files| files.role != FileRole::Shared) {
            match self.inputs.fingerprints.check(&files.paths) {
                Err(_) if files.role == FileRole::Program => changed.push(files.name),
                checked => drop(checked?),
            }
        }
        Ok(changed)
    }

    /// The fields that say which cell a row is of.
    pub(crate) fn placement(&self, index: usize) -> Row {
        let mut row = Row::default();
        row.set("cell", self.values(index));
        row.set("cell_index", index);
        if let Some(repeat) = self.repeat_of(index) {
            row.set("repeat", repeat);
        }
        row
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
        for expected in &self.expected {
            tables["expect"][&expected.key] = expected.value.clone();
        }
        if !self.labels.is_empty() {
            tables["labels"] = self.labels.clone().into();
        }
        tables
    }
}

impl Cell {
    /// The files that it reads.
    pub(crate) fn files(&self) -> impl Iterator<Item = NamedFiles> {
        let traces = self.trace_files.iter().map(|(name, path)| NamedFiles {
            name: name.clone(),
            paths: vec![path.clone()],
            role: FileRole::Shared,
        });
        traces.chain(self.flows.iter().flat_map(|flow| flow.traffic.files()))
    }
}
