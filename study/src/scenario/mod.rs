//! From a scenario's text to its cells.
//!
//! The text becomes settings that remember their lines. The matrix picks one value of each of its
//! keys for a cell, and only then are the settings interpreted, so any key can be in the matrix.

mod cell;
mod document;
mod engine;
mod error;
mod expect;
mod fingerprints;
mod flow;
mod glob;
mod inputs;
mod keys;
mod label;
mod links;
mod matrix;
mod narrowing;
mod record;
mod setting;
mod source;
mod trace_cache;

use std::num::NonZeroUsize;
use std::sync::Arc;

use emulator::host::FlowId;

pub use cell::{Cell, series_interval};
pub use engine::Engine;
pub use error::{Origin, ScenarioError};
pub use flow::Flow;
pub use label::cell_label;
pub use source::{BUILT_IN, Source};

pub(crate) use fingerprints::Fingerprints;
pub(crate) use keys::Keys;
pub(crate) use label::cell_name;
pub(crate) use label::{
    command_labels, is_command, is_condition, key_of_flow, setting_label, short_keys, short_value,
};
pub(crate) use narrowing::assignment;
pub(crate) use record::{FileRole, NamedFiles};
pub(crate) use setting::{Setting, positive_duration};

use document::Document;
use expect::Expected;
use inputs::Inputs;
use matrix::Matrix;
use setting::Key;

/// Whether a list is one value of the dotted `key`, and not several to try.
pub fn takes_a_list(key: &str) -> bool {
    Key::parse(key, &Origin::Option(key.into())).is_ok_and(|key| key.takes_a_list())
}

/// A matrix of cells, each of which is read when it is asked for.
pub struct Scenario {
    source: Arc<Source>,
    /// What was given beside the source, to load it again.
    overrides: Vec<String>,
    /// Those that the matrix does not set.
    settings: Vec<Setting>,
    matrix: Matrix,
    repeats: Option<usize>,
    /// How many `kernel` cells run at once, if the scenario says.
    pub(crate) jobs: Option<NonZeroUsize>,
    link_tables: Vec<Option<String>>,
    flow_names: Vec<String>,
    expected: Vec<Expected>,
    labels: serde_json::Map<String, serde_json::Value>,
    keeps_series: bool,
    inputs: Arc<Inputs>,
}

impl Scenario {
    /// Reads `source` with `KEY=VALUE` overrides as `--set` takes them, and then `engine`.
    /// Values are checked when a cell is asked for.
    pub fn load(
        source: Source,
        overrides: &[String],
        engine: Option<Engine>,
    ) -> Result<Scenario, ScenarioError> {
        Scenario::load_with(Arc::new(source), overrides, engine, Arc::default())
    }

    /// The same scenario with more overrides, on `engine`, and with the files already opened.
    pub(crate) fn varied(
        &self,
        more: &[String],
        engine: Engine,
    ) -> Result<Scenario, ScenarioError> {
        let overrides = [&self.overrides, more].concat();
        Scenario::load_with(self.source.clone(), &overrides, Some(engine), self.inputs.clone())
    }

    fn load_with(
        source: Arc<Source>,
        overrides: &[String],
        engine: Option<Engine>,
        inputs: Arc<Inputs>,
    ) -> Result<Scenario, ScenarioError> {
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
        document.expected.iter().try_for_each(|it| it.parse(&flow_names).map(drop))?;
        let link_tables = links::tables(document.keys())?;
        let matrix = Matrix::expand(&document.settings, &document.axes, &inputs)?;
        for axis in matrix.axes() {
            let values = (0..axis.steps()).flat_map(|step| axis.step(step));
            values.filter(|it| it.key.is_top("seed")).try_for_each(|it| it.count().map(drop))?;
        }
        let mut settings = document.settings;
        settings.retain(|setting| matrix.axes().iter().all(|axis| !axis.has(&setting.key)));
        let top = |key| settings.iter().find(|it| it.key.is_top(key));
        let repeats = top("repeats").map(|setting| {
            let count = setting.positive_count()?.get();
            matrix::check_size(matrix.cells(), count, setting).map(|()| count)
        });
        Ok(Scenario {
            source,
            overrides: overrides.to_vec(),
            repeats: repeats.transpose()?,
            jobs: top("jobs").map(Setting::positive_count).transpose()?,
            keeps_series: top("series").map_or(Ok(true), Setting::flag)?,
            labels: document.labels,
            settings,
            matrix,
            link_tables,
            flow_names,
            expected: document.expected,
            inputs,
        })
    }

    pub fn name(&self) -> &str {
        &self.source.name
    }

    /// How many cells there are: the whole matrix, once for each repeat.
    pub fn cells(&self) -> usize {
        self.matrix.cells() * self.repeats.unwrap_or(1)
    }

    /// Which repeat a cell belongs to, from 0, if the scenario has `repeats`.
    pub fn repeat_of(&self, index: usize) -> Option<usize> {
        self.repeats.map(|_| index / self.matrix.cells())
    }

    /// Whether a run folder gets the cells' series, or only their rows.
    pub fn keeps_series(&self) -> bool {
        self.keeps_series
    }

    pub(crate) fn provide_video(&self, source: &str, video: player::video::Video) {
        self.inputs.provide_video(source, video);
    }

    pub fn flow_names(&self) -> &[String] {
        &self.flow_names
    }

    pub fn cell(&self, index: usize) -> Result<Cell, ScenarioError> {
        Cell::read(self, index)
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

    /// Whether any cell names `kernel`, or no engine at all.
    pub fn wants_kernel(&self) -> bool {
        self.cells_of_each_shape()
            .any(|it| matches!(self.engine_of(it), None | Some(Engine::Kernel)))
    }

    /// The kind of a cell's flow as written, found without opening its files.
    pub(crate) fn kind_of(&self, index: usize, flow: &str) -> Option<String> {
        let is_kind =
            |setting: &&Setting| setting.key.flow() == Some(flow) && setting.key.leaf() == "kind";
        Some(self.settings_of(index).find(is_kind)?.text().to_lowercase())
    }

    /// Points to the matrix if `error` is about a list where one value belongs.
    pub(crate) fn explain(&self, error: ScenarioError) -> ScenarioError {
        let is_list = |it: &&Setting| it.value.is_array() && !it.key.takes_a_list();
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
            [
                "engine",
                "kind",
                "transport",
                "cca",
                "slow_start_after_idle",
                "between",
                "via",
                "changes",
                "player",
                "stack",
            ]
            .contains(&key.leaf())
        })
    }

    pub(crate) fn steps_of(&self, cell: usize, picked: impl Fn(&str) -> bool) -> [Vec<usize>; 2] {
        self.matrix.steps_of(cell, picked)
    }

    /// The matrix keys that have more than one value, each with its last part.
    pub(crate) fn varied_keys(&self) -> impl Iterator<Item = (String, &str)> {
        let axes = self.matrix.axes().iter().filter(|axis| axis.steps() > 1);
        axes.flat_map(|axis| axis.keys()).map(|key| (key.to_string(), key.leaf()))
    }

    /// Orders `cells` so that each trace is fetched once, if they do not all fit in memory.
    pub(crate) fn order_by_trace(&self, cells: &mut [u32]) {
        if self.inputs.has_spilled() {
            cells.sort_by_cached_key(|cell| self.matrix.first_on_traces_of(*cell as usize));
        }
    }

    pub(crate) fn settings_of(&self, index: usize) -> impl Iterator<Item = &Setting> {
        self.settings.iter().chain(self.matrix.choices(index))
    }
}
