//! The task of picking a level and nothing else, and the agent that comes of it.

use std::sync::Arc;

use base::Spec;
use player::abr::{Agent, AgentError, Context, Decision, Observation};
use player::video::Video;

use super::{Augmentation, HINTS, SessionSampler, VideoEpisode};
use crate::Result;
use crate::nn::Input;
use crate::rl::{
    Architecture, Choices, Critic, Episode, Outcome, Policy, PolicyGradient, Settings, Shape,
    Start, Task,
};
use crate::training::{Setup, Trainer};
use crate::weights::{Model, Shipped, WeightsError, damaged};

/// A paper's state.
#[derive(Debug, Clone, Copy)]
pub struct View {
    /// The layout of the inputs for a number of levels.
    pub inputs: fn(usize) -> Vec<Input>,
    pub observe: fn(&Observation) -> Vec<f32>,
}

pub struct LevelTask {
    sessions: SessionSampler,
    view: View,
    levels: usize,
    foresight: bool,
}

pub struct LevelEpisode {
    episode: VideoEpisode,
    view: View,
    baseline: f32,
}

/// A trained policy and the state it reads.
#[derive(Debug)]
pub struct LevelPolicy {
    policy: Policy,
    view: View,
}

struct LevelAgent(Arc<LevelPolicy>);

impl LevelTask {
    pub fn new(
        sessions: SessionSampler,
        view: View,
        architecture: &Architecture,
    ) -> Result<LevelTask> {
        let foresight = architecture.critic == Critic::Foresight;
        Ok(LevelTask { levels: sessions.levels()?, sessions, view, foresight })
    }

    /// A2C or PPO on this task, with the user's settings applied to the defaults given.
    pub fn policy_gradient(
        view: View,
        (architecture, settings, augmentation): (Architecture, Settings, Augmentation),
        spec: &mut Spec,
        setup: &Setup,
    ) -> Result<Box<dyn Trainer>> {
        let (architecture, settings) = (architecture.with(spec)?, settings.with(spec)?);
        let task =
            LevelTask::new(SessionSampler::new(spec, setup, augmentation)?, view, &architecture)?;
        let trainer = PolicyGradient::new(task, architecture, settings, setup.seed)?;
        Ok(Box::new(trainer.starting_from(setup.init())?))
    }

    pub fn sessions(&self) -> &SessionSampler {
        &self.sessions
    }
}

impl Task for LevelTask {
    type Episode = LevelEpisode;

    fn shape(&self) -> Shape {
        Shape { inputs: (self.view.inputs)(self.levels), hints: HINTS, heads: vec![self.levels] }
    }

    fn start(&self, start: Start) -> LevelEpisode {
        let episode = self.sessions.draw(start);
        let baseline = if self.foresight { episode.baseline() } else { 0.0 };
        LevelEpisode { episode, view: self.view, baseline }
    }

    fn validation_episodes(&self) -> usize {
        self.sessions.validation_episodes()
    }
}

impl Episode for LevelEpisode {
    fn observe(&self, inputs: &mut [f32]) {
        inputs.copy_from_slice(&(self.view.observe)(&self.episode.observation()));
    }

    fn hint(&self, hints: &mut [f32]) {
        self.episode.hint(hints);
    }

    fn step(&mut self, action: Choices) -> f32 {
        self.episode.step(Decision::level(action[0])).0 - self.baseline
    }

    fn is_over(&self) -> bool {
        self.episode.is_over()
    }

    fn outcome(&self) -> Outcome {
        self.episode.outcome()
    }
}

impl LevelPolicy {
    pub fn load(model: &Model, view: View) -> Result<LevelPolicy> {
        let policy = Policy::load(model)?;
        let Shape { inputs, heads, .. } = policy.shape();
        if heads.len() != 1 || *inputs != (view.inputs)(heads[0]) {
            return Err(damaged("the network's inputs are not this agent's"));
        }
        Ok(LevelPolicy { policy, view })
    }

    /// The agent for `shipped`, or for the setting `weights`.
    pub fn agent(
        shipped: &Shipped<LevelPolicy>,
        spec: &mut Spec,
        context: &Context,
    ) -> Result<Box<dyn Agent>, AgentError> {
        let policy = shipped.load(spec, context.base)?;
        policy.check(spec.name(), context.playback.video())?;
        Ok(Box::new(LevelAgent(policy)))
    }

    /// Fails unless the policy can play `video`.
    pub fn check(&self, agent: &str, video: &Video) -> Result<()> {
        let (fits, levels) = (self.policy.shape().heads[0], video.levels());
        if fits == levels {
            return Ok(());
        }
        Err(WeightsError::Ladder { agent: agent.to_owned(), fits, levels }.into())
    }

    pub fn level(&self, observation: &Observation) -> Result<usize> {
        Ok(self.policy.act((self.view.observe)(observation), [usize::MAX; _])?[0])
    }
}

impl Agent for LevelAgent {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(self.0.level(observation)?))
    }
}
