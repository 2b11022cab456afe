//! `replay`: an agent and a controller that repeat an episode's actions, and then hold the last.

use std::fmt::Display;
use std::time::Duration;

use base::{Bitrate, Spec, SpecError};
use player::abr::{self, Agent, AgentError, AgentKind, Observation};
use rtc::layout::INTERVAL;
use rtc::{Controller, ControllerError, Feedback, controller};

pub const NAME: &str = "replay";

pub const AGENT: AgentKind = AgentKind {
    name: NAME,
    description: "repeats given levels from the second chunk on (levels=2/3/3)",
    build: agent,
};

pub const ABOUT_CONTROLLER: &str = "repeats given targets, one each 100 ms (kbps=300/450/600)";

struct Levels(std::vec::IntoIter<usize>);

struct Rates(std::vec::IntoIter<f64>);

/// The agent that picks `levels`.
pub(super) fn levels(levels: impl Iterator<Item = usize>) -> String {
    spec("levels", levels)
}

/// The controller that picks `rates`, which are whole bit/s.
pub(super) fn rates(rates: Vec<Bitrate>) -> String {
    spec("kbps", rates.iter().map(|rate| rate.bps() / 1e3))
}

fn spec(key: &str, items: impl Iterator<Item = impl Display>) -> String {
    format!("{NAME}:{key}={}", items.map(|item| item.to_string()).collect::<Vec<_>>().join("/"))
}

fn take_list<T: std::str::FromStr + PartialOrd + Default + Display>(
    spec: &mut Spec,
    key: &'static str,
    most: T,
) -> Result<std::vec::IntoIter<T>, SpecError> {
    let item = |text: &str| {
        let number = text.trim().parse().ok().filter(|it| *it >= T::default() && *it <= most);
        number.ok_or_else(|| format!("{text:?} is not from 0 to {most}; put / between the numbers"))
    };
    let list = spec.take_with(key, |text| text.split('/').map(item).collect::<Result<Vec<T>, _>>());
    Ok(list?.unwrap_or_default().into_iter())
}

fn agent(spec: &mut Spec, context: &abr::Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(Levels(take_list(spec, "levels", context.playback.video().levels() - 1)?)))
}

pub fn controller(
    spec: &mut Spec,
    _: &controller::Context,
) -> Result<Box<dyn Controller>, ControllerError> {
    Ok(Box::new(Rates(take_list(spec, "kbps", Bitrate::MAX.kbps())?)))
}

impl Agent for Levels {
    fn decide(&mut self, seen: &Observation) -> Result<abr::Decision, AgentError> {
        Ok(abr::Decision::level(self.0.next().unwrap_or(seen.last_level)))
    }
}

impl Controller for Rates {
    fn interval(&self) -> Option<Duration> {
        Some(INTERVAL)
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<rtc::Decision, ControllerError> {
        let next = self.0.next().map(|kbps| Bitrate::from_bps((kbps * 1e3).round()));
        Ok(rtc::Decision::rate(next.unwrap_or(feedback.target)))
    }
}
