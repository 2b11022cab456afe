//! What an agent sees and what it answers. It lies below the sessions, since the agents in
//! [`crate::abr`] plan with them.

use std::error::Error;
use std::time::Duration;

use base::{Bitrate, DataSize, SpecError, Time};
use transport::TransportStats;

use crate::qoe::Qoe;
use crate::video::Video;

/// How many past downloads an [`Observation`] holds.
pub const HISTORY: usize = 10;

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

/// The player's state just before it requests a chunk.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Observation<'a> {
    pub now: Time,
    /// The chunk to choose a level for. Agents are asked from chunk 1 on.
    pub chunk: usize,
    /// The number of chunks in the whole session.
    pub chunks: usize,
    pub buffer: Duration,
    /// The cap now in force.
    pub max_buffer: Duration,
    pub last_level: usize,
    /// The latest downloads, up to [`HISTORY`] of them, oldest first.
    pub history: &'a [Download],
    /// The sender's state after the last chunk. `fluid` has none.
    pub transport: Option<TransportStats>,
    /// Has the sizes and quality of the chunks to come.
    pub video: &'a Video,
    pub qoe: &'a Qoe,
}

/// A past chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Download {
    pub start: Time,
    pub level: usize,
    pub size: DataSize,
    /// From the request to the last byte.
    pub duration: Duration,
    pub stall: Duration,
    /// The buffer after the chunk and any wait.
    pub buffer: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision {
    pub level: usize,
    /// A new cap, in force from this chunk's arrival on. It cannot exceed the session's own.
    pub max_buffer: Option<Duration>,
}

impl Observation<'_> {
    /// The chunks still to fetch, this one included.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.chunks - self.chunk
    }

    /// The size of this chunk at each level.
    #[inline]
    pub fn sizes(&self) -> &[DataSize] {
        self.video.sizes(self.chunk)
    }

    /// The QoE's utility of `level` for the chunk `ahead` places after this one.
    #[inline]
    pub fn utility(&self, ahead: usize, level: usize) -> f64 {
        self.qoe.utility_of(self.video, self.chunk + ahead, level)
    }

    /// The QoE's utility of the chunk before this one.
    #[inline]
    pub fn last_utility(&self) -> f64 {
        self.qoe.utility_of(self.video, self.chunk.saturating_sub(1), self.last_level)
    }
}

impl Download {
    /// A download that took no time counts as one of a nanosecond.
    #[inline]
    pub fn throughput(&self) -> Bitrate {
        Bitrate::of(self.size, self.duration.max(Duration::from_nanos(1)))
    }
}

impl Decision {
    /// Picks `level` and leaves the cap alone.
    #[inline]
    pub fn level(level: usize) -> Decision {
        Decision { level, max_buffer: None }
    }
}

impl AgentError {
    pub fn failed(cause: impl Into<Box<dyn Error + Send + Sync>>) -> AgentError {
        AgentError::Failed(cause.into())
    }
}
