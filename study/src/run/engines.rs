//! Which engine each cell runs on, and the checks that are made before any does.

use std::collections::{BTreeSet, HashMap};
use std::sync::OnceLock;

use emulator::kernel;

use super::CellOptions;
use crate::kinds::Context;
use crate::scenario::{Cell, Engine, Scenario, ScenarioError};
use crate::{Agents, Failure};

pub struct Engines {
    /// Why the kernel engine cannot start, if it cannot.
    obstacle: Option<&'static str>,
}

impl Engines {
    /// Starts the kernel engine if a cell wants it; for that, no other thread may be running.
    pub fn prepare(scenario: &Scenario) -> Result<Engines, Failure> {
        static STARTED: OnceLock<Result<(), String>> = OnceLock::new();
        if !scenario.wants_kernel() {
            return Ok(Engines { obstacle: None });
        }
        let started =
            STARTED.get_or_init(|| kernel::prepare().map(drop).map_err(|error| error.to_string()));
        let engines = Engines { obstacle: started.as_ref().err().map(String::as_str) };
        match engines.obstacle {
            Some(why)
                if scenario
                    .cells_of_each_shape()
                    .any(|it| scenario.engine_of(it) == Some(Engine::Kernel))
                    || engines.nearest(&scenario.cell(0)?) == Engine::Kernel =>
            {
                Err(Failure::failed(format!("the kernel engine cannot start: {why}")))
            }
            _ => Ok(engines),
        }
    }

    /// For checking a scenario that other machines will run.
    pub fn elsewhere() -> Engines {
        Engines { obstacle: None }
    }

    /// The engine that the cell names, or else the most faithful one that can run it here.
    pub fn nearest(&self, cell: &Cell) -> Engine {
        let substitute = Engine::ALL[1..]
            .iter()
            .find(|engine| self.obstacle.is_some() && cell.check_engine(**engine).is_ok());
        cell.engine.or(substitute.copied()).unwrap_or(Engine::Kernel)
    }

    pub fn choose(&self, cell: &Cell) -> Result<Engine, ScenarioError> {
        let engine = self.nearest(cell);
        if let Some(why) = self.obstacle.filter(|_| engine == Engine::Kernel) {
            return Err(ScenarioError::general(format_args!(
                "the kernel engine cannot start: {why}"
            )));
        }
        cell.check_engine(engine)?;
        cell.check_ccas(engine)?;
        Ok(engine)
    }

    /// Why a cell that names no engine does not run on the kernel.
    pub fn fallback(&self, cell: &Cell) -> Option<&'static str> {
        self.obstacle.filter(|_| cell.engine.is_none())
    }

    /// Why a cell is left out, if it needs what this kernel has not loaded.
    pub fn reason_to_skip(&self, cell: &Cell) -> Option<String> {
        cell.missing_module().filter(|_| self.nearest(cell) == Engine::Kernel)
    }

    /// What this machine makes the run do otherwise than it was asked.
    pub fn warnings(&self, scenario: &Scenario) -> Result<Vec<String>, ScenarioError> {
        let mut warnings = BTreeSet::new();
        for index in scenario.cells_of_each_shape() {
            let cell = scenario.cell(index)?;
            warnings.extend(self.fallback(&cell).map(|why| {
                let engine = self.nearest(&cell);
                format!("the kernel engine cannot start: {why}\nCarrying on with the {engine} engine.")
            }).filter(|_| index == 0));
            warnings.extend(
                self.reason_to_skip(&cell).map(|why| format!("some cells are left out: {why}")),
            );
        }
        Ok(warnings.into_iter().collect())
    }

    /// Whether a cell takes real time, found without opening its files.
    pub fn is_real_time(&self, scenario: &Scenario, cell: usize) -> bool {
        self.obstacle.is_none() && matches!(scenario.engine_of(cell), None | Some(Engine::Kernel))
    }

    /// Finds the mistakes that would otherwise show only when their cell's turn came, and returns
    /// the scenario's warnings.
    pub fn check(
        &self,
        scenario: &Scenario,
        agents: &Agents,
    ) -> Result<BTreeSet<String>, ScenarioError> {
        let mut warnings = BTreeSet::new();
        for index in scenario.covering_cells() {
            let cell = scenario.cell(index)?;
            let options = &CellOptions::new(self.nearest(&cell), agents);
            for flow in &cell.flows {
                flow.traffic.check(Context { cell: &cell, flow, options, sink: &() })?;
            }
            warnings.extend(cell.warnings);
        }
        // A combination that cannot run fails alone; a value that never can is a mistake.
        let mut verdicts: HashMap<String, Result<(), (usize, ScenarioError)>> = HashMap::new();
        for index in scenario.cells_of_each_shape() {
            let cell = scenario.cell(index)?;
            let verdict = self.choose(&cell).map(drop).map_err(|error| (index, error));
            let values = cell.values.iter().map(|(key, value)| format!("{key}={value}"));
            // A missing module is no mistake, unless it leaves nothing to run.
            let is_skipped = self.reason_to_skip(&cell).is_some();
            for value in values.filter(|_| !is_skipped).chain([String::new()]) {
                let best = verdicts.entry(value).or_insert_with(|| verdict.clone());
                *best = verdict.clone().or(best.clone());
            }
        }
        let hopeless =
            verdicts.into_values().filter_map(Result::err).min_by_key(|(index, _)| *index);
        hopeless.map_or(Ok(warnings), |(_, error)| Err(error))
    }
}
