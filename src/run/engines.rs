//! Which engine each cell runs on, and the checks that are made before any does.

use std::collections::{BTreeSet, HashMap};
use std::sync::OnceLock;

use emulator::kernel;

use super::built_in::{built_in_agent, built_in_controller, network_model};
use crate::Agents;
use crate::failure::Failure;
use crate::scenario::{Cell, Engine, FlowKind, Scenario, ScenarioError};

pub struct Engines {
    /// Why the kernel engine cannot start, if it cannot.
    obstacle: Option<&'static str>,
}

impl Engines {
    /// Starts the kernel engine if a cell wants it; for that, no other thread may be running.
    pub fn prepare(scenario: &Scenario) -> Result<Engines, Failure> {
        static STARTED: OnceLock<Result<(), String>> = OnceLock::new();
        let named: BTreeSet<_> =
            scenario.cells_of_each_shape().map(|cell| scenario.engine_of(cell)).collect();
        if !named.contains(&None) && !named.contains(&Some(Engine::Kernel)) {
            return Ok(Engines { obstacle: None });
        }
        let started =
            STARTED.get_or_init(|| kernel::prepare().map(drop).map_err(|error| error.to_string()));
        let engines = Engines { obstacle: started.as_ref().err().map(String::as_str) };
        match engines.obstacle {
            Some(why)
                if named.contains(&Some(Engine::Kernel))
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
            self.check_agents(&cell, agents)?;
            warnings.extend(cell.warnings);
        }
        // A combination that cannot run fails alone; a value that never can is a mistake.
        let mut verdicts: HashMap<String, Result<(), (usize, ScenarioError)>> = HashMap::new();
        for index in scenario.cells_of_each_shape() {
            let cell = scenario.cell(index)?;
            let verdict = self.choose(&cell).map(drop).map_err(|error| (index, error));
            let values = cell.values.iter().map(|(key, value)| format!("{key}={value}"));
            for value in values.chain([String::new()]) {
                let best = verdicts.entry(value).or_insert_with(|| verdict.clone());
                *best = verdict.clone().or(best.clone());
            }
        }
        let hopeless =
            verdicts.into_values().filter_map(Result::err).min_by_key(|(index, _)| *index);
        hopeless.map_or(Ok(warnings), |(_, error)| Err(error))
    }

    fn check_agents(&self, cell: &Cell, agents: &Agents) -> Result<(), ScenarioError> {
        let engine = self.nearest(cell);
        for flow in &cell.flows {
            match &flow.kind {
                FlowKind::Video { playback, agent, transport } => {
                    let model = network_model(cell, transport, engine);
                    if let (Err(error), Ok(Engine::Sim | Engine::Fluid)) =
                        (&model, self.choose(cell))
                    {
                        return Err(flow.kind_origin.error(error));
                    }
                    if agent.command.is_none() {
                        built_in_agent(agents, cell, flow, agent, playback, model.ok().as_ref())?;
                    }
                }
                FlowKind::Call { settings, controller } if controller.command.is_none() => {
                    built_in_controller(agents, cell, flow, controller, settings)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
