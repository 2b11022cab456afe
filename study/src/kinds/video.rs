//! `kind = "video"`: a player that downloads chunks at the levels that its agent picks.

use std::sync::Arc;
use std::time::Duration;

use base::units::parse_duration;
use base::{Bitrate, DataSize, Time};
use futures_util::future::LocalBoxFuture;
use player::abr::{self, Agent, AgentError, Decision, Observation};
use player::chunk_sim::{ChunkSession, Model};
use player::playback::{ChunkRecord, Playback, PlaybackSettings, SettingsError, Summary};
use player::qoe::Qoe;

use super::{AgentChoice, Carriage, Chunked, Context, Decisions, Figures, Kind, Ready, Traffic, Wire};
use crate::exec::ExecAgent;
use crate::live::{self, Metric, View};
use crate::presentation::{Columns, Criterion, DROPS, Line, Measure, Panel, Plot, Presentation, QUEUE, Style};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;
use crate::scenario::{Cell, Engine, FileRole, Flow, Keys, NamedFiles, ScenarioError, Setting, positive_duration};
use crate::tolerance::{Tolerances, absolute, relative};

pub(super) const KIND: Kind = Kind {
    description: "adaptive video over HTTP",
    keys: &[KEYS, Carriage::KEYS],
    fields: &[
        "qoe", "qoe_quality", "qoe_stall", "qoe_switch", "bitrate_kbps", "stall_s",
        "startup_s", "buffer_s", "chunks", "stalls", "stall_ratio", "switches", "switch_kbps",
        "ssim_db", "ssim_change_db", "vmaf", "bytes", "wasted_bytes", "download_s",
        "goodput_kbps",
    ],
    read,
    presentation: &PRESENTATION,
    view: Some(&VIEW),
    tolerances: Tolerances {
        legend: "Video: errors against kernel. Download time is the median over replayed chunks; the rest\n\
                 are means over sessions that each engine played itself. Tau 1 is the same ranking.",
        figures: &[
            absolute("qoe", "QoE", "", 3).within(0.1),
            absolute("stall_s", "stall", "s", 2).within(1.0),
            absolute("bitrate_kbps", "bitrate", "kbit/s", 0),
            // Only for a video that cannot be replayed, since it shares its link.
            relative("download_s", "mean_download", "mean download time", 0.05),
        ],
        has_chunks: true,
    },
};

const KEYS: &[&str] = &[
    "abr",
    "video",
    "ladder_kbps",
    "chunks",
    "start_level",
    "max_buffer",
    "qoe",
    "leave_after",
    "live",
    "live_delay",
    "connection_per_chunk",
    "agent_timeout",
];

const BITRATE_MBPS: Metric = Metric::of_flow("bitrate_mbps");
const BUFFER_SECONDS: Metric = Metric::of_flow("buffer_seconds");
const VIEW: View = View {
    name: "video",
    needs: Some(BUFFER_SECONDS),
    is_by_flow: false,
    rows: &[
        &[live::THROUGHPUT],
        &[
            live::Panel::plain("Bitrate, Mbit/s", BITRATE_MBPS),
            live::Panel { marks: Some(live::STALLED), ..live::Panel::plain("Buffer, s (x = stall)", BUFFER_SECONDS) },
        ],
        &[live::QUEUE, live::Panel::plain("Congestion window, kB", live::CWND_KILOBYTES)],
    ],
    figures: &[(BITRATE_MBPS, "Mbit/s"), (BUFFER_SECONDS, "s buffer"), (live::QUEUE_MS, "ms queue")],
};

const fn score(field: &'static str, label: &'static str) -> Measure {
    Measure { signed: true, defined_by: Some("qoe"), ..Measure::new(field, label, 1.0, 3) }
}

const QOE: Measure = score("qoe", "QoE per chunk").higher_is_better(0.02);
const BITRATE: Measure = Measure::new("bitrate_kbps", "Bitrate, Mbit/s", 1e-3, 3).over("chunks");
const STALL: Measure = Measure::new("stall_s", "Stall, s", 1.0, 2).over("chunks").lower_is_better(0.25);
const BUFFER: Measure = Measure::new("buffer_s", "Buffer, s", 1.0, 1).over("chunks");

const PRESENTATION: Presentation = Presentation {
    kind: "video",
    heading: "Video",
    compared: &[QOE],
    summary: &[
        QOE,
        BITRATE,
        STALL,
        Measure::new("startup_s", "Start-up, s", 1.0, 2).over("chunks").lower_is_better(0.1),
        BUFFER,
    ],
    brief: &[
        QOE.brief("QoE", 3),
        BITRATE.brief("Mbit/s", 2),
        STALL.brief("stall s", 2),
        BUFFER.brief("buffer s", 1),
        Measure::new("download_s", "fetch s", 1.0, 2),
        QUEUE.brief("queue ms", 0),
        DROPS,
    ],
    plots: &[
        Plot::Means { name: "qoe-mean", title: "Mean QoE", axis: QOE.label, of: &[QOE] },
        Plot::Means {
            name: "qoe-components",
            title: "QoE is the quality less the two penalties",
            axis: QOE.label,
            of: &[
                score("qoe_quality", "quality"),
                Measure::new("qoe_stall", "stall penalty", 1.0, 3),
                Measure::new("qoe_switch", "switching penalty", 1.0, 3),
            ],
        },
        Plot::Cdf { name: "qoe-cdf", of: QOE },
        Plot::Cdf { name: "bitrate-cdf", of: BITRATE },
        Plot::Cdf { name: "stall-cdf", of: STALL },
        Plot::Cdf {
            name: "switch-cdf",
            of: Measure::new("switch_kbps", "Mean switch, Mbit/s", 1e-3, 3).over("chunks"),
        },
        Plot::TradeOff {
            name: "quality-stall",
            title: "Quality against stall",
            across: Measure::new("stall_ratio", "Time stalled, %", 100.0, 2).over("chunks"),
            up: &[
                Measure::new("ssim_db", "SSIM, dB", 1.0, 2),
                Measure::new("vmaf", "VMAF, 0 to 100", 1.0, 1),
                BITRATE,
            ],
        },
        Plot::TradeOff {
            name: "buffer-qoe",
            title: "QoE against buffer",
            across: BUFFER,
            up: &[QOE],
        },
    ],
    // Zwei's rule.
    ranking: &[
        Criterion { measure: STALL, higher_wins: false, draw_within: 0.01 },
        Criterion { measure: BITRATE, higher_wins: true, draw_within: 10.0 },
    ],
    time_column: "start_s",
    timeline,
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Video {
    pub playback: Playback,
    pub agent: AgentChoice,
    pub carriage: Carriage,
    /// The video as the scenario names it.
    source: String,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VideoFigures {
    pub summary: Summary,
    pub chunks: Vec<ChunkRecord>,
    /// How many of them were requested in the warm-up, which the figures leave out.
    pub warmup_chunks: usize,
    /// The QoE's reward for quality and its penalty for stalls, per chunk; switches are the rest.
    pub qoe_quality: f64,
    pub qoe_stall: f64,
    /// Only on `kernel`, where thinking takes time.
    pub decisions: Option<Decisions>,
}

struct Player<'a> {
    context: Context<'a>,
    playback: Playback,
    agent: TimedAgent,
}

struct TimedAgent(Box<dyn Agent>, Decisions);

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let live = keys.flag("live")?.unwrap_or(false);
    let ladder = keys.read("ladder_kbps", parse_ladder)?;
    let default = if live { "builtin:live" } else { "builtin:hd" };
    let source = keys.get("video").map_or(default.to_owned(), Setting::text);
    let video = keys.inputs.video(&source, keys.at("video").origin.folder(), ladder.as_deref());
    let video = video.map_err(|error| keys.at("video").origin.error(error))?;

    let usual = if live { PlaybackSettings::live() } else { PlaybackSettings::default() };
    let settings = PlaybackSettings {
        chunks: keys.count("chunks")?,
        start_level: keys.count("start_level")?,
        max_buffer: keys.read("max_buffer", parse_duration)?.unwrap_or(usual.max_buffer),
        leave_after: keys.read("leave_after", positive_duration)?,
        live_delay: keys.read("live_delay", parse_duration)?.or(usual.live_delay),
    };
    let qoe = keys.read("qoe", str::parse)?.unwrap_or(Qoe::LINEAR);
    let playback = Playback::new(video, qoe, settings).map_err(|error| {
        let key = match error {
            SettingsError::Chunks { .. } => "chunks",
            SettingsError::StartLevel { .. } => "start_level",
            SettingsError::MaxBuffer => "max_buffer",
            _ => "qoe",
        };
        keys.at(key).origin.error(error)
    })?;
    let (agent, carriage) = (AgentChoice::read(keys, "abr", "robust-mpc")?, Carriage::read(keys)?);
    Ok(Arc::new(Video { playback, agent, carriage, source }))
}

fn parse_ladder(text: &str) -> Result<Vec<Bitrate>, String> {
    let rate = |kbps: &str| kbps.trim().parse().ok().map(Bitrate::from_kbps);
    let rates = text
        .split(',')
        .map(|kbps| rate(kbps).filter(|it| *it > Bitrate::ZERO && *it <= Bitrate::MAX));
    let ladder: Option<Vec<_>> = rates.collect();
    ladder.ok_or_else(|| "write a list of rates in kbit/s, such as [300, 750, 1200]".to_owned())
}

impl Video {
    fn built_in_agent(
        &self,
        Context { cell, flow, options, .. }: Context,
        playback: &Playback,
        network: Option<&Model>,
    ) -> Result<Box<dyn Agent>, ScenarioError> {
        let (mut context, origin) = (abr::Context::new(playback), &self.agent.origin);
        (context.seed, context.base, context.network) = (flow.seed(cell), origin.folder(), network);
        options.agents.abr.build(&self.agent.text, &context).map_err(|error| origin.error(error))
    }

    fn start(&self, context: Context, network: Option<&Model>) -> Result<(Playback, Box<dyn Agent>), CellError> {
        let playback = self.playback.clone().starting_at(context.flow.start);
        let agent: Box<dyn Agent> = match self.agent.launch(context)? {
            Some(launch) => Box::new(ExecAgent::start(launch, context.flow.seed(context.cell))?),
            None => self.built_in_agent(context, &playback, network)?,
        };
        Ok((playback, agent))
    }

    /// The link's future, for agents that may know it. No model has more than one link.
    fn future(&self, Context { cell, flow, options, .. }: Context) -> Option<Result<Model, CellError>> {
        (flow.hops().len() == 1).then(|| self.model(cell, flow, options.engine))
    }

    fn content_length(&self) -> Duration {
        let (video, settings) = (self.playback.video(), self.playback.settings());
        video.chunk_duration().saturating_mul(settings.chunks_of(video) as u32)
    }
}

impl Traffic for Video {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        let (playback, agent) = self.start(context, self.future(context).and_then(Result::ok).as_ref())?;
        Ok(Box::new(Player { context, playback, agent: TimedAgent(agent, Decisions::default()) }))
    }

    fn demand(&self) -> Bitrate {
        self.playback.video().ladder().last().map_or(Bitrate::MAX, |top| *top * 1.5)
    }

    fn length(&self, _: Bitrate) -> Option<Duration> {
        let (length, settings) = (self.content_length(), self.playback.settings());
        Some((length - settings.max_buffer.min(length) / 3).min(settings.leave_after.unwrap_or(length)))
    }

    fn least_length(&self, rate: Bitrate) -> Duration {
        let (length, video) = (self.content_length(), self.playback.video());
        let ahead = self.playback.settings().max_buffer.saturating_add(2 * video.chunk_duration());
        // Chunks may be well under their level's nominal size.
        length.saturating_sub(ahead).max(rate.time_for((video.ladder()[0] * 0.5).over(length)))
    }

    fn gives_up(&self) -> bool {
        self.playback.settings().leave_after.is_some()
    }

    fn carriage(&self) -> Option<&Carriage> {
        Some(&self.carriage)
    }

    fn agent(&self) -> Option<&AgentChoice> {
        Some(&self.agent)
    }

    fn may_block(&self) -> bool {
        true
    }

    fn files(&self) -> Vec<NamedFiles> {
        let paths = self.playback.video().provenance().files.clone();
        let video = NamedFiles { name: self.source.clone(), paths, role: FileRole::Shared };
        std::iter::once(video).chain(self.agent.files()).collect()
    }

    fn warnings(&self) -> &[String] {
        self.playback.video().warnings()
    }

    fn check(&self, context: Context<'_>) -> Result<(), ScenarioError> {
        let (engine, model) = (context.options.engine, self.future(context));
        if let (Some(Err(error)), Engine::Sim | Engine::Fluid) = (&model, engine)
            && context.cell.check_engine(engine).and(context.cell.check_ccas(engine)).is_ok()
        {
            return Err(context.flow.origin.error(error));
        }
        if !self.agent.is_program() {
            self.built_in_agent(context, &self.playback, model.and_then(Result::ok).as_ref())?;
        }
        Ok(())
    }

    fn chunked(&self) -> Option<&dyn Chunked> {
        Some(self)
    }
}

impl Chunked for Video {
    fn model(&self, cell: &Cell, flow: &Flow, engine: Engine) -> Result<Model, CellError> {
        Ok(match engine {
            Engine::Fluid => Model::fluid(&cell.path_of(flow))?,
            _ => Model::sim(&cell.path_of(flow), &self.carriage.settings, cell.seed)?,
        })
    }

    fn play(&self, context: Context<'_>, model: Model) -> Result<(Box<dyn Figures>, bool), CellError> {
        let (playback, mut agent) = self.start(context, Some(&model))?;
        let (chunks, summary) = ChunkSession::new(playback.clone(), model).until(context.end()).play(&mut *agent)?;
        let is_whole = chunks.len() == playback.settings().chunks_of(playback.video());
        Ok((Box::new(VideoFigures::of(&playback, chunks, summary, context.cell.sampling.warmup)), is_whole))
    }
}

impl Ready for Player<'_> {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let Player { context, playback, agent } = self;
        let context = *context;
        let show = move |state: &player::http::Live| {
            let video = state.video.as_ref();
            let values = [
                (BITRATE_MBPS, video.map(|video| video.bitrate.mbps())),
                (BUFFER_SECONDS, video.map(|video| video.buffer.as_secs_f64())),
                (live::STALLED, video.map(|video| f64::from(video.stalled))),
                (live::CWND_KILOBYTES, state.sender.map(|it| it.cwnd.bytes() as f64 / 1e3)),
            ];
            context.sampler().send(state.time, values);
        };
        Box::pin(async move {
            let chunks = player::http::stream(context.on(&wire), playback, agent, show).await?;
            let summary = playback.summary(&chunks);
            let decisions = (context.options.engine == Engine::Kernel).then(|| agent.1.clone());
            Ok(Box::new(VideoFigures { decisions, ..VideoFigures::of(playback, chunks, summary, context.cell.sampling.warmup) }) as _)
        })
    }
}

impl Agent for TimedAgent {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        self.1.time(observation.now, || self.0.decide(observation))
    }
}

impl VideoFigures {
    fn of(playback: &Playback, chunks: Vec<ChunkRecord>, summary: Summary, warmup: Time) -> VideoFigures {
        let warmup_chunks = chunks.partition_point(|chunk| chunk.start < warmup);
        let summary = after_warmup(playback, &chunks, warmup_chunks).unwrap_or(summary);
        let (qoe, scored) = (playback.qoe(), chunks.get(warmup_chunks.max(1)..).unwrap_or_default());
        let per_chunk = |total: f64| total / scored.len().max(1) as f64;
        let utilities = scored.iter().map(|it| qoe.utility_of(playback.video(), it.chunk, it.level));
        VideoFigures {
            qoe_quality: per_chunk(qoe.quality * utilities.sum::<f64>()),
            qoe_stall: per_chunk(qoe.stall * summary.stall_s),
            summary,
            chunks,
            warmup_chunks,
            decisions: None,
        }
    }

    fn measured(&self) -> &[ChunkRecord] {
        &self.chunks[self.warmup_chunks..]
    }

    /// From the first request to the last whole chunk.
    pub fn goodput(&self) -> Bitrate {
        let ends = self.measured().first().zip(self.measured().last());
        let size: DataSize = self.measured().iter().map(|record| record.size).sum();
        Bitrate::of(size, ends.map(|(first, last)| last.end() - first.start).unwrap_or_default())
    }
}

/// The summary without the first `left_out` chunks. Start-up is as it was.
fn after_warmup(playback: &Playback, chunks: &[ChunkRecord], left_out: usize) -> Option<Summary> {
    // Like a session's first, the last of them is not scored, but a switch from it counts.
    let (last, rest) = chunks[left_out.checked_sub(1)?..].split_first()?;
    let summary = playback.summary(&chunks[left_out - 1..]);
    let buffers = rest.iter().map(|chunk| chunk.buffer.as_secs_f64());
    Some(Summary {
        startup_s: chunks[0].stall.as_secs_f64(),
        buffer_s: buffers.sum::<f64>() / rest.len().max(1) as f64,
        chunks: rest.len(),
        bytes: summary.bytes - last.size.bytes(),
        wasted_bytes: summary.wasted_bytes.min(summary.bytes - last.size.bytes()),
        ..summary
    })
}

impl Figures for VideoFigures {
    fn fields(&self) -> Row {
        let (mut fields, qoe) = (Row::default(), self.summary.qoe);
        fields.extend(self.summary);
        fields.set("qoe_quality", qoe.map(|_| self.qoe_quality));
        fields.set("qoe_stall", qoe.map(|_| self.qoe_stall));
        fields.set("qoe_switch", qoe.map(|qoe| self.qoe_quality - self.qoe_stall - qoe));
        let downloads = self.measured().iter().map(|record| record.download.as_secs_f64());
        fields.set("download_s", downloads.sum::<f64>() / self.measured().len() as f64);
        fields.set("goodput_kbps", self.goodput().kbps());
        fields
    }

    fn is_measured(&self) -> bool {
        !self.measured().is_empty() || self.summary.stall_s > 0.0
    }

    fn series(&self) -> Vec<u8> {
        series_csv_or_header(&self.chunks)
    }

    fn decisions(&self) -> Option<&Decisions> {
        self.decisions.as_ref()
    }
}

fn timeline(chunks: &Columns) -> Vec<Line> {
    let line = |name, panel, style| Line { name, panel, style, points: Vec::new() };
    let mut bitrate = line("bitrate", Panel::Rate, Style::Joined);
    let mut speed = line("download speed", Panel::Rate, Style::LinkEstimate);
    let mut buffer = line("buffer", Panel::Buffer, Style::Joined);
    let mut stalls = line("stall", Panel::Buffer, Style::Marks);
    for [chunk, start, download, wait, kbps, bytes, stall, level] in chunks.records([
        "chunk",
        "start_s",
        "download_s",
        "wait_s",
        "bitrate_kbps",
        "bytes",
        "stall_s",
        "buffer_s",
    ]) {
        let end = start + download;
        bitrate.points.extend([start, end + wait].map(|time| (time, kbps * 1e-3)));
        speed.points.extend((download > 0.0).then(|| (end, bytes * 8e-6 / download)));
        let before = buffer.points.last().map_or(0.0, |(at, level)| (level - (end - at)).max(0.0));
        buffer.points.extend([
            (end - stall, before),
            (end, before),
            (end, level + wait),
            (end + wait, level),
        ]);
        stalls.points.extend((stall > 0.0 && chunk > 0.0).then_some((end - stall / 2.0, 0.0)));
    }
    vec![bitrate, speed, buffer, stalls, chunks.window("start_s")]
}

