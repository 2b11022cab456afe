//! What a running cell draws on: the run's settings, its agents and its files.

use std::path::PathBuf;

use emulator::host::Stop;
use player::abr::Agent;
use player::chunk_sim::Model;
use player::playback::Playback;
use rtc::{CallSettings, Controller};

use super::Options;
use super::built_in::{built_in_agent, built_in_controller};
use super::engines::Engines;
use super::outcome::CellError;
use crate::Agents;
use crate::exec::{ExecAgent, ExecController, Launch};
use crate::results::RunFolder;
use crate::scenario::{AgentChoice, Cell, Flow, Scenario};
use crate::tui::Feed;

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

impl Runner<'_> {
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

    /// The flow's number keeps apart names that are the same once made safe for a file.
    pub fn flow_file(&self, cell: usize, flow: usize, ending: &str) -> PathBuf {
        let name: String = self.scenario.flow_names()[flow].chars().take(40).collect();
        self.folder.cell_file(cell, &format!("{flow}-{name}{ending}"))
    }
}
