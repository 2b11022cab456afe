//! A scenario as `linklab._scenario` hands it over.

use std::path::PathBuf;

use pyo3::prelude::*;
use study::scenario::{Engine, Scenario, Source};
use study::{Agents, Failure};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct ScenarioArgument {
    /// A file or a built-in scenario, unless there is a `text`, which this then names.
    name: PathBuf,
    text: Option<String>,
    /// As `--set` takes them.
    pub overrides: Vec<String>,
}

impl ScenarioArgument {
    pub fn source(&self) -> Result<Source, Failure> {
        Ok(match &self.text {
            Some(text) => Source::from_text(&self.name.to_string_lossy(), text),
            None => Source::open(&self.name)?,
        })
    }

    pub fn load(&self, engine: Option<Engine>) -> Result<Scenario, Failure> {
        Ok(Scenario::load(self.source()?, &self.overrides, engine)?)
    }
}

/// Whether a list is one value of the dotted `key`, and not several to try.
#[pyfunction]
pub fn takes_a_list(key: &str) -> bool {
    study::scenario::takes_a_list(key)
}

/// The names of the bitrate agents and the controllers that ship.
#[pyfunction]
pub fn built_in_agents() -> Vec<&'static str> {
    let agents = Agents::default();
    agents.abr_listing().chain(agents.controller_listing()).map(|(name, _)| name).collect()
}
