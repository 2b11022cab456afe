//! Adaptive-bitrate agents. A new one is a file with an [`AgentKind`], and a line in [`CLASSIC`].

mod bba;
mod bola;
mod fixed;
mod forecast;
mod hyb;
mod l2a;
mod mpc;
mod optimal;
mod planner;
mod random;
mod rate;
mod search;
mod stallion;

use std::path::Path;
use std::sync::Arc;

use base::{Seed, Spec};
pub use forecast::{cautious_throughput, harmonic_throughput};
pub use planner::{Plan, Planner};

pub use crate::agent::{
    Agent, AgentError, Buffered, Decision, Download, HISTORY, LiveState, Observation, Progress,
};
use crate::chunk_sim::Model;
use crate::playback::Playback;

/// The agents that need no training.
pub const CLASSIC: &[AgentKind] = &[
    fixed::KIND,
    random::KIND,
    rate::KIND,
    bba::KIND,
    bola::KIND,
    hyb::KIND,
    mpc::PLAIN,
    mpc::ROBUST,
    l2a::KIND,
    stallion::KIND,
    optimal::KIND,
];

/// An agent that scenarios can name.
#[derive(Debug, Clone, Copy)]
pub struct AgentKind {
    pub name: &'static str,
    /// One line, for listings.
    pub description: &'static str,
    pub build: Build,
}

/// Makes an agent. It takes the settings that it knows; any left over are reported for it.
pub type Build = fn(&mut Spec, &Context) -> Result<Box<dyn Agent>, AgentError>;

/// What an agent is built for.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The session before its first chunk: the video, the QoE and the settings.
    pub playback: &'a Playback,
    pub seed: Seed,
    /// The folder that file names in settings are relative to.
    pub base: &'a Path,
    /// The link's future, for agents that are allowed to know it.
    pub network: Option<&'a Model>,
}

/// The agents on offer. The default holds the [`CLASSIC`] ones.
#[derive(Debug, Clone)]
pub struct Registry {
    builders: base::Registry<Builder>,
    kinds: Vec<AgentKind>,
}

/// A [`Build`] that may be a closure.
type Builder = dyn Fn(&mut Spec, &Context) -> Result<Box<dyn Agent>, AgentError> + Send + Sync;

impl<'a> Context<'a> {
    /// With seed 0, the current folder and no knowledge of the link; set those fields as needed.
    pub fn new(playback: &'a Playback) -> Self {
        Context { playback, seed: Seed(0), base: Path::new(""), network: None }
    }
}

impl Default for Registry {
    fn default() -> Self {
        Registry { builders: base::Registry::new("agent"), kinds: Vec::new() }.with(CLASSIC)
    }
}

impl Registry {
    /// Adds agents, each in place of any that has its name.
    pub fn with(mut self, kinds: &[AgentKind]) -> Self {
        for kind in kinds {
            self = self.with_fn(kind.name, kind.description, kind.build);
            self.kinds.push(*kind);
        }
        self
    }

    /// Adds an agent that a closure builds, in place of any that has its name.
    pub fn with_fn(
        mut self,
        name: &'static str,
        description: &'static str,
        build: impl Fn(&mut Spec, &Context) -> Result<Box<dyn Agent>, AgentError>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.builders.add(name, description, Arc::new(build));
        let is_namesake =
            |kind: &AgentKind| self.builders.find(kind.name).is_ok_and(|it| it.name == name);
        self.kinds.retain(|kind| !is_namesake(kind));
        self
    }

    /// The name and the description of every agent.
    pub fn listing(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.builders.entries().iter().map(|entry| (entry.name, entry.description))
    }

    /// The agents that were added as [`AgentKind`]s, which leaves out closures.
    pub fn kinds(&self) -> &[AgentKind] {
        &self.kinds
    }

    /// Builds the agent written as `name:key=value,key=value`.
    pub fn build(&self, text: &str, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
        self.builders.build(text, |build, spec| build(spec, context))
    }
}
