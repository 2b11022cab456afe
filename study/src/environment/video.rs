//! Episodes of video: a step fetches a chunk.

use std::sync::{Arc, Mutex, PoisonError};

use base::{Seed, Time};
use player::abr::{Agent, AgentError, Decision, Download, HISTORY, Observation};
use player::chunk_sim::{ChunkSession, Model};
use player::layout::Layout;
use player::playback::{ChunkRecord, Playback, Summary};

use super::advice::Advisers;
use super::lockstep::{self, Caller, Lockstep, Report};
use super::{Draw, End, Episodes, FIGURES, Results, Turn, replay};
use crate::Failure;
use crate::kinds::{Video, VideoFigures};
use crate::run::CellResult;
use crate::scenario::{Cell, ScenarioError};

pub const FIGURE_NAMES: [&str; FIGURES] =
    ["bitrate_kbps", "bytes", "download_s", "stall_s", "buffer_s"];

/// An episode on `sim` or `fluid`.
#[derive(Clone)]
pub struct ChunkVideo {
    layout: Layout,
    /// Before its first chunk, for advisers to follow it from.
    opening: ChunkSession<Model>,
    session: ChunkSession<Model>,
    records: Vec<ChunkRecord>,
    /// How many of them have been rewarded.
    reported: usize,
    /// The error if it is cut short, on a link that dies.
    cut_off: Option<ScenarioError>,
    advisers: Advisers,
}

/// The agent on `virtual`.
struct Waiting {
    caller: Caller,
    layout: Layout,
    /// The start and the utility of the last chunk that was rewarded.
    reported: Arc<Mutex<Option<(Time, f64)>>>,
}

impl ChunkVideo {
    /// The session after its first chunk, for which no agent is asked.
    pub fn new(episodes: &Episodes, draw: Draw, layout: Layout) -> Result<ChunkVideo, Failure> {
        let stage = episodes.stage(draw.cell)?;
        let (own_cell, offset) = match (stage.is_movable, &stage.model) {
            (true, Some(_)) => (None, draw.offset),
            (true, None) => (Some(reseeded(&stage.cell, draw)), draw.offset),
            (false, _) => (Some(episodes.read(draw, replay::NAME)?), Default::default()),
        };
        let cell = own_cell.as_ref().unwrap_or(&stage.cell);
        let model = stage.model.clone().map_or_else(|| episodes.model_of(cell), Ok)?;
        let flow = episodes.flow_of(cell);
        let playback = playback_of(episodes, cell).clone().starting_at(flow.start + offset);
        let chunks = playback.settings().chunks_of(playback.video());
        let opening = ChunkSession::new(playback, model).until(flow.end(cell) + offset);
        let mut video = ChunkVideo {
            layout,
            session: opening.clone(),
            opening,
            records: Vec::with_capacity(chunks.min(1024)),
            reported: 0,
            cut_off: flow.cut_off.as_ref().map(|(_, error)| error.clone()),
            advisers: Advisers::default(),
        };
        video.act(video.session.playback().observation().last_level);
        Ok(video)
    }

    pub fn act(&mut self, level: usize) {
        self.records.extend(self.session.step(Decision::level(level)));
    }

    pub fn turn(&mut self, observation: &mut [f32]) -> Result<Turn, Failure> {
        let playback = self.session.playback();
        self.layout.write(&playback.observation(), observation);
        let mut turn = self.records[self.reported..].last().map(turn_of).unwrap_or_default();
        self.reported = self.records.len();
        if self.session.is_over() {
            let end = end_of(playback, playback.summary(&self.records));
            if let Some(error) = self.cut_off.take().filter(|_| !end.is_whole) {
                return Err(Failure::failed(error));
            }
            turn.end = Some(Box::new(end));
        }
        Ok(turn)
    }

    pub fn ask(
        &mut self,
        agent: &str,
        actions: &[f64],
        episodes: &Episodes,
        draw: Draw,
    ) -> Result<usize, Failure> {
        let first = self.opening.playback().observation().last_level;
        let levels: Vec<_> =
            std::iter::once(first).chain(actions.iter().map(|it| *it as usize)).collect();
        let seed = || {
            let cell = reseeded(&episodes.stage(draw.cell)?.cell, draw);
            Ok(episodes.flow_of(&cell).seed(&cell))
        };
        self.advisers.ask(agent, &self.opening, &levels, &episodes.agents, seed)
    }
}

/// An episode on `virtual`.
pub fn launch(episodes: &Episodes, draw: Draw, layout: Layout) -> Result<Lockstep, Failure> {
    let cell = episodes.read(draw, lockstep::AGENT)?;
    let (playback, flow) = (playback_of(episodes, &cell).clone(), episodes.flow_of(&cell).id);
    let reported = Arc::new(Mutex::new(None));
    let shared = reported.clone();
    let enrol = |caller: Caller| {
        episodes.agents.clone().with_abr_fn(lockstep::AGENT, "", move |_, _| {
            Ok(Box::new(Waiting { caller: caller.clone(), layout, reported: shared.clone() }))
        })
    };
    let conclude = move |result: CellResult| {
        let figures = result.flows[usize::from(flow.0)].figures().expect("it is a video");
        let reported = *reported.lock().unwrap_or_else(PoisonError::into_inner);
        last_report(&playback, figures, layout, reported.map(|(start, _)| start))
    };
    Lockstep::launch(cell, enrol, conclude)
}

impl Agent for Waiting {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let is_new = |last: &&Download| reported.is_none_or(|(start, _)| start != last.start);
        let mut turn = Turn::default();
        if let Some(last) = seen.history.last().filter(is_new) {
            let utility = seen.last_utility();
            let previous = reported.replace((last.start, utility)).map_or(utility, |it| it.1);
            turn.reward = seen.qoe.reward(utility, previous, last.stall.as_secs_f64());
            turn.figures = figures_of(last, seen.video.ladder()[last.level].kbps());
        }
        let action = self.caller.ask(turn, array_of(seen, self.layout));
        Ok(Decision::level(action.map_err(AgentError::failed)? as usize))
    }
}

/// No agent is asked after the last chunk, so what it would see is made from the records.
fn last_report(
    playback: &Playback,
    VideoFigures { chunks, summary, .. }: &VideoFigures,
    layout: Layout,
    reported: Option<Time>,
) -> Report {
    let history: Vec<_> =
        chunks[chunks.len().saturating_sub(HISTORY)..].iter().map(download_of).collect();
    let (mut seen, mut turn) = (playback.observation(), Turn::default());
    if let Some(last) = chunks.last() {
        (seen.chunk, seen.last_level, seen.buffer) = (last.chunk + 1, last.level, last.buffer);
        seen.history = &history;
        if reported != Some(last.start) {
            turn = turn_of(last);
        }
    }
    turn.end = Some(Box::new(end_of(playback, *summary)));
    (turn, Some(array_of(&seen, layout)))
}

fn playback_of<'a>(episodes: &Episodes, cell: &'a Cell) -> &'a Playback {
    &episodes.flow_of(cell).settings::<Video>().expect("the kind was checked").playback
}

fn reseeded(cell: &Cell, draw: Draw) -> Cell {
    let mut cell = cell.clone();
    cell.seed = Seed(draw.seed);
    cell
}

fn array_of(seen: &Observation, layout: Layout) -> Vec<f32> {
    let shape = layout.shape(seen.video.levels()).expect("the ladder was checked");
    let mut array = vec![0.0; shape.iter().product()];
    layout.write(seen, &mut array);
    array
}

fn download_of(record: &ChunkRecord) -> Download {
    let ChunkRecord { start, level, size, download, stall, buffer, .. } = *record;
    Download { start, level, size, duration: download, stall, buffer }
}

fn turn_of(record: &ChunkRecord) -> Turn {
    let figures = figures_of(&download_of(record), record.bitrate.kbps());
    Turn { reward: record.reward, figures, end: None }
}

fn figures_of(chunk: &Download, bitrate_kbps: f64) -> [f64; FIGURES] {
    let [download, stall, buffer] =
        [chunk.duration, chunk.stall, chunk.buffer].map(|span| span.as_nanos() as u64 as f64 / 1e9);
    [bitrate_kbps, chunk.size.bytes() as f64, download, stall, buffer]
}

fn end_of(playback: &Playback, summary: Summary) -> End {
    End {
        is_whole: summary.chunks == playback.settings().chunks_of(playback.video()),
        total: summary.qoe.unwrap_or(0.0) * summary.chunks.saturating_sub(1).max(1) as f64,
        results: Results::Video(summary),
    }
}
