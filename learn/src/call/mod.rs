//! Zwei for calls (Huang, Zhang and Sun, NOSSDAV 2020): a rate controller learnt by self-play.
//!
//! `rate_control` is what the policy sees and does, `environment` draws the links to train on,
//! and `task` plays calls on them and says how each went.

mod baseline;
mod environment;
mod rate_control;
mod task;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use base::Spec;
use rtc::controller::Context;
use rtc::{Controller, ControllerError, Decision, Feedback};

use self::rate_control::{ActionSettings, Observation, RateControl};
use self::task::{CallTask, METRICS, RULE};
use crate::rl::{Architecture, Critic, MAX_HEADS, Policy, Rule, SelfPlay, Settings};
use crate::training::{Method, Setup, Trainer};
use crate::weights::{Model, Shipped, damaged};
use crate::{Error, Result};

pub(crate) const NAME: &str = "zwei";
pub(crate) const ABOUT: &str =
    "learnt by self-play: round trip and loss first, then bitrate (window=60ms, weights=FILE)";

pub(crate) const METHODS: &[Method] = &[Method::new(
    METHOD,
    "self-play for calls (rule=alive/rtt+loss+held/bitrate, allowance=45ms)",
    3_000_000,
    trainer,
)];

const METHOD: &str = "zwei-rtc";

static WEIGHTS: Shipped<Policy> =
    Shipped::new(METHOD, include_bytes!("../../weights/zwei-rtc.safetensors"), load);

struct Zwei {
    policy: Arc<Policy>,
    rate_control: RateControl,
}

impl Controller for Zwei {
    fn interval(&self) -> Option<Duration> {
        Some(rate_control::INTERVAL)
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.rate_control.record(feedback);
        let inputs = self.rate_control.inputs().collect();
        let [action, ..] = self.policy.act(inputs, [usize::MAX; MAX_HEADS]).map_err(failed)?;
        Ok(self.rate_control.act(action))
    }
}

pub(crate) fn controller(
    spec: &mut Spec,
    context: &Context,
) -> Result<Box<dyn Controller>, ControllerError> {
    let steps = ActionSettings::take(spec)?;
    let policy = WEIGHTS.load(spec, context.folder).map_err(failed)?;
    let observation = observation(&policy).map_err(failed)?;
    let rate_control = RateControl::new(steps, observation, context.settings);
    Ok(Box::new(Zwei { policy, rate_control }))
}

fn load(model: &Model) -> Result<Policy> {
    let policy = Policy::load(model)?;
    observation(&policy).map(|_| policy)
}

fn observation(policy: &Policy) -> Result<Observation> {
    Observation::of(policy.shape())
        .ok_or_else(|| damaged("the network does not fit a call's inputs and actions"))
}

fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let rule = match spec.take_with("rule", |text| Rule::parse(text, &METRICS))? {
        Some(rule) => rule,
        None => Rule::parse(RULE, &METRICS).map_err(Error::input)?,
    };
    let architecture = Architecture {
        value: vec![32],
        critic: Critic::Foresight,
        ..Architecture::dense(&[64, 32])
    };
    let settings = Settings {
        starts: 16,
        group: 8,
        epochs: 2,
        lr: 1.5e-3,
        anneal: true,
        normalise: true,
        lambda: 0.9,
        entropy: 0.03,
        final_entropy: 0.005,
        ..Settings::ZWEI
    };
    let (architecture, settings) = (architecture.with(spec)?, settings.with(spec)?);
    let observation = match setup.init() {
        Some(model) => observation(&Policy::load(model)?)?,
        None => Observation::WithJitter,
    };
    let task = CallTask::new(spec, observation, setup)?;
    let trainer = SelfPlay::new(task, rule, architecture, settings, setup.seed)?;
    Ok(Box::new(trainer.starting_from(setup.init())?))
}

fn failed(error: Error) -> ControllerError {
    match error {
        Error::Setting(error) => error.into(),
        other => ControllerError::Failed(other.into()),
    }
}
