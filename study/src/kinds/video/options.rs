//! The keys that ask for more than one whole chunk after another.

use std::time::Duration;

use base::spec::choose;
use base::units::{parse_duration, parse_fraction};
use base::{Bitrate, Spec};
use player::abr::{AgentKind, CLASSIC, Registry};
use player::playback::Playback;
use player::qoe::twitch::LivePenalty;
use player::session::{CatchUp, Options, OptionsError, Seek};
use player::video::{USUAL_AUDIO_RATE, Video};

use crate::kinds::{AgentChoice, Context};
use crate::scenario::{Engine, Keys, ScenarioError, positive_duration};

pub(super) const KEYS: &[&str] = &[
    "audio",
    "abandon",
    "replace",
    "seek",
    "startup_buffer",
    "low_latency",
    "part",
    "target_latency",
    "catch_up",
    "max_drift",
];

const USUAL_TARGET: Duration = Duration::from_secs(3);
const USUAL_PART: Duration = Duration::from_millis(100);

/// Whether `start_level` leaves the first chunk to the agent.
pub(super) fn agent_starts(keys: &Keys) -> bool {
    keys.get("start_level").is_some_and(|level| level.text().trim().eq_ignore_ascii_case("agent"))
}

/// A video that has this is live.
pub(super) fn catch_up(keys: &Keys) -> Result<Option<CatchUp>, ScenarioError> {
    let low_latency = keys.flag("low_latency")?;
    let target = keys.read("target_latency", positive_duration)?;
    let joined = keys.read("live_delay", parse_duration)?.filter(|delay| !delay.is_zero());
    let target = target.or((low_latency == Some(true)).then(|| joined.unwrap_or(USUAL_TARGET)));
    let speed = keys.read("catch_up", parse_fraction)?;
    let drift = keys.read("max_drift", |text| match text.trim().to_lowercase().as_str() {
        "off" | "false" => Ok(None),
        _ => positive_duration(text).map(Some).map_err(|why| format!("{why}; \"off\" never skips")),
    })?;
    // A matrix may turn low_latency off and keep the keys that go with it.
    let stray = [("part", false), ("catch_up", target.is_some()), ("max_drift", target.is_some())]
        .into_iter()
        .find(|(key, applies)| low_latency.is_none() && !applies && keys.get(key).is_some());
    if let Some((key, _)) = stray {
        return Err(keys.at(key).origin.error(format_args!("{key} needs low_latency = true")));
    }
    Ok(target.map(|target| {
        let mut catch_up = CatchUp::new(target);
        catch_up.max_speed_change = speed.unwrap_or(catch_up.max_speed_change);
        catch_up.max_drift = drift.unwrap_or(catch_up.max_drift);
        catch_up
    }))
}

pub(super) fn read(
    keys: &Keys,
    playback: &Playback,
    catch_up: Option<CatchUp>,
    live_penalty: Option<LivePenalty>,
) -> Result<Options, ScenarioError> {
    let (mut options, video) = (Options::default(), playback.video());
    options.audio = keys.read("audio", |text| parse_audio(text, video))?.flatten();
    options.abandon = keys.flag("abandon")?.unwrap_or(false);
    options.replace = keys.flag("replace")?.unwrap_or(false);
    options.agent_starts = agent_starts(keys);
    options.startup_buffer = keys.read("startup_buffer", parse_duration)?;
    options.seeks = keys.read("seek", parse_seeks)?.unwrap_or_default();
    let part = keys.read("part", positive_duration)?;
    let part = part.unwrap_or(USUAL_PART.min(video.chunk_duration()));
    options.part = keys.flag("low_latency")?.unwrap_or(false).then_some(part);
    (options.catch_up, options.live_penalty) = (catch_up, live_penalty);
    options.check(playback).map_err(|error| {
        let key = match error {
            OptionsError::StartupBuffer { .. } => "startup_buffer",
            OptionsError::Part { .. } => "part",
            OptionsError::SpeedChange => "catch_up",
            OptionsError::NotLive => "qoe",
            _ => "seek",
        };
        keys.at(key).origin.error(error)
    })?;
    Ok(options)
}

/// The video's own, and those about what the options do or leave undone.
pub(super) fn warnings(
    keys: &Keys,
    playback: &Playback,
    options: &Options,
    agent: &AgentChoice,
) -> Vec<String> {
    let video = playback.video();
    let mut warnings = video.warnings().to_vec();
    warnings.extend(options.audio.iter().flat_map(Video::warnings).cloned());
    if let (Some(_), None, [manifest, ..]) = (video.audio(), keys.get("audio"), &video.provenance().files[..]) {
        warnings.push(format!(
            "{}: its audio is not played, so the link has more room than a real player would find; \
             set audio = true to play it, or audio = false if that is meant",
            manifest.display()
        ));
    }
    if !options.is_plain() && is_named(agent, "optimal") {
        warnings.push(
            "optimal plans for one whole chunk after another, so with these options of the player it is no ceiling".to_owned(),
        );
    }
    if let Some(catch_up) = options.catch_up.filter(|it| options.part.is_none() && it.target <= video.chunk_duration()) {
        warnings.push(format!(
            "a target_latency of {:?} cannot be held with whole chunks of {:?}; raise it, or set low_latency = true",
            catch_up.target,
            video.chunk_duration()
        ));
    }
    warnings
}

/// Where `sim` is known to be far from packets.
pub(super) fn warning_of_model(options: &Options, context: Context) -> Option<String> {
    let is_sim_in_parts = context.options.engine == Engine::Sim && options.part.is_some();
    (is_sim_in_parts && context.cell.path_of(context.flow).down.loss.mean() > 0.0).then(|| {
        "the sim engine mends each live part's losses before it sends the next, which understates \
         the throughput of a lossy link; the engine virtual does not"
            .to_owned()
    })
}

/// Fails if the first chunk is left to one of the learned agents, whose inputs need a download.
pub(super) fn check_start(options: &Options, agent: &AgentChoice, registry: &Registry) -> Result<(), ScenarioError> {
    let is_among = |kinds: &[AgentKind]| kinds.iter().any(|kind| is_named(agent, kind.name));
    if options.agent_starts && is_among(registry.kinds()) && !is_among(CLASSIC) {
        return Err(agent.origin.error(
            "this agent needs a download to go by, so it cannot choose the first chunk; give start_level a number",
        ));
    }
    Ok(())
}

fn is_named(agent: &AgentChoice, name: &str) -> bool {
    agent.text.parse().is_ok_and(|spec: Spec| choose("agent", spec.name(), &[(name, ())]).is_ok())
}

fn parse_audio(text: &str, video: &Video) -> Result<Option<Video>, String> {
    let rate = match (text.trim().to_lowercase().as_str(), video.audio()) {
        ("false", _) => return Ok(None),
        ("true", Some(own)) => return Ok(Some(own.clone())),
        ("true", None) => USUAL_AUDIO_RATE,
        _ => {
            let rate = text.parse().ok().filter(|it| *it > Bitrate::ZERO && *it <= Bitrate::MAX);
            rate.ok_or("write true, false, or a rate with its unit, such as \"128kbit\"")?
        }
    };
    video.constant_audio(rate).map(Some).map_err(|error| error.to_string())
}

fn parse_seeks(text: &str) -> Result<Vec<Seek>, String> {
    let is_seek = |item: &&str| !["", "none", "false"].contains(&item.trim());
    text.split(',').filter(is_seek).map(str::parse).collect()
}
