//! What a session needs of an agent. It lies below the sessions, since the agents in
//! [`crate::abr`] plan with them.

mod observation;

use std::error::Error;

pub use observation::{Decision, Download, HISTORY, Observation};
use traces::SpecError;

/// Picks the level of each chunk after the first. One agent serves one session.
pub trait Agent: Send {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError>;
}

#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error("the agent chose level {level}, but the video has levels 0 to {top}")]
    Level { level: usize, top: usize },
    /// A failure of the agent's own, such as damaged weights or a program that crashed.
    #[error(transparent)]
    Failed(Box<dyn Error + Send + Sync>),
}

impl AgentError {
    pub fn failed(cause: impl Into<Box<dyn Error + Send + Sync>>) -> AgentError {
        AgentError::Failed(cause.into())
    }
}
