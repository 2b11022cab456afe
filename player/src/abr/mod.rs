//! Adaptive-bitrate agents. A new one is a file with an [`AgentKind`], and a line in [`CLASSIC`].

mod bba;
mod bola;
mod fixed;
mod forecast;
mod hyb;
mod mpc;
mod optimal;
mod planner;
mod random;
mod rate;
mod search;

use std::path::Path;

pub use forecast::{cautious_throughput, harmonic_throughput};
pub use planner::{Plan, Planner};
use traces::spec::choose;
use traces::{Seed, Spec, SpecError};

pub use crate::agent::{Agent, AgentError, Decision, Download, HISTORY, Observation};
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
pub struct Registry(Vec<AgentKind>);

impl<'a> Context<'a> {
    /// With seed 0, the current folder and no knowledge of the link; set those fields as needed.
    pub fn new(playback: &'a Playback) -> Self {
        Context { playback, seed: Seed(0), base: Path::new(""), network: None }
    }
}

impl Default for Registry {
    fn default() -> Self {
        Registry(CLASSIC.to_vec())
    }
}

impl Registry {
    /// Adds agents, each in place of any that has its name.
    pub fn with(mut self, kinds: &[AgentKind]) -> Self {
        for kind in kinds {
            self.0.retain(|known| known.name != kind.name);
            self.0.push(*kind);
        }
        self
    }

    pub fn kinds(&self) -> &[AgentKind] {
        &self.0
    }

    /// Builds the agent written as `name:key=value,key=value`.
    pub fn build(&self, text: &str, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
        let mut spec: Spec = text.parse()?;
        let choices: Vec<_> = self.0.iter().map(|kind| (kind.name, kind.build)).collect();
        let build = choose("agent", spec.name(), &choices).map_err(SpecError::from)?;
        let agent = build(&mut spec, context)?;
        spec.finish()?;
        Ok(agent)
    }
}
