//! The key `player`, and what each real player can be told of a flow's other keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use base::Spec;
use base::spec::choose;
use serde_json::{Value, json};

use super::super::Video;
use crate::browser::players::{self, DASH_JS, HLS_JS, Package, SHAKA};
use crate::browser::site::{DASH_MANIFEST, HLS_MANIFEST, Site, parts_of};
use crate::kinds::{AgentChoice, OWN_ADAPTATION, Traffic};
use crate::scenario::{Keys, Origin, ScenarioError, Setting};

#[derive(Debug)]
pub struct RealPlayer {
    pub video: Video,
    pub package: &'static Package,
    /// In place of the pinned one.
    pub script: Option<PathBuf>,
    /// Those that the key names, as it names them.
    pub files: Vec<(String, PathBuf)>,
    pub has_agent: bool,
    pub origin: Origin,
    settings: Value,
    /// The flow's keys. For those that it lacks, a player that adapts by itself has its own defaults.
    given: Vec<String>,
}

/// The video as the player that `keys` name plays it.
pub fn hand_over(keys: &Keys, mut video: Video) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let is_own = |it: &Setting| it.text().trim() == OWN_ADAPTATION;
    let built_in = |video| match keys.get("abr").filter(|it| is_own(it)) {
        Some(abr) => Err(
            abr.error("only a real player has its own; add player = \"dash.js\", or name an agent")
        ),
        None => Ok(Arc::new(video) as _),
    };
    let Some(setting) = keys.get("player") else { return built_in(video) };
    let mut spec: Spec = setting.read(str::parse)?;
    let real = players::ALL.map(|it| (it.name, Some(it)));
    let choices = [&[("builtin", None)], &real[..]].concat();
    let Some(package) = *choose("player", spec.name(), &choices).map_err(|it| setting.error(it))?
    else {
        spec.finish().map_err(|it| setting.error(it))?;
        return built_in(video);
    };

    let (folder, mut files) = (setting.origin.folder(), Vec::new());
    let script = spec.take_with("path", |name| {
        let script = package.script_at(&base::folder::join(folder, name));
        files.extend(script.clone().map(|path| (name.to_owned(), path)));
        script.ok_or("it is neither a file nor the folder of the player's npm package")
    });
    let script = script.map_err(|it| setting.error(it))?;
    let settings = spec.take_with("settings", |name| {
        files.push((name.to_owned(), base::folder::join(folder, name)));
        read_settings(&base::folder::join(folder, name))
    });
    let settings =
        settings.and_then(|it| spec.finish().map(|()| it)).map_err(|it| setting.error(it))?;

    let has_agent = keys.get("abr").is_some_and(|it| !is_own(it));
    if !has_agent {
        video.agent = AgentChoice::read(keys, "abr", OWN_ADAPTATION, "video")?;
        // Rows and reports tell flows apart by their agents.
        video.agent.text = package.name.to_owned();
    }
    if let Some((key, problem)) = obstacle(keys, &video, package, has_agent) {
        return Err(keys.at(key).error(format_args!("{} {problem}", package.name)));
    }
    // A real player may abandon and replace unasked.
    video.names_options = true;
    Ok(Arc::new(RealPlayer {
        video,
        package,
        script,
        files,
        has_agent,
        origin: setting.origin.clone(),
        settings: settings.unwrap_or(json!({})),
        given: keys.all().map(|it| it.key.leaf().to_owned()).collect(),
    }))
}

fn read_settings(path: &Path) -> Result<Value, String> {
    let text = base::text::read_up_to(path, base::DataSize::from_bytes(1 << 20))
        .map_err(|it| it.to_string())?;
    let settings = serde_json::from_str(&text);
    settings
        .map(Value::Object)
        .map_err(|why| format!("{why}; write one JSON object, as the player takes it"))
}

/// A key that the player cannot obey, and what to do about it.
fn obstacle(
    keys: &Keys,
    video: &Video,
    package: &Package,
    has_agent: bool,
) -> Option<(&'static str, &'static str)> {
    const ONLY_DASH_JS: &str = "cannot be told this; remove it, or use player = \"dash.js\"";
    let (options, carriage, is_other) = (&video.options, &video.carriage, *package != DASH_JS);
    let is_given = |key| keys.get(key).is_some();
    let obstacles = [
        (
            "transport",
            !carriage.is_tcp() || carriage.is_multipath,
            "fetches over TCP; remove this, or use player = \"builtin\"",
        ),
        (
            "connection_per_chunk",
            carriage.settings.connection_per_chunk,
            "leaves connections to the browser; remove this",
        ),
        (
            "abr",
            is_other && has_agent,
            "uses only its own adaptation; remove this, or use player = \"dash.js\"",
        ),
        (
            "start_level",
            options.agent_starts && !has_agent,
            "has no agent to ask; name one in abr, or give a level",
        ),
        ("start_level", *package == SHAKA && is_given("start_level"), ONLY_DASH_JS),
        ("abandon", is_other && is_given("abandon"), ONLY_DASH_JS),
        ("replace", is_other && is_given("replace"), ONLY_DASH_JS),
        ("low_latency", is_other && options.part.is_some(), ONLY_DASH_JS),
        ("target_latency", is_other && options.catch_up.is_some(), ONLY_DASH_JS),
        (
            "seek",
            options.seeks.iter().any(|it| it.to < it.from),
            "would replay what it has kept, and fetch no chunk to score; seek only forwards, or use player = \"builtin\"",
        ),
    ];
    obstacles.into_iter().find(|(_, applies, _)| *applies).map(|(key, _, problem)| (key, problem))
}

impl RealPlayer {
    /// The `Session` of `players.js`.
    pub fn session(&self, origin: &str, site: &Site) -> Value {
        let Video { playback, options, .. } = &self.video;
        let (video, settings) = (playback.video(), playback.settings());
        let is_set = |key: &str| self.has_agent || self.given.iter().any(|it| it == key);
        let seconds = |span: Duration| span.as_secs_f64();
        let seeks =
            options.seeks.iter().map(|it| json!({"from": seconds(it.from), "to": seconds(it.to)}));
        let catch_up = options.catch_up.map(|it| {
            json!({"target": seconds(it.target), "speedChange": it.max_speed_change, "maxDrift": it.max_drift.map(seconds)})
        });
        json!({
            "player": self.package.name,
            "manifest": format!("{origin}{}", if *self.package == HLS_JS { HLS_MANIFEST } else { DASH_MANIFEST }),
            "bandwidths": site.video.bandwidths(),
            "chunkSeconds": seconds(video.chunk_duration()),
            "parts": parts_of(video.chunk_duration(), options.part),
            "length": seconds(site.video.length()),
            "hasAudio": site.audio.is_some(),
            "hasAgent": self.has_agent,
            "startLevel": is_set("start_level").then(|| playback.observation().last_level),
            "maxBuffer": is_set("max_buffer").then(|| seconds(settings.max_buffer)),
            "abandon": is_set("abandon").then_some(options.abandon),
            "replace": is_set("replace").then_some(options.replace),
            "startupBuffer": options.startup_buffer.map(seconds),
            "liveDelay": settings.live_delay.map(seconds),
            "catchUp": catch_up,
            "seeks": seeks.collect::<Vec<_>>(),
            "settings": self.settings,
        })
    }
}
