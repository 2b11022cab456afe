//! The agent or controller that a flow names, and the time that it takes to decide.

use std::time::{Duration, Instant};

use base::{Spec, Time};
use serde::Serialize;

use super::Context;
use crate::CellFile;
use crate::exec::{CommandLine, Launch};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;
use crate::scenario::{
    FileRole, Keys, NamedFiles, Origin, ScenarioError, Setting, positive_duration,
};

const AGENT_TIMEOUT: Duration = Duration::from_secs(10);

/// An agent or controller, not yet built.
#[derive(Debug, Clone)]
pub struct AgentChoice {
    pub text: String,
    /// Set if it is another program.
    command: Option<CommandLine>,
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
    pub(super) fn read(
        keys: &Keys,
        key: &str,
        default: &str,
    ) -> Result<AgentChoice, ScenarioError> {
        Ok(AgentChoice {
            text: keys.get(key).map_or(default.to_owned(), Setting::text),
            command: keys.read(key, CommandLine::of)?.flatten(),
            timeout: keys.read("agent_timeout", positive_duration)?.unwrap_or(AGENT_TIMEOUT),
            origin: keys.at(key).origin.clone(),
        })
    }

    pub(super) fn is_program(&self) -> bool {
        self.command.is_some()
    }

    /// How to start it, if it is another program.
    pub(super) fn launch(&self, context: Context) -> Result<Option<Launch<'_>>, CellError> {
        let Some(command) = &self.command else { return Ok(None) };
        Ok(Some(Launch {
            command,
            folder: self.origin.folder(),
            timeout: self.timeout,
            log: context.sink.place_of(context.cell, CellFile::AgentLog(context.flow))?,
            stop: context.options.stop.clone(),
        }))
    }

    /// Any word of a command may be a file.
    pub(super) fn files(&self) -> Vec<NamedFiles> {
        let file = |name: &String, role| NamedFiles {
            name: name.clone(),
            paths: vec![self.origin.folder().join(name)],
            role,
        };
        if let Some(command) = &self.command {
            return command.words().iter().map(|word| file(word, FileRole::Program)).collect();
        }
        let weights = self.text.parse::<Spec>().and_then(|mut spec| spec.take("weights"));
        weights.iter().flatten().map(|name| file(name, FileRole::PerCell)).collect()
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
