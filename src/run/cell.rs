//! Running one cell and turning what happened into rows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use player::chunk_sim::Session;
use serde_json::Value;

use super::built_in::network_model;
use super::outcome::{CellError, CellOutcome, FlowOutcome};
use super::packets;
use super::runner::Runner;
use crate::results::{FolderError, Row, write_new};
use crate::scenario::{Cell, Engine, Flow, FlowKind, ScenarioError};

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
                if self.options.pcap.is_some() || self.options.drop_log.is_some() {
                    outcome.warnings.push(format!(
                        "the {engine} engine has no packets to capture; use kernel or virtual"
                    ));
                }
                Ok(outcome)
            }
            _ => packets::play(self, cell, engine),
        }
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
}
