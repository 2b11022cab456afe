//! Repeats the kernel run's requests on another engine: the same sizes at the same times.

use std::collections::BTreeMap;
use std::time::Duration;

use emulator::link::Taps;
use player::chunk_sim::Network;
use player::playback::ChunkRecord;
use rayon::prelude::*;
use serde::Serialize;

use super::contender::{Contender, chunk_model};
use crate::Failure;
use crate::kinds::{Context, Wire};
use crate::results::{Row, Rows, Standing, csv_text, series_csv_or_header};
use crate::run::{CellError, CellOptions, on_network};
use crate::scenario::{Cell, Engine};
use emulator::network::Running;

/// Replays on `kernel` mostly wait, so many share a core.
const KERNEL_CELLS_AT_ONCE: usize = 20;

/// One chunk's download time on the kernel and on the engine being judged.
#[derive(Debug, Clone, Copy)]
pub struct Download {
    pub chunk: usize,
    pub kernel: Duration,
    pub model: Duration,
}

/// Every replayed chunk, for the report's scatter plots.
#[derive(Default)]
pub struct ChunkLog(Vec<ChunkRow>);

#[derive(Default, Serialize)]
struct ChunkRow {
    engine: &'static str,
    cca: String,
    transport: String,
    cell: usize,
    flow: String,
    chunk: usize,
    kernel_s: f64,
    model_s: f64,
}

impl Download {
    /// Negative where the engine is too optimistic.
    pub fn relative_error(&self) -> f64 {
        self.model.div_duration_f64(self.kernel) - 1.0
    }
}

impl ChunkLog {
    /// `flow` is the kernel run's row.
    pub fn add(&mut self, engine: Engine, flow: &Row, downloads: &[Download]) {
        let text = |field| csv_text(flow.text(field).unwrap_or_default()).into_owned();
        self.0.extend(downloads.iter().map(|download| ChunkRow {
            engine: engine.name(),
            cca: text("cca"),
            transport: text("transport"),
            cell: flow.cell_index().unwrap_or_default(),
            flow: text("flow"),
            chunk: download.chunk,
            kernel_s: download.kernel.as_micros() as f64 / 1e6,
            model_s: download.model.as_micros() as f64 / 1e6,
        }));
    }

    pub fn csv(&self) -> Vec<u8> {
        series_csv_or_header(&self.0)
    }
}

/// The downloads of each cell that has one video flow and nothing else. With other flows on the
/// link, the requests alone do not say what happened.
pub fn all(
    contender: &Contender,
    truth: &Rows,
    options: &CellOptions,
    jobs: Option<std::num::NonZeroUsize>,
) -> Result<BTreeMap<usize, Vec<Download>>, Failure> {
    let engine = contender.engine;
    let usual = if engine == Engine::Kernel { KERNEL_CELLS_AT_ONCE } else { 0 };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(jobs.map_or(usual, usize::from));
    let replay = |(index, own): (usize, usize)| -> Result<Vec<Download>, CellError> {
        let (cell, rows) = (contender.scenario.cell(own)?, truth.of_cell(index)?);
        let has_chunks = cell.flows[0].traffic.chunked().is_some();
        let ([row], true) = (&rows[..], has_chunks) else { return Ok(Vec::new()) };
        let series = row.text("series").ok_or("its row names no series")?;
        let records = read_series(series).map_err(|error| format!("{series}: {error}"))?;
        if records.is_empty() {
            return Ok(Vec::new());
        }
        let times = download_times(&cell, &records, options)?;
        let pair = |(record, model): (&ChunkRecord, _)| Download {
            chunk: record.chunk,
            kernel: record.download,
            model,
        };
        Ok(records.iter().zip(times).map(pair).collect())
    };
    let has_run = |(cell, _): &(usize, usize)| {
        truth.standing(*cell).is_some_and(|it| it != Standing::Unfinished)
    };
    pool.build().map_err(Failure::failed)?.install(|| {
        let cells = contender.cells.par_iter().with_max_len(1).copied().filter(has_run);
        let replayed = cells.map(|(cell, own)| match replay((cell, own)) {
            Ok(downloads) => Ok((cell, downloads)),
            Err(why) => {
                Err(Failure::failed(format!("cannot replay cell {cell} on {engine}: {why}")))
            }
        });
        replayed.collect()
    })
}

fn read_series(path: &str) -> csv::Result<Vec<ChunkRecord>> {
    let mut reader = csv::Reader::from_path(base::folder::join("".as_ref(), path))?;
    // With audio or downloads that were given up, the chunks are not all that was on the link.
    if reader.headers()?.iter().any(|column| column == "shown") {
        return Ok(Vec::new());
    }
    reader.into_deserialize().collect()
}

fn download_times(
    cell: &Cell,
    records: &[ChunkRecord],
    options: &CellOptions,
) -> Result<Vec<Duration>, CellError> {
    if let Some(model) = chunk_model(cell, options.engine) {
        let mut model = model?;
        return Ok(records.iter().map(|record| model.replay(record)).collect());
    }
    let context = Context { cell, flow: &cell.flows[0], options, sink: &() };
    let (downloads, _) = on_network(cell, options, Taps::default(), |_| {
        async |network: Running| {
            let ends = network.ends(context.flow.ends).clone();
            let wire = Wire { ends, network, stop: options.stop.clone() };
            transport::replay(context.on(&wire), records.iter().map(|it| (it.start, it.size))).await
        }
    })?;
    Ok(downloads?)
}
