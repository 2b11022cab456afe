//! A cell's chunk-level model and its built-in agents, for checking the cell and for running it.

use player::abr::{self, Agent};
use player::chunk_sim::Model;
use player::playback::Playback;
use player::transport::TransportSettings;
use rtc::{CallSettings, Controller};

use super::outcome::CellError;
use crate::Agents;
use crate::scenario::{AgentChoice, Cell, Engine, Flow, ScenarioError};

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
