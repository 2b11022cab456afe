//! What a run folder keeps of a scenario: its resolved settings and the hashes of its files.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Cell, Key, Scenario, ScenarioError, inputs};
use crate::results::Manifest;

/// Hashes by name, reading each file once however many traces it holds.
#[derive(Default)]
struct Hashes {
    by_name: BTreeMap<String, String>,
    by_path: HashMap<PathBuf, String>,
}

impl Scenario {
    pub(crate) fn manifest(&self) -> Result<Manifest, ScenarioError> {
        let (mut inputs, mut programs) = (Hashes::default(), Hashes::default());
        for index in self.covering_cells() {
            add_files(&self.cell(index)?, &mut inputs, &mut programs)?;
        }
        let videos = self.settings.iter().chain(self.matrix.axes().iter().flatten());
        for video in videos.filter(|setting| setting.key.names_a_video()) {
            let (name, folder) = (video.text(), video.origin.folder());
            inputs.add(&name, &folder.join(traces::split_options(&name, folder).0))?;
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
    cell.trace_files.iter().try_for_each(|(name, path)| inputs.add(name, path))?;
    for agent in cell.flows.iter().filter_map(|flow| flow.agent()) {
        let folder = agent.origin.folder();
        if let Some(command) = &agent.command {
            let files = command.words().iter().filter(|word| folder.join(word).is_file());
            files.into_iter().try_for_each(|word| programs.add(word, &folder.join(word)))?;
        } else if let Ok(mut spec) = agent.text.parse::<traces::Spec>()
            && let Ok(Some(weights)) = spec.take::<String>("weights")
        {
            inputs.add(&weights, &folder.join(&weights))?;
        }
    }
    Ok(())
}

impl Hashes {
    /// Leaves out what is built in or read from a pipe.
    fn add(&mut self, name: &str, path: &Path) -> Result<(), ScenarioError> {
        if !(path.is_file() || path.is_dir()) {
            return Ok(());
        }
        if !self.by_path.contains_key(path) {
            let failed =
                |error| ScenarioError::general(format_args!("{}: {error}", path.display()));
            self.by_path.insert(path.to_owned(), inputs::hash(path).map_err(failed)?);
        }
        self.by_name.insert(name.to_owned(), self.by_path[path].clone());
        Ok(())
    }
}
