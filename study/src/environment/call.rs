//! Episodes of a call: a step holds a rate for an interval.

use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use base::{Bitrate, Time};
use rtc::layout::{INTERVAL, Observer, rate_of};
use rtc::{Controller, ControllerError, Decision, Feedback, RateLimits};

use super::lockstep::{self, Caller, Lockstep, Report};
use super::{Draw, End, Episodes, FIGURES, Results, Turn};
use crate::Failure;
use crate::kinds::Call;
use crate::run::CellResult;

pub const FIGURE_NAMES: [&str; FIGURES] =
    ["target_kbps", "sending_kbps", "receiving_kbps", "rtt_ms", "loss"];

/// A packet that queued for this long is worth nothing.
const WORTHLESS_AFTER: Duration = Duration::from_millis(200);
/// What a lost packet is worth, and the least that a late one is.
const LOST: f64 = -2.0;

/// The Mbit that a call's feedback has reported, each packet weighted by how long it queued. A sum
/// over packets does not depend on how often the controller is asked.
#[derive(Debug, Clone, Default)]
pub struct CallReward {
    least_rtt: Option<Duration>,
    /// The total leaves out what is reported before this.
    warmup: Time,
    pub total: f64,
}

struct Waiting {
    caller: Caller,
    limits: RateLimits,
    observer: Observer,
    reward: CallReward,
    /// No action is asked for at the call's end; what it sees then waits for the results.
    end: Time,
    last_report: Sender<Report>,
}

impl CallReward {
    pub fn after(warmup: Time) -> CallReward {
        CallReward { warmup, ..CallReward::default() }
    }

    /// Returns what `feedback` adds.
    pub fn add(&mut self, feedback: &Feedback) -> f64 {
        let mut reward = 0.0;
        for packet in &feedback.packets {
            self.least_rtt = self.least_rtt.into_iter().chain(packet.rtt).min();
            let queued = packet.rtt.zip(self.least_rtt).map(|(rtt, least)| rtt - least);
            let worth = match packet.received {
                Some(_) => 1.0 - queued.unwrap_or_default().div_duration_f64(WORTHLESS_AFTER),
                None => LOST,
            };
            reward += packet.sent.size.bits() / 1e6 * worth.max(LOST);
        }
        if feedback.now >= self.warmup {
            self.total += reward;
        }
        reward
    }
}

pub fn launch(episodes: &Episodes, draw: Draw) -> Result<Lockstep, Failure> {
    let cell = episodes.read(draw, lockstep::AGENT)?;
    let flow = episodes.flow_of(&cell);
    let (id, end) = (flow.id, flow.end(&cell));
    let (last_report, reported) = channel();
    let enrol = |caller: Caller| {
        episodes.agents.clone().with_controller_fn(lockstep::AGENT, "", move |_, context| {
            let limits = context.settings.limits();
            Ok(Box::new(Waiting {
                caller: caller.clone(),
                limits,
                observer: Observer::new(limits),
                reward: CallReward::default(),
                end,
                last_report: last_report.clone(),
            }))
        })
    };
    let conclude = move |result: CellResult| {
        let row = result.flows[usize::from(id.0)].figures.fields();
        let total = row.number("reward").unwrap_or_default();
        let end = Some(Box::new(End { is_whole: false, total, results: Results::Call(row) }));
        // A call that ends within an interval never reads that interval's feedback.
        let (turn, observation) = reported.try_recv().unwrap_or_default();
        (Turn { end, ..turn }, observation)
    };
    Lockstep::launch(cell, enrol, conclude)
}

/// The targets that `actions` stood for.
pub fn rates(episodes: &Episodes, draw: Draw, actions: &[f64]) -> Result<Vec<Bitrate>, Failure> {
    let stage = episodes.stage(draw.cell)?;
    let call: &Call = episodes.flow_of(&stage.cell).settings().expect("the kind was checked");
    Ok(actions.iter().map(|action| rate_of(*action as f32, call.settings.limits())).collect())
}

impl Controller for Waiting {
    fn interval(&self) -> Option<Duration> {
        Some(INTERVAL)
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.observer.push(feedback);
        let figures = [
            feedback.target.kbps(),
            feedback.sending_rate.kbps(),
            feedback.receiving_rate.kbps(),
            feedback.rtt.unwrap_or_default().as_secs_f64() * 1e3,
            feedback.loss,
        ];
        let turn = Turn { reward: self.reward.add(feedback), figures, end: None };
        let observation = self.observer.observation().to_vec();
        if feedback.now >= self.end {
            drop(self.last_report.send((turn, Some(observation))));
            return Ok(Decision::rate(feedback.target));
        }
        let action = self.caller.ask(turn, observation);
        let action = action.map_err(|error| ControllerError::Failed(error.into()))?;
        Ok(Decision::rate(rate_of(action as f32, self.limits)))
    }
}
