//! The agent or controller that a flow names, and the time that it takes to decide.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base::{Spec, Time};
use learn::weights::SeenTraces;
use player::abr::Agent;
use player::playback::Playback;
use rtc::{Controller, RateLimits};
use serde::Serialize;

use super::{Call, Context};
use crate::agents::Opener;
use crate::exec::onnx::{Description, Estimator, Features, Model, Policy};
use crate::exec::{Format, Source, Terms, Workers};
use crate::protocol::{Channel, Opening, OutsideAgent, OutsideController};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;
use crate::scenario::{
    FileRole, Keys, NamedFiles, Origin, ScenarioError, Setting, positive_duration,
};
use crate::{Agents, CellFile};

const AGENT_TIMEOUT: Duration = Duration::from_secs(10);

/// An agent or controller, not yet built.
#[derive(Debug, Clone)]
pub struct AgentChoice {
    pub text: String,
    kind: &'static str,
    /// Set if it runs in another process.
    source: Option<Source>,
    workers: Arc<Workers>,
    /// The user's own weights, if it has any, and what they were trained on.
    seen: Option<(String, Arc<SeenTraces>)>,
    timeout: Duration,
    pub(super) origin: Origin,
}

/// When each decision was asked for, and the real time that it took.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Decisions {
    pub times: Vec<(Time, Duration)>,
}

#[derive(Default, Serialize)]
struct DecisionRow {
    time_s: f64,
    decision_ms: f64,
}

impl AgentChoice {
    /// `kind` is that of the requests that it would get, if it lives outside the lab.
    pub(super) fn read(
        keys: &Keys,
        key: &str,
        default: &str,
        kind: &'static str,
    ) -> Result<AgentChoice, ScenarioError> {
        let origin = keys.at(key).origin.clone();
        let text = keys.get(key).map_or(default.to_owned(), Setting::text);
        let source = keys.read(key, |text| Source::of(text, origin.folder(), kind))?.flatten();
        let weights = text.parse::<Spec>().and_then(|mut spec| spec.take::<String>("weights"));
        let seen = |name: String| {
            let seen = keys.inputs.seen_traces(origin.folder().join(&name));
            (name, seen)
        };
        Ok(AgentChoice {
            seen: weights.ok().flatten().filter(|_| source.is_none()).map(seen),
            text,
            kind,
            source,
            workers: keys.inputs.workers.clone(),
            timeout: keys.read("agent_timeout", positive_duration)?.unwrap_or(AGENT_TIMEOUT),
            origin,
        })
    }

    /// Whether it is reached through a channel, rather than built from a registry.
    pub(crate) fn is_outside(&self, agents: &Agents) -> bool {
        self.source.is_some() || agents.channels.contains_key(&self.text)
    }

    /// The flow's own channel to it, if it is outside.
    pub(crate) fn open(&self, context: Context) -> Result<Option<Box<dyn Channel>>, CellError> {
        let Context { cell, flow, options, sink } = context;
        let seed = flow.seed(cell).0 as u32;
        if let Some(Opener(open)) = options.agents.channels.get(&self.text) {
            return open(Opening { kind: self.kind, seed, stop: options.stop.clone() }).map(Some);
        }
        let Some(source) = &self.source else { return Ok(None) };
        let log = sink.place_of(cell, CellFile::AgentLog(flow))?;
        Ok(Some(self.workers.open(source, seed, Terms { log, ..self.terms(context) })?))
    }

    /// The bitrate agent, if it is outside.
    pub(crate) fn outside_agent(
        &self,
        context: Context,
        playback: &Playback,
    ) -> Result<Option<Box<dyn Agent>>, CellError> {
        let Some(channel) = self.open(context)? else { return Ok(None) };
        let (page, seed) =
            (context.options.notebook.page(context.flow.id), context.flow.seed(context.cell));
        Ok(Some(match self.check_model(context, |model| Policy::check(model, playback))? {
            Some(layout) => Box::new(Policy::new(Model(channel), layout)),
            None => Box::new(OutsideAgent::new(channel, page, seed)),
        }))
    }

    /// The call's controller, if it is outside.
    pub(crate) fn outside_controller(
        &self,
        context: Context,
        limits: RateLimits,
    ) -> Result<Option<Box<dyn Controller>>, CellError> {
        let Some(channel) = self.open(context)? else { return Ok(None) };
        let (page, seed) =
            (context.options.notebook.page(context.flow.id), context.flow.seed(context.cell));
        Ok(Some(match self.check_model(context, |model| Estimator::check(model, limits))? {
            Some(features) => Box::new(Estimator::new(Model(channel), features, limits)),
            None => Box::new(OutsideController::new(channel, page, limits, seed)),
        }))
    }

    /// Finds what loading a bitrate agent's file shows, and returns whether it is outside.
    pub(crate) fn check_outside_agent(
        &self,
        context: Context,
        playback: &Playback,
    ) -> Result<bool, ScenarioError> {
        self.check_model(context, |model| Policy::check(model, playback))?;
        Ok(self.is_outside(context.options.agents))
    }

    /// The same for a controller.
    pub(crate) fn check_outside_controller(
        &self,
        context: Context,
        limits: RateLimits,
    ) -> Result<bool, ScenarioError> {
        self.check_model(context, |model| Estimator::check(model, limits))?;
        Ok(self.is_outside(context.options.agents))
    }

    /// What makes a flow's figures with this agent misleading.
    pub(crate) fn warnings(&self, context: Context) -> Vec<String> {
        self.trained_on_link(context).into_iter().chain(self.lacks_audio(context)).collect()
    }

    fn trained_on_link(&self, Context { cell, flow, .. }: Context) -> Option<String> {
        let (weights, seen) = self.seen.as_ref()?;
        let mut links =
            flow.hops().into_iter().filter_map(|hop| cell.topology.config(hop).capacity.as_ref());
        links.any(|capacity| seen.overlap(capacity)).then(|| {
            format!(
                "{weights} was trained on this cell's trace or a stretch of it, so its score here \
                 is no test; `lab trace overlap` compares two sets"
            )
        })
    }

    fn lacks_audio(&self, context: Context) -> Option<String> {
        let settings = &context.flow.settings::<Call>()?.settings;
        let features =
            self.check_model(context, |model| Estimator::check(model, settings.limits()));
        (matches!(features, Ok(Some(Features::Mmsys(_)))) && settings.audio().is_none()).then(|| {
            "models of the MMSys 2024 challenge learnt from calls with audio, and without it may \
             sink to min_rate; set audio = true"
                .to_owned()
        })
    }

    /// Loads its file, if it has one, and if that is a model has `check` look at its shapes.
    fn check_model<T>(
        &self,
        context: Context,
        check: impl FnOnce(&Description) -> Result<T, String>,
    ) -> Result<Option<T>, ScenarioError> {
        let Some(Source::File(job)) = &self.source else { return Ok(None) };
        let found = self.workers.describe(job, &self.terms(context));
        let found = found.map_err(|error| self.origin.error(error))?;
        let checked = (job.format == Format::Onnx).then(|| check(&found)).transpose();
        checked.map_err(|problem| self.origin.error(format_args!("`{}` {problem}", job.label())))
    }

    fn terms(&self, Context { options, .. }: Context) -> Terms {
        let (stop, terminal) = (options.stop.clone(), options.agents.terminal);
        Terms { timeout: self.timeout, log: None, stop, terminal }
    }

    /// Any word of a command may be a file. What a Python file imports is known once it is checked.
    pub(super) fn files(&self) -> Vec<NamedFiles> {
        let file = |name: &String, role| NamedFiles {
            name: name.clone(),
            paths: vec![self.origin.folder().join(name)],
            role,
        };
        let names = match &self.source {
            Some(Source::Command(line)) => line.words.clone(),
            Some(Source::File(job)) => {
                let beside = |name| Path::new(&job.file).with_file_name(name).display().to_string();
                let imported = self.workers.description(job).unwrap_or_default().files;
                let imported = imported.into_iter().map(beside).filter(|name| *name != job.file);
                std::iter::once(job.file.clone()).chain(imported).collect()
            }
            None => {
                return self.seen.iter().map(|(name, _)| file(name, FileRole::PerCell)).collect();
            }
        };
        names.iter().map(|name| file(name, FileRole::Program)).collect()
    }
}

impl Decisions {
    pub(super) fn time<T>(&mut self, now: Time, decide: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let decision = decide();
        self.times.push((now, began.elapsed()));
        decision
    }

    pub fn total(&self) -> Duration {
        self.times.iter().map(|(_, took)| *took).sum()
    }

    pub fn longest(&self) -> Option<Duration> {
        self.times.iter().map(|(_, took)| *took).max()
    }

    pub(crate) fn fields(&self) -> Row {
        let mut fields = Row::default();
        let mean = self.total().checked_div(self.times.len() as u32);
        fields.set("decision_mean_ms", mean.map(millis));
        fields.set("decision_max_ms", self.longest().map(millis));
        fields
    }

    pub(crate) fn series(&self) -> Vec<u8> {
        let row = |(asked, took): &(Time, Duration)| DecisionRow {
            time_s: asked.as_millis() as f64 / 1e3,
            decision_ms: millis(*took),
        };
        series_csv_or_header(&self.times.iter().map(row).collect::<Vec<_>>())
    }
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
