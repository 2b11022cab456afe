//! Running one cell and turning what happened into rows.

use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use emulator::host::Stop;
use player::abr::{self, Agent};
use player::chunk_sim::{Model, Session};
use player::playback::Playback;
use player::transport::TransportSettings;
use rtc::{CallSettings, Controller};
use serde_json::Value;

use super::engines::Engines;
use super::outcome::{CellOutcome, FlowOutcome};
use super::{Options, packets};
use crate::Agents;
use crate::exec::{ExecAgent, ExecController, Launch};
use crate::results::{FolderError, Row, RunFolder, write_new};
use crate::scenario::{AgentChoice, Cell, Engine, Flow, FlowKind, Scenario, ScenarioError};
use crate::tui::Feed;

/// Why a cell failed. It is recorded as text, and the other cells go on.
pub type CellError = Box<dyn Error + Send + Sync>;

/// What all the cells of a run share.
#[derive(Clone, Copy)]
pub struct Runner<'a> {
    pub scenario: &'a Scenario,
    pub agents: &'a Agents,
    pub engines: &'a Engines,
    pub options: &'a Options,
    pub folder: &'a RunFolder,
    pub feed: &'a Feed,
    pub stop: &'a Stop,
}

/// A cell that has ended, with its series written.
pub struct Finished {
    pub index: usize,
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
}

impl Runner<'_> {
    /// Only a folder that cannot be written to is an error. `attempt` counts from 1.
    pub fn run(&self, index: usize, attempt: u8) -> Result<Finished, FolderError> {
        let cell = self.scenario.cell(index);
        let engine = cell.as_ref().ok().map(|cell| self.engines.nearest(cell));
        let played = catch_unwind(AssertUnwindSafe(|| {
            let cell = cell.as_ref().map_err(ScenarioError::clone)?;
            self.play(cell, self.engines.choose(cell)?)
        }));
        let outcome = played
            .unwrap_or_else(|_| Err("the cell panicked; its message is on standard error".into()));
        let mut rows: Vec<Row> = (0..self.scenario.flow_names().len())
            .map(|flow| self.describe(index, flow, cell.as_ref().ok(), engine))
            .collect();
        let mut warnings = Vec::new();
        match outcome {
            Ok(outcome) => {
                let suffix = if attempt > 1 { format!("-try{attempt}") } else { String::new() };
                self.save(index, &suffix, &outcome, &mut rows)?;
                warnings = outcome.warnings;
            }
            Err(error) => rows.iter_mut().for_each(|row| row.set("error", error.to_string())),
        }
        Ok(Finished { index, rows, warnings })
    }

    fn play(&self, cell: &Cell, engine: Engine) -> Result<CellOutcome, CellError> {
        match (engine, &cell.flows[..]) {
            (
                Engine::Sim | Engine::Fluid,
                [flow @ Flow { kind: FlowKind::Video { playback, agent, transport }, .. }],
            ) => {
                let model = network_model(cell, transport, engine)?;
                let ignored = model.ignored(&cell.link);
                let playback = playback.clone().starting_at(flow.start);
                let mut agent = self.agent(cell, flow, agent, &playback, Some(&model))?;
                let session = Session::new(playback.clone(), model).until(flow.end(cell));
                let (records, summary) = session.play(&mut *agent)?;
                let mut outcome =
                    CellOutcome::of(vec![FlowOutcome::video(&playback, &records, summary)]);
                if !ignored.is_empty() {
                    outcome.warnings.push(format!(
                        "the {engine} engine does not model the link's {}",
                        ignored.join(", ")
                    ));
                }
                Ok(outcome)
            }
            _ => packets::play(self, cell, engine),
        }
    }

    pub fn agent(
        &self,
        cell: &Cell,
        flow: &Flow,
        choice: &AgentChoice,
        playback: &Playback,
        network: Option<&Model>,
    ) -> Result<Box<dyn Agent>, CellError> {
        Ok(match self.launch(cell, flow, choice) {
            Some(launch) => Box::new(ExecAgent::start(launch, flow.seed(cell))?),
            None => built_in_agent(self.agents, cell, flow, choice, playback, network)?,
        })
    }

    pub fn controller(
        &self,
        cell: &Cell,
        flow: &Flow,
        choice: &AgentChoice,
        settings: &CallSettings,
    ) -> Result<Box<dyn Controller>, CellError> {
        Ok(match self.launch(cell, flow, choice) {
            Some(launch) => {
                Box::new(ExecController::start(launch, settings.limits(), flow.seed(cell))?)
            }
            None => built_in_controller(self.agents, cell, flow, choice, settings)?,
        })
    }

    fn launch<'a>(&self, cell: &Cell, flow: &Flow, choice: &'a AgentChoice) -> Option<Launch<'a>> {
        Some(Launch {
            command: choice.command.as_ref()?,
            folder: choice.origin.folder(),
            timeout: choice.timeout,
            log: self.flow_file(cell.index, flow.id.0.into(), "-stderr.txt"),
            stop: self.stop.clone(),
        })
    }

    /// The fields that say what ran, which a failed cell has too.
    fn describe(
        &self,
        index: usize,
        flow: usize,
        cell: Option<&Cell>,
        engine: Option<Engine>,
    ) -> Row {
        let name = &self.scenario.flow_names()[flow];
        let mut row = Row::default();
        row.set("cell", self.scenario.values(index));
        row.set("cell_index", index);
        row.set("flow", name.as_str());
        row.set("kind", self.scenario.kind_of(index, name));
        row.set("engine", engine.map(Engine::name));
        row.set("series", Value::Null);
        if let Some(cell) = cell {
            row.set("seed", cell.seed.0);
            if let Some(why) = self.engines.fallback(cell) {
                row.set("fallback", why);
            }
            if let Some(agent) = cell.flows[flow].agent() {
                row.set("agent", agent.text.as_str());
            }
            if let Some(transport) = cell.flows[flow].transport() {
                row.set("transport", transport.protocol.to_string());
                row.set("cca", transport.cca.name());
            }
        }
        row
    }

    fn save(
        &self,
        index: usize,
        suffix: &str,
        outcome: &CellOutcome,
        rows: &mut [Row],
    ) -> Result<(), FolderError> {
        let written =
            |path: &Path, content| write_new(path, content).map(|()| path.display().to_string());
        let link_path = self.folder.cell_file(index, &format!("link{suffix}.csv"));
        let link =
            outcome.link_series.as_ref().map(|series| written(&link_path, series)).transpose()?;
        for (number, (row, flow)) in rows.iter_mut().zip(&outcome.flows).enumerate() {
            row.set(
                "series",
                written(&self.flow_file(index, number, &format!("{suffix}.csv")), &flow.series)?,
            );
            row.0.extend(flow.fields.0.clone().into_iter().chain(outcome.fields.0.clone()));
            if let Some(link) = &link {
                row.set("link_series", link.as_str());
            }
        }
        Ok(())
    }

    /// The flow's number keeps apart names that are the same once made safe for a file.
    fn flow_file(&self, cell: usize, flow: usize, ending: &str) -> PathBuf {
        let name: String = self.scenario.flow_names()[flow].chars().take(40).collect();
        self.folder.cell_file(cell, &format!("{flow}-{name}{ending}"))
    }
}

/// The chunk-level model that `engine` runs, or for a packet engine the nearest one.
pub fn network_model(
    cell: &Cell,
    transport: &TransportSettings,
    engine: Engine,
) -> Result<Model, CellError> {
    Ok(match engine {
        Engine::Fluid => Model::fluid(&cell.link)?,
        _ => Model::sim(&cell.link, transport, cell.seed)?,
    })
}

pub fn built_in_agent(
    agents: &Agents,
    cell: &Cell,
    flow: &Flow,
    choice: &AgentChoice,
    playback: &Playback,
    network: Option<&Model>,
) -> Result<Box<dyn Agent>, ScenarioError> {
    let mut context = abr::Context::new(playback);
    (context.seed, context.base, context.network) =
        (flow.seed(cell), choice.origin.folder(), network);
    agents.abr.build(&choice.text, &context).map_err(|error| choice.origin.error(error))
}

pub fn built_in_controller(
    agents: &Agents,
    cell: &Cell,
    flow: &Flow,
    choice: &AgentChoice,
    settings: &CallSettings,
) -> Result<Box<dyn Controller>, ScenarioError> {
    let context = rtc::controller::Context {
        settings,
        seed: flow.seed(cell),
        folder: choice.origin.folder(),
    };
    rtc::controller::build(&agents.controllers, &choice.text, &context)
        .map_err(|error| choice.origin.error(error))
}
