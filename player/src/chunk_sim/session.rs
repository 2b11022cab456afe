//! A playback joined to a model of the network.

use traces::{DataSize, Time};

use super::Network;
use crate::agent::{Agent, AgentError, Decision};
use crate::playback::{ChunkRecord, Playback, Summary};

/// A simulated session, to be stepped a chunk at a time. A clone goes on from the same state.
#[derive(Debug, Clone)]
pub struct ChunkSession<N> {
    playback: Playback,
    network: N,
    deadline: Time,
}

impl<N: Network> ChunkSession<N> {
    pub fn new(playback: Playback, network: N) -> Self {
        ChunkSession { deadline: playback.leaves_at().unwrap_or(Time::MAX), playback, network }
    }

    /// Stops the session at `end` if it is still going.
    pub fn until(mut self, end: Time) -> Self {
        self.deadline = self.deadline.min(end);
        self
    }

    #[inline]
    pub fn playback(&self) -> &Playback {
        &self.playback
    }

    #[inline]
    pub fn network(&self) -> &N {
        &self.network
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.playback.next_request().is_none()
    }

    /// Fetches the next chunk, be it the first. `None` if the session ends before it arrives.
    #[inline]
    pub fn step(&mut self, decision: Decision) -> Option<ChunkRecord> {
        let now = self.playback.next_request()?;
        let request = self.playback.request(now, decision);
        let before = (self.deadline != Time::MAX).then(|| self.network.clone());
        let end = self.network.fetch(now, request.size);
        if let Some(before) = before.filter(|_| end > self.deadline) {
            self.playback
                .stop(self.deadline, received_by(&before, now, request.size, self.deadline));
            return None;
        }
        Some(self.playback.complete(end, self.network.stats()))
    }

    /// Plays the rest of the session with `agent`.
    pub fn play(
        mut self,
        agent: &mut (impl Agent + ?Sized),
    ) -> Result<(Vec<ChunkRecord>, Summary), AgentError> {
        let mut records = Vec::new();
        while !self.is_over() {
            let decision = self.playback.decide(agent)?;
            records.extend(self.step(decision));
        }
        let summary = self.playback.summary(&records);
        Ok((records, summary))
    }
}

/// The largest part of the request that would have arrived by `deadline`.
#[cold]
pub(super) fn received_by(
    network: &impl Network,
    start: Time,
    size: DataSize,
    deadline: Time,
) -> DataSize {
    let (mut arrived, mut missing) = (0, size.bytes());
    while missing - arrived > 1 {
        let middle = arrived.midpoint(missing);
        if network.clone().fetch(start, DataSize::from_bytes(middle)) <= deadline {
            arrived = middle;
        } else {
            missing = middle;
        }
    }
    DataSize::from_bytes(arrived)
}
