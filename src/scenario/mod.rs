//! From a scenario's text to its cells.
//!
//! The text becomes settings that remember their lines. The matrix picks one value of each of its
//! keys for a cell, and only then are the settings interpreted, so any key can be in the matrix.

mod cell;
mod document;
mod engine;
mod error;
mod flow;
mod flow_keys;
mod inputs;
mod label;
mod matrix;
mod record;
mod setting;
mod source;

use std::sync::Arc;

use emulator::host::FlowId;

pub use cell::Cell;
pub use engine::Engine;
pub use error::ScenarioError;
pub use flow::{AgentChoice, Flow, FlowKind};
pub use source::Source;

pub(crate) use error::Origin;
pub(crate) use label::{
    cell_label, is_condition, key_of_flow, setting_label, short_keys, short_value,
};
pub(crate) use source::BUILT_IN;

use document::Document;
use inputs::Inputs;
use matrix::Matrix;
use setting::{Key, Setting};

pub struct Scenario {
    name: String,
    /// Those that the matrix does not set.
    settings: Vec<Setting>,
    matrix: Matrix,
    flow_names: Vec<String>,
    inputs: Inputs,
}

impl Scenario {
    /// Reads `source` with `KEY=VALUE` overrides as `--set` takes them, and then `engine`.
    /// Values are checked when a cell is asked for.
    pub fn load(
        source: Source,
        overrides: &[String],
        engine: Option<Engine>,
    ) -> Result<Scenario, ScenarioError> {
        let source = Arc::new(source);
        let mut document = Document::parse(&source)?;
        for assignment in overrides {
            document.set(&format!("--set {assignment}"), assignment)?;
        }
        if let Some(engine) = engine {
            document.set("--engine", &format!("engine={engine}"))?;
        }
        let flow_names = document.flow_names();
        if flow_names.is_empty() || flow_names.len() > FlowId::LIMIT.into() {
            return Err(ScenarioError::general(format_args!(
                "{} has {} flows; a scenario needs from 1 to {}, each a table such as [flow.movie] with kind = \"video\"",
                source.label,
                flow_names.len(),
                FlowId::LIMIT
            )));
        }
        document.check_flows_exist(&flow_names)?;
        let matrix = Matrix::expand(&document.settings, &document.axes)?;
        for seed in matrix.axes().iter().filter(|axis| axis[0].key.is_top("seed")).flatten() {
            seed.count()?;
        }
        let mut settings = document.settings;
        settings.retain(|setting| matrix.axes().iter().all(|axis| axis[0].key != setting.key));
        Ok(Scenario {
            name: source.name.clone(),
            settings,
            matrix,
            flow_names,
            inputs: Inputs::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many cells the matrix has.
    pub fn cells(&self) -> usize {
        self.matrix.cells()
    }

    pub fn flow_names(&self) -> &[String] {
        &self.flow_names
    }

    pub fn cell(&self, index: usize) -> Result<Cell, ScenarioError> {
        let settings: Vec<&Setting> = self.settings_of(index).collect();
        Cell::read(index, self.values(index), &settings, &self.flow_names, &self.inputs)
    }

    /// The matrix keys and their values in a cell.
    pub fn values(&self, index: usize) -> serde_json::Map<String, serde_json::Value> {
        self.matrix
            .choices(index)
            .map(|setting| (setting.key.to_string(), setting.value.clone()))
            .collect()
    }

    /// The engine that a cell names, found without opening its files.
    pub fn engine_of(&self, index: usize) -> Option<Engine> {
        self.settings_of(index).find(|setting| setting.key.is_top("engine"))?.text().parse().ok()
    }

    /// The kind of a cell's flow as written, found without opening its files.
    pub(crate) fn kind_of(&self, index: usize, flow: &str) -> Option<String> {
        let is_kind =
            |setting: &&Setting| setting.key.flow() == Some(flow) && setting.key.leaf() == "kind";
        Some(self.settings_of(index).find(is_kind)?.text().to_lowercase())
    }

    /// Points to the matrix if `error` is about a list where one value belongs.
    pub(crate) fn explain(&self, error: ScenarioError) -> ScenarioError {
        let is_list = |it: &&Setting| it.value.is_array() && it.key.leaf() != "ladder_kbps";
        match self.settings.iter().filter(is_list).find(|list| error.is_at(&list.origin)) {
            Some(Setting { key, .. }) => error
                .with_advice(format_args!("to try each value, put it in the matrix: matrix.{key}")),
            None => error,
        }
    }

    /// Few cells that between them use every value of the matrix.
    pub(crate) fn covering_cells(&self) -> impl Iterator<Item = usize> {
        self.matrix.covering_cells()
    }

    /// A cell for each combination of the keys that decide whether an engine can run it.
    pub(crate) fn cells_of_each_shape(&self) -> impl Iterator<Item = usize> {
        self.matrix.cells_varying(|key| {
            ["engine", "kind", "transport", "cca", "slow_start_after_idle"].contains(&key.leaf())
        })
    }

    fn settings_of(&self, index: usize) -> impl Iterator<Item = &Setting> {
        self.settings.iter().chain(self.matrix.choices(index))
    }
}
