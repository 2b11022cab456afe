//! `kind = "video"`: a player that downloads chunks at the levels that its agent picks.

mod figures;
mod options;
mod own_qoe;
mod real_player;
mod unlinked;
mod view;

use std::sync::Arc;
use std::time::Duration;

use base::Bitrate;
use base::units::parse_duration;
pub use figures::VideoFigures;
use futures_util::future::LocalBoxFuture;
use own_qoe::OwnQoe;
use player::abr::{self, Agent, AgentError, Decision, Observation, Progress};
use player::chunk_sim::Model;
use player::playback::{Playback, PlaybackSettings, SettingsError};
use player::qoe::{Qoe, twitch};
use player::session::{Delays, Options, Player};
pub(crate) use view::FURTHER_VIDEO_VIEWS;
use view::{PRESENTATION, VIEW, show};

use super::{AgentChoice, Carriage, Chunked, Context, Decisions, Figures, Kind, Ready, Traffic, Wire};
use crate::run::CellError;
use crate::scenario::{Cell, Engine, FileRole, Flow, Keys, NamedFiles, ScenarioError, Setting, positive_duration};
use crate::tolerance::{Tolerances, absolute, relative};

pub(super) const KIND: Kind = Kind {
    description: "adaptive video over HTTP",
    keys: &[KEYS, options::KEYS, Carriage::KEYS],
    fields: &[
        "qoe", "qoe_quality", "qoe_stall", "qoe_switch", "bitrate_kbps", "stall_s",
        "startup_s", "buffer_s", "chunks", "stalls", "stall_ratio", "switches", "switch_kbps",
        "ssim_db", "ssim_change_db", "vmaf", "bytes", "wasted_bytes", "download_s",
        "goodput_kbps", "latency_s", "qoe_total", "qoe_live", "abandoned", "replaced",
        "audio_bytes", "seek_s", "skipped_s", "speed_change", "wasted_ratio",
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
    "player",
    "video",
    "ladder_kbps",
    "chunks",
    "start_level",
    "max_buffer",
    "qoe",
    "planned_qoe",
    "leave_after",
    "live",
    "live_delay",
    "connection_per_chunk",
    "agent_timeout",
];

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Video {
    pub playback: Playback,
    pub options: Options,
    pub agent: AgentChoice,
    pub carriage: Carriage,
    /// Set if the playback's QoE is only what agents plan for.
    own_qoe: Option<OwnQoe>,
    /// The video as the scenario names it.
    source: String,
    /// The scenario has one of the options' keys, even if only to turn it off.
    names_options: bool,
    warnings: Vec<String>,
}

struct Viewer<'a> {
    video: &'a Video,
    context: Context<'a>,
    playback: Playback,
    agent: TimedAgent,
}

struct TimedAgent(Box<dyn Agent>, Decisions);

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let catch_up = options::catch_up(keys)?;
    let live = keys.flag("live")?.unwrap_or(false);
    let ladder = keys.read("ladder_kbps", parse_ladder)?;
    let default = if live || catch_up.is_some() { "builtin:live" } else { "builtin:hd" };
    let source = keys.get("video").map_or(default.to_owned(), Setting::text);
    let video = keys.inputs.video(&source, keys.at("video").origin.folder(), ladder.as_deref());
    let video = video.map_err(|error| keys.at("video").origin.error(error))?;

    let usual = if live { PlaybackSettings::live() } else { PlaybackSettings::default() };
    let settings = PlaybackSettings {
        chunks: keys.count("chunks")?,
        start_level: if options::agent_starts(keys) { None } else { keys.count("start_level")? },
        max_buffer: keys.read("max_buffer", parse_duration)?.unwrap_or(usual.max_buffer),
        leave_after: keys.read("leave_after", positive_duration)?,
        live_delay: keys.read("live_delay", parse_duration)?.or(catch_up.map(|it| it.target)).or(usual.live_delay),
    };
    let own_qoe = OwnQoe::read(keys)?;
    let qoe_key = if own_qoe.is_some() { "planned_qoe" } else { "qoe" };
    let twitch = keys.read(qoe_key, |text| twitch::parse(text, &video))?.flatten();
    let qoe = match twitch {
        Some((qoe, _)) => qoe,
        None => keys.read(qoe_key, str::parse)?.unwrap_or(Qoe::LINEAR),
    };
    let playback = Playback::new(video, qoe, settings).map_err(|error| {
        let key = match error {
            SettingsError::Chunks { .. } => "chunks",
            SettingsError::StartLevel { .. } => "start_level",
            SettingsError::MaxBuffer => "max_buffer",
            _ => qoe_key,
        };
        keys.at(key).origin.error(error)
    })?;
    let (agent, carriage) = (AgentChoice::read(keys, "abr", super::USUAL_AGENT, "video")?, Carriage::read(keys)?);
    let options = options::read(keys, &playback, catch_up, twitch.map(|(_, penalty)| penalty))?;
    let names_options = options::KEYS.iter().any(|key| keys.get(key).is_some());
    let warnings = options::warnings(keys, &playback, &options, &agent);
    let video = Video { playback, options, agent, carriage, own_qoe, source, names_options, warnings };
    real_player::hand_over(keys, video)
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
    /// Whether the user's own function scores it, and not the QoE of its playback.
    pub fn has_own_qoe(&self) -> bool {
        self.own_qoe.is_some()
    }

    fn built_in_agent(
        &self,
        Context { cell, flow, options, .. }: Context,
        playback: &Playback,
        network: Option<&Model>,
    ) -> Result<Box<dyn Agent>, ScenarioError> {
        options::check_start(&self.options, &self.agent, &options.agents.abr)?;
        let (mut context, origin) = (abr::Context::new(playback), &self.agent.origin);
        (context.seed, context.base, context.network) = (flow.seed(cell), origin.folder(), network);
        options.agents.abr.build(&self.agent.text, &context).map_err(|error| origin.error(error))
    }

    pub(crate) fn check_agent_and_qoe(&self, context: Context, network: Option<&Model>) -> Result<(), ScenarioError> {
        self.own_qoe.iter().try_for_each(|own| own.check(context, &self.playback))?;
        if !self.agent.check_outside_agent(context, &self.playback)? {
            self.built_in_agent(context, &self.playback, network)?;
        }
        Ok(())
    }

    fn start(&self, context: Context, network: Option<&Model>) -> Result<(Playback, Box<dyn Agent>), CellError> {
        let playback = self.playback.clone().starting_at(context.flow.start);
        let agent = match self.agent.outside_agent(context, &playback)? {
            Some(agent) => agent,
            None => self.built_in_agent(context, &playback, network)?,
        };
        Ok((playback, agent))
    }

    /// The link's future, for agents that may know it. No model has more than one link.
    fn future(&self, Context { cell, flow, options, .. }: Context) -> Option<Result<Model, CellError>> {
        (flow.hops().len() == 1).then(|| self.model(cell, flow, options.engine))
    }

    fn player(&self, Context { cell, flow, .. }: Context, playback: Playback) -> Result<Player, CellError> {
        let mut delays = Delays::default();
        for hop in flow.routes[0].hops().iter().filter(|_| playback.settings().live_delay.is_some()) {
            delays.add(cell.topology.config(*hop), cell.topology.config(hop.reversed()), flow.id);
        }
        Ok(Player::new(playback, self.options.clone())?.over(delays))
    }

    /// How much video is watched.
    fn content_length(&self) -> Duration {
        let (video, settings) = (self.playback.video(), self.playback.settings());
        let length = video.chunk_duration().saturating_mul(settings.chunks_of(video) as u32);
        self.options.seeks.iter().fold(length, |length, seek| (length + seek.from).saturating_sub(seek.to))
    }
}

impl Traffic for Video {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        let (playback, agent) = self.start(context, self.future(context).and_then(Result::ok).as_ref())?;
        Ok(Box::new(Viewer { video: self, context, playback, agent: TimedAgent(agent, Decisions::default()) }))
    }

    fn demand(&self) -> Bitrate {
        let audio = self.options.audio.as_ref().map_or(Bitrate::ZERO, |audio| audio.ladder()[0]);
        self.playback.video().ladder().last().map_or(Bitrate::MAX, |top| (*top + audio) * 1.5)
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
        let mut paths = self.playback.video().provenance().files.clone();
        // The first is the video's own manifest.
        paths.extend(self.options.audio.iter().flat_map(|it| it.provenance().files.iter().skip(1).cloned()));
        let video = NamedFiles { name: self.source.clone(), paths, role: FileRole::Shared };
        std::iter::once(video).chain(self.agent.files()).chain(self.own_qoe.iter().flat_map(OwnQoe::files)).collect()
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn check(&self, context: Context<'_>) -> Result<(), ScenarioError> {
        let (engine, model) = (context.options.engine, self.future(context));
        if let (Some(Err(error)), Engine::Sim | Engine::Fluid) = (&model, engine)
            && context.cell.check_engine(engine).and(context.cell.check_ccas(engine)).is_ok()
        {
            return Err(context.flow.origin.error(error));
        }
        self.check_agent_and_qoe(context, model.and_then(Result::ok).as_ref())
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
        let viewing = player::chunk_sim::play(self.player(context, playback)?, model, context.end(), &mut *agent)?;
        let is_whole = !viewing.log.is_cut_short;
        let mut figures = VideoFigures::of(viewing, self, context)?;
        figures.warning = options::warning_of_model(&self.options, context);
        Ok((Box::new(figures), is_whole))
    }
}

impl Ready for Viewer<'_> {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let Viewer { video, context, playback, agent } = self;
        let context = *context;
        Box::pin(async move {
            let player = video.player(context, playback.clone())?;
            let show = |live: &_, status: &_| show(context, live, Some(status));
            let viewing = player::http::play(context.on(&wire), player, agent, show).await?;
            let mut figures = VideoFigures::of(viewing, video, context)?;
            figures.decisions = (context.options.engine == Engine::Kernel).then(|| agent.1.clone());
            Ok(Box::new(figures) as _)
        })
    }
}

impl Agent for TimedAgent {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        self.1.time(observation.now, || self.0.decide(observation))
    }

    fn first(&mut self, observation: &Observation) -> Result<Option<Decision>, AgentError> {
        self.0.first(observation)
    }

    fn replace(&mut self, observation: &Observation, decision: Decision) -> Result<Option<usize>, AgentError> {
        self.0.replace(observation, decision)
    }

    fn progress_interval(&self) -> Option<Duration> {
        self.0.progress_interval()
    }

    fn progress(&mut self, observation: &Observation, progress: &Progress) -> Result<Option<usize>, AgentError> {
        self.0.progress(observation, progress)
    }
}
