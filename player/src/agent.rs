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

/// Picks the level of each chunk. One agent serves one session.
///
/// Only a [`Player`](crate::session::Player) replaces chunks and reports progress. A
/// [`Playback`](crate::playback::Playback) that is stepped a chunk at a time does neither.
pub trait Agent: Send {
    /// Asked before each request, once a chunk has arrived.
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError>;

    /// Asked instead while there is no history. `None` leaves the choice to `start_level`.
    fn first(&mut self, _observation: &Observation) -> Result<Option<Decision>, AgentError> {
        Ok(None)
    }

    /// Asked straight after [`decide`](Self::decide). Names one of [`Observation::buffered`] that
    /// is below the decided level, to be fetched again at that level in place of the next chunk.
    fn replace(
        &mut self,
        _observation: &Observation,
        _decision: Decision,
    ) -> Result<Option<usize>, AgentError> {
        Ok(None)
    }

    /// How often it wants [`progress`](Self::progress) of the download that is starting, if at
    /// all. Less than 10 ms counts as that.
    fn progress_interval(&self) -> Option<Duration> {
        None
    }

    /// Names a lower level to abandon the download and fetch its chunk at that level. A
    /// replacement is only dropped.
    fn progress(
        &mut self,
        _observation: &Observation,
        _progress: &Progress,
    ) -> Result<Option<usize>, AgentError> {
        Ok(None)
    }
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
    /// The chunk to choose a level for.
    pub chunk: usize,
    /// The number of chunks in the whole session.
    pub chunks: usize,
    /// Of the pictures, whatever there is of the sound.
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
    /// How far into the video the viewer is.
    pub position: Duration,
    /// The chunks that have arrived and not yet begun to play, which may be replaced.
    pub buffered: &'a [Buffered],
    pub audio_buffer: Option<Duration>,
    pub live: Option<LiveState>,
}

/// A whole chunk in the buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Buffered {
    pub chunk: usize,
    pub level: usize,
    /// How far into the video it begins.
    pub position: Duration,
    /// Its download's place in the session's log.
    pub(crate) transfer: usize,
}

/// Where the viewer of a live video stands.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct LiveState {
    /// The distance behind the live edge.
    pub latency: Duration,
    pub target: Option<Duration>,
    /// 1 unless the player is catching up.
    pub speed: f64,
    /// The sender's smoothed RTT, or without a sender the path's own.
    pub round_trip: Duration,
}

/// A download that is under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    pub chunk: usize,
    pub level: usize,
    pub size: DataSize,
    pub received: DataSize,
    /// Since the request, less the waits for a live chunk's parts.
    pub elapsed: Duration,
    pub is_replacement: bool,
}

/// A past chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Download {
    pub start: Time,
    pub level: usize,
    pub size: DataSize,
    /// From the request to the last byte, less the waits for a live chunk's parts.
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
    /// The agent's choice, checked. Without history it may leave that to the start level, unless it
    /// `must_start`.
    pub fn ask(
        &self,
        agent: &mut (impl Agent + ?Sized),
        must_start: bool,
    ) -> Result<Decision, AgentError> {
        let first = if self.history.is_empty() { agent.first(self)? } else { None };
        let decision = match first {
            Some(decision) => decision,
            None if self.history.is_empty() && !must_start => Decision::level(self.last_level),
            None => agent.decide(self)?,
        };
        if decision.level >= self.video.levels() {
            return Err(AgentError::Level { level: decision.level, top: self.video.levels() - 1 });
        }
        Ok(decision)
    }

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

impl LiveState {
    pub fn new(
        latency: Duration,
        target: Option<Duration>,
        speed: f64,
        round_trip: Duration,
    ) -> Self {
        LiveState { latency, target, speed, round_trip }
    }
}

impl Progress {
    pub fn new(
        chunk: usize,
        level: usize,
        size: DataSize,
        received: DataSize,
        elapsed: Duration,
    ) -> Progress {
        Progress { chunk, level, size, received, elapsed, is_replacement: false }
    }

    pub fn throughput(&self) -> Bitrate {
        Bitrate::of(self.received, self.elapsed)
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
