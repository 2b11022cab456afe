//! The built-in player against a real origin, over the machine's own network, into a run folder.

mod client;
mod session;

use std::path::{Path, PathBuf};

use base::file::Guard;
use base::spec::UnknownName;
use emulator::host::Stop;
use player::video::{Address, RemoteVideo};
use serde_json::json;

use crate::kinds::{Context, Video};
use crate::results::{Row, RunFolder, write_new};
use crate::run::{CellOptions, FlowResult, new_folder};
use crate::scenario::{Cell, Engine, Scenario, Source};
use crate::{Agents, CellFile, Event, Failure, Sink};
use client::Client;
pub use client::Trust;
use session::Session;

/// What its rows have as their `engine`.
pub const ENGINE: &str = "network";
const FLOW: &str = "movie";
/// The keys of a video flow that mean something without a link or an origin of the lab's.
const KEYS: [&str; 13] = [
    "planned_qoe",
    "abr",
    "chunks",
    "start_level",
    "max_buffer",
    "qoe",
    "leave_after",
    "agent_timeout",
    "audio",
    "abandon",
    "replace",
    "seek",
    "startup_buffer",
];

/// A video at an origin, and how it is to be played.
pub struct Play {
    scenario: Scenario,
    video: RemoteVideo,
    client: Client,
}

#[non_exhaustive]
pub struct Played {
    pub folder: RunFolder,
    pub row: Row,
}

/// Gives an agent's standard error a place in the folder.
struct Files<'a>(&'a RunFolder);

impl Play {
    /// Fetches the manifest. `settings` are `KEY=VALUE`, with the keys of a video flow.
    pub fn open(url: &str, trust: Trust, settings: &[String]) -> Result<Play, Failure> {
        let shown = Address::shown(url);
        if !["http://", "https://"].iter().any(|it| url.to_ascii_lowercase().starts_with(it)) {
            return Err(Failure::bad_input(format!(
                "{shown} is no http:// or https:// URL; to play a file, name it as a scenario's video"
            )));
        }
        let overrides = settings.iter().map(|setting| {
            let setting = setting.trim_start_matches(&format!("flow.{FLOW}."));
            let key = setting.split('=').next().unwrap_or_default().trim();
            let unknown =
                || Failure::bad_input(format!("--set: {}", UnknownName::new("key", key, KEYS)));
            KEYS.contains(&key).then(|| format!("flow.{FLOW}.{setting}")).ok_or_else(unknown)
        });
        let text =
            format!("[flow.{FLOW}]\nkind = \"video\"\nvideo = {}\n", toml::Value::from(&*shown));
        let overrides = overrides.collect::<Result<Vec<_>, _>>()?;
        let scenario = Scenario::load(Source::from_text("play", &text), &overrides, None)?;
        let client = Client::new(trust)?;
        let video = RemoteVideo::open(url, &client).map_err(Failure::bad_input)?;
        scenario.provide_video(&shown, video.video.clone());
        Ok(Play { scenario, video, client })
    }

    /// Plays until the last chunk has come or `stop` is set. A failure on the way is in the row.
    pub fn run(
        &self,
        out: Option<&Path>,
        agents: &Agents,
        stop: &Stop,
        sink: &dyn Sink,
    ) -> Result<Played, Failure> {
        let cell = self.scenario.cell(0)?;
        let mut options = CellOptions::new(Engine::Kernel, agents);
        options.stop = stop.clone();
        let context = Context { cell: &cell, flow: &cell.flows[0], options: &options, sink: &() };
        let video: &Video = context.flow.settings().expect("the flow is a video");
        video.check_agent_and_qoe(context, None)?;
        let warnings = self.warnings(video)?;
        warnings.iter().for_each(|warning| sink.event(Event::Warning(warning)));
        let folder = self.make_folder(out)?;
        let (mut recorder, _) = folder.record(None, None)?;

        let mut row = self.scenario.placement(0);
        row.extend(json!({
            "flow": FLOW, "kind": "video", "engine": ENGINE, "series": null, "seed": cell.seed.0,
            "agent": video.agent.text,
        }));
        let (session, mut failure) =
            (Session { video: &self.video, client: &self.client, stop, sink }, None);
        let played = video.play_without_link(
            Context { sink: &Files(&folder), ..context },
            |player, agent| {
                let (viewing, error) = session.play(player, agent);
                failure = error;
                viewing
            },
        );
        match played {
            Err(error) => failure = Some(error),
            Ok(figures) => {
                let mut result = FlowResult::new(figures, Vec::new());
                result.columns = options.notebook.take(context.flow.id);
                let series = folder.cell_file(0, &format!("0-{FLOW}.csv"));
                write_new(&series, &result.series())?;
                row.set("series", base::folder::spelt(&series));
                if failure.is_none() {
                    row.0.extend(result.figures.fields().0);
                    row.0.extend(
                        result.figures.decisions().map(|it| it.fields()).unwrap_or_default().0,
                    );
                }
            }
        }
        match failure {
            Some(error) => row.set("error", error.to_string()),
            None if stop.is_set() => row.set("interrupted", true),
            None => {}
        }
        row.warn(warnings);
        recorder.append(std::slice::from_ref(&row))?;
        recorder.finish()?;
        Ok(Played { folder, row })
    }

    fn warnings(&self, flow: &Video) -> Result<Vec<String>, Failure> {
        let (mut warnings, theirs) =
            (self.video.video.warnings().to_vec(), self.video.video.audio());
        match (&flow.options.audio, theirs) {
            (None, Some(_)) => {
                warnings.push("its audio is not played; --set audio=true plays it".into())
            }
            (Some(ours), _) if theirs.is_none_or(|theirs| theirs.ladder() != ours.ladder()) => {
                return Err(Failure::bad_input(
                    "only a manifest's own, separate audio can be played, with audio=true",
                ));
            }
            _ => {}
        }
        Ok(warnings)
    }

    /// The network is never the same twice, so no folder is resumed.
    fn make_folder(&self, out: Option<&Path>) -> Result<RunFolder, Failure> {
        let path = out.map_or_else(|| new_folder("play"), |it| Ok(it.to_owned()))?;
        crate::shell::check_unused(&path)?;
        RunFolder::protect(&path, &[], &mut Guard::default())?;
        Ok(RunFolder::prepare(&path, &self.scenario.manifest()?)?)
    }
}

impl Sink for Files<'_> {
    fn place_of(&self, _: &Cell, file: CellFile<'_>) -> std::io::Result<Option<PathBuf>> {
        let is_log = matches!(file, CellFile::AgentLog(_));
        Ok(is_log.then(|| self.0.cell_file(0, &format!("0-{FLOW}-stderr.txt"))))
    }
}
