//! What a run folder keeps of a scenario: its resolved settings and the hashes of its files.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::PathBuf;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Cell, FlowKind, Key, Scenario, ScenarioError};
use crate::results::Manifest;

/// Hashes by name, reading each file once however many traces it holds.
#[derive(Default)]
struct Hashes {
    by_name: BTreeMap<String, String>,
    by_files: HashMap<Vec<PathBuf>, String>,
}

impl Scenario {
    pub(crate) fn manifest(&self) -> Result<Manifest, ScenarioError> {
        let (mut inputs, mut programs) = (Hashes::default(), Hashes::default());
        for index in self.covering_cells() {
            add_files(&self.cell(index)?, &mut inputs, &mut programs)?;
        }
        let system = nix::sys::utsname::uname()
            .map(|names| format!("{} {}", names.sysname().display(), names.release().display()));
        Ok(Manifest {
            format_version: Manifest::FORMAT_VERSION,
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            kernel: system.unwrap_or_default(),
            created: format!("{:.0}", jiff::Timestamp::now()),
            seed: self.cell(0)?.seed.0,
            cells: self.cells(),
            flows: self.flow_names.clone(),
            scenario: self.resolved(),
            inputs: inputs.by_name,
            programs: programs.by_name,
        })
    }

    fn resolved(&self) -> Value {
        let mut tables = json!({});
        for setting in &self.settings {
            let place = match &setting.key {
                Key::Top(key) => &mut tables[key],
                Key::Link(key) => &mut tables["link"][key],
                Key::Flow { name, key } => &mut tables["flow"][name][key],
            };
            *place = setting.value.clone();
        }
        for axis in self.matrix.axes() {
            tables["matrix"][axis[0].key.to_string()] =
                axis.iter().map(|it| it.value.clone()).collect();
        }
        tables
    }
}

fn add_files(cell: &Cell, inputs: &mut Hashes, programs: &mut Hashes) -> Result<(), ScenarioError> {
    cell.trace_files
        .iter()
        .try_for_each(|(name, path)| inputs.add(name, std::slice::from_ref(path)))?;
    for flow in &cell.flows {
        if let FlowKind::Video { playback, .. } = &flow.kind {
            inputs.add(&flow.video_source, &playback.video().provenance().files)?;
        }
    }
    for agent in cell.flows.iter().filter_map(|flow| flow.agent()) {
        let folder = agent.origin.folder();
        if let Some(command) = &agent.command {
            command.words().iter().try_for_each(|word| programs.add(word, &[folder.join(word)]))?;
        } else if let Ok(mut spec) = agent.text.parse::<traces::Spec>()
            && let Ok(Some(weights)) = spec.take::<String>("weights")
        {
            inputs.add(&weights, &[folder.join(&weights)])?;
        }
    }
    Ok(())
}

impl Hashes {
    /// Leaves out what is built in or read from a pipe.
    fn add(&mut self, name: &str, files: &[PathBuf]) -> Result<(), ScenarioError> {
        if !self.by_files.contains_key(files) {
            if files.is_empty() || !files.iter().all(|file| file.is_file()) {
                return Ok(());
            }
            self.by_files.insert(files.to_vec(), sha256(files)?);
        }
        self.by_name.insert(name.to_owned(), self.by_files[files].clone());
        Ok(())
    }
}

/// Of the files one after another.
fn sha256(files: &[PathBuf]) -> Result<String, ScenarioError> {
    let (mut hasher, mut block) = (Sha256::new(), vec![0; 1 << 16]);
    for path in files {
        let failed = |error| ScenarioError::general(format_args!("{}: {error}", path.display()));
        let mut file = std::fs::File::open(path).map_err(failed)?;
        while let length @ 1.. = file.read(&mut block).map_err(failed)? {
            hasher.update(&block[..length]);
        }
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}
