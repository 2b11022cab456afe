//! The run folder as a sink: it gives cells their files, and turns their results into rows.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use emulator::host::Stop;
use serde_json::Value;

use super::changes::watching;
use super::{CaptureTo, CellError, CellOptions, CellResult, Run, fields, run_cell};
use crate::control::Endpoint;
use crate::kinds::FlowError;
use crate::results::{FolderError, Row, series_csv_or_header, write_new};
use crate::scenario::{Cell, Engine, Scenario, ScenarioError, cell_label};
use crate::{CellFile, Event, Sink};

/// What all the cells of a run share.
#[derive(Clone, Copy)]
pub struct Recording<'a> {
    pub run: &'a Run<'a>,
    pub stop: &'a Stop,
    /// Whoever follows the run.
    pub sink: &'a dyn Sink,
    /// Only cells in real time can be watched.
    pub is_live: bool,
}

/// A cell that has ended, with its series written.
pub struct Finished {
    pub index: usize,
    pub rows: Vec<Row>,
}

impl Recording<'_> {
    /// Only a folder that cannot be written to is an error. `attempt` counts from 1.
    pub fn record(&self, index: usize, attempt: u8) -> Result<Finished, FolderError> {
        let Run { scenario, engines, .. } = self.run;
        let cell = scenario.cell(index);
        let mut rows: Vec<Row> = (0..scenario.flow_names().len())
            .map(|flow| self.describe(index, flow, cell.as_ref().ok()))
            .collect();
        if let Some(why) = cell.as_ref().ok().and_then(|cell| engines.reason_to_skip(cell)) {
            rows.iter_mut().for_each(|row| row.set("skipped", why.as_str()));
            return Ok(Finished { index, rows });
        }
        let endpoint = self.is_live.then(|| self.endpoint(index));
        let played = catch_unwind(AssertUnwindSafe(|| {
            let cell = cell.as_ref().map_err(ScenarioError::clone)?;
            Ok((cell, self.play(cell, endpoint.as_ref())?))
        }));
        match played
            .unwrap_or_else(|_| Err("the cell panicked; its message is on standard error".into()))
        {
            Ok((cell, result)) => self.save(cell, attempt, &result, &mut rows)?,
            Err::<_, CellError>(error) => {
                if let Some(FlowError { flow, fields, .. }) = error.downcast_ref() {
                    rows[usize::from(flow.0)].0.extend(fields.0.clone());
                }
                rows.iter_mut().for_each(|row| row.set("error", error.to_string()))
            }
        }
        if let Some(links) = endpoint.and_then(|it| it.links()) {
            rows.iter_mut().for_each(|row| links.describe(row));
        }
        Ok(Finished { index, rows })
    }

    fn endpoint(&self, index: usize) -> Endpoint {
        let scenario = self.run.scenario;
        let label = cell_label(&scenario.values(index), scenario.flow_names().len());
        let about = format!("{}: {label}", scenario.name());
        Endpoint::open(Some(index), about.trim_end_matches(": ").to_owned())
    }

    fn play(&self, cell: &Cell, endpoint: Option<&Endpoint>) -> Result<CellResult, CellError> {
        let Run { agents, options, engines, changes, .. } = self.run;
        let (engine, stop) = (engines.choose(cell)?, self.stop.clone());
        let (precise, pcap) = (options.precise, options.pcap_options);
        let options =
            CellOptions { stop, precise, pcap, endpoint, ..CellOptions::new(engine, agents) };
        let (mut result, edits) = watching(self.run, cell, || run_cell(cell, &options, self))?;
        result.warnings.extend(edits.into_iter().chain(changes.warning()));
        Ok(result)
    }

    /// The fields that say what ran, which a failed cell has too.
    fn describe(&self, index: usize, flow: usize, cell: Option<&Cell>) -> Row {
        let Run { scenario, engines, .. } = self.run;
        let name = &scenario.flow_names()[flow];
        let mut row = scenario.placement(index);
        row.set("flow", name.as_str());
        row.set("kind", scenario.kind_of(index, name));
        row.set("engine", cell.map(|cell| engines.nearest(cell)).map(Engine::name));
        row.set("series", Value::Null);
        let Some(cell) = cell else { return row };
        row.set("seed", cell.seed.0);
        if let Some(why) = engines.fallback(cell) {
            row.set("fallback", why);
        }
        let traffic = &cell.flows[flow].traffic;
        if let Some(agent) = traffic.agent() {
            row.set("agent", agent.text.as_str());
        }
        if let Some(browser) = traffic.in_browser() {
            row.set("browser", browser.name);
        }
        if let Some(carriage) = traffic.carriage() {
            row.set("transport", carriage.transport());
            row.set("cca", carriage.settings.cca.name());
        }
        row
    }

    fn save(
        &self,
        cell: &Cell,
        attempt: u8,
        result: &CellResult,
        rows: &mut [Row],
    ) -> Result<(), FolderError> {
        let suffix = if attempt > 1 { format!("-try{attempt}") } else { String::new() };
        let written = |stem: String, content: &[u8]| {
            let path = self.run.folder.cell_file(cell.index, &format!("{stem}{suffix}.csv"));
            let write = || write_new(&path, content).map(|()| base::folder::spelt(&path));
            self.run.scenario.keeps_series().then(write).transpose()
        };
        let links = cell.topology.links().zip(&result.links).map(|((_, link), measured)| {
            written(
                format!("link{}", link_tag(cell, &link.name)),
                &series_csv_or_header(&measured.series),
            )
        });
        let link_series = links.collect::<Result<Vec<_>, _>>()?;
        for (number, (row, flow)) in rows.iter_mut().zip(&result.flows).enumerate() {
            let stem = flow_stem(self.run.scenario, number);
            row.set("series", written(stem.clone(), &flow.series())?);
            row.0.extend(fields::of(cell, result, number, &link_series).0);
            if let Some(hop) = result.bottleneck(flow).filter(|_| cell.flows.len() > 1) {
                let series = series_csv_or_header(&hop.series);
                row.set("traffic_series", written(format!("{stem}-traffic"), &series)?);
            }
            if let Some(answers) = flow.columns.every_answer() {
                row.set("answer_series", written(format!("{stem}-answers"), &answers)?);
            }
            if let Some(decisions) = flow.figures.decisions() {
                row.set(
                    "decision_series",
                    written(format!("{stem}-decisions"), &decisions.series())?,
                );
            }
            row.warn(result.warnings.iter().cloned().chain(flow.figures.warnings()));
        }
        Ok(())
    }
}

impl Sink for Recording<'_> {
    fn event(&self, event: Event<'_>) {
        self.sink.event(event);
    }

    fn wants_samples(&self) -> bool {
        self.is_live && self.sink.wants_samples()
    }

    fn place_of(&self, cell: &Cell, file: CellFile<'_>) -> io::Result<Option<PathBuf>> {
        let Run { scenario, options, folder, .. } = self.run;
        let (to, link, stem, extension) = match file {
            CellFile::Pcap { link } => (&options.pcap, link, "link", "pcap"),
            CellFile::DropLog { link } => (&options.drop_log, link, "drops", "csv"),
            CellFile::Changes { link } => {
                let name = format!("changes{}.txt", link_tag(cell, link));
                return Ok(Some(folder.cell_file(cell.index, &name)));
            }
            CellFile::AgentLog(flow) => {
                let name = format!("{}-stderr.txt", flow_stem(scenario, flow.id.0.into()));
                return Ok(Some(folder.cell_file(cell.index, &name)));
            }
            CellFile::Output { flow, field } => {
                let name = format!("{}-{field}.txt", flow_stem(scenario, flow.id.0.into()));
                return Ok(Some(folder.cell_file(cell.index, &name)));
            }
        };
        let tag = link_tag(cell, link);
        Ok(match to {
            None => None,
            Some(CaptureTo::File(path)) => Some(capture_file(path, scenario, cell.index, &tag)),
            Some(CaptureTo::RunFolder) => {
                let path = folder.cell_file(cell.index, &format!("{stem}{tag}.{extension}"));
                write_new(&path, &[])?;
                Some(path)
            }
        })
    }
}

/// The number keeps apart names that are the same once made safe for a file.
fn flow_stem(scenario: &Scenario, flow: usize) -> String {
    format!("{flow}-{}", file_word(&scenario.flow_names()[flow]))
}

/// What tells a link's files from those of the cell's other links.
pub fn link_tag(cell: &Cell, link: &str) -> String {
    match cell.topology.find_link(link).filter(|_| cell.has_named_links) {
        Some(id) => format!("-{}-{}", id.index(), file_word(link)),
        None => String::new(),
    }
}

pub fn file_word(name: &str) -> String {
    let safe = |c: char| if c.is_ascii_alphanumeric() || "-_.".contains(c) { c } else { '_' };
    name.chars().take(40).map(safe).collect()
}

/// A named file gets the link's tag, and the cell's number when there are several cells.
pub fn capture_file(given: &Path, scenario: &Scenario, cell: usize, link_tag: &str) -> PathBuf {
    if link_tag.is_empty() && scenario.cells() == 1 {
        return given.to_owned();
    }
    let mut name = given.file_stem().unwrap_or_default().to_owned();
    name.push(link_tag);
    if scenario.cells() > 1 {
        name.push(format!(".{cell}"));
    }
    given.with_file_name(name).with_added_extension(given.extension().unwrap_or_default())
}
