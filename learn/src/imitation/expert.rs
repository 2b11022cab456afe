//! The teacher: `optimal`'s planner, asked what each level would cost from any state.

use std::time::Duration;

use base::{DataSize, Spec, Time};
use player::abr::Planner;
use player::chunk_sim::{ChunkSession, Network};
use player::playback::ChunkRecord;
use player::transport::TransportStats;

use crate::Result;

#[derive(Debug, Clone, Copy)]
pub struct Expert {
    planner: Planner,
    /// The share of the buffer that it plans without. Knowing the future, it needs no margin, but
    /// its student does.
    reserve: f64,
}

/// A link on which the next chunk arrives late, without the trace moving on.
#[derive(Clone)]
struct Delayed<N> {
    network: N,
    delay: Duration,
    has_delayed: bool,
}

impl Expert {
    /// Takes the settings `horizon` and `reserve`.
    pub fn new(spec: &mut Spec) -> Result<Expert> {
        let horizon = spec.take_in("horizon", 1..=256)?.unwrap_or(8);
        let reserve = spec.take_fraction("reserve")?.unwrap_or(0.4);
        Ok(Expert { planner: Planner { width: 4, horizon }, reserve })
    }

    /// For each level, how much less the best plan that starts with it earns than the best of all,
    /// in units of what a top-level chunk earns over a lowest one.
    pub fn regrets(&self, session: &ChunkSession<impl Network>) -> Vec<f32> {
        let seen = session.playback().observation();
        // As the end comes into view there is less to keep a reserve for.
        let fade = ((seen.remaining() - 1) as f64 / self.planner.horizon as f64).min(1.0);
        let delay = seen.buffer.mul_f64(self.reserve * fade);
        let delayed = Delayed { network: session.network().clone(), delay, has_delayed: false };
        let values =
            self.planner.action_values(&ChunkSession::new(session.playback().clone(), delayed));
        let best = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let span = seen.utility(0, values.len() - 1) - seen.utility(0, 0);
        let unit = (seen.qoe.quality * span).max(1e-3);
        values.iter().map(|value| ((best - value) / unit) as f32).collect()
    }
}

impl<N: Network> Network for Delayed<N> {
    fn fetch(&mut self, now: Time, size: DataSize) -> Time {
        let is_behind = std::mem::replace(&mut self.has_delayed, true);
        self.network.fetch(if is_behind { now - self.delay } else { now }, size) + self.delay
    }

    fn stats(&self) -> Option<TransportStats> {
        self.network.stats()
    }

    fn starting_at(&self, offset: Duration) -> Self {
        Delayed { network: self.network.starting_at(offset), delay: self.delay, has_delayed: false }
    }

    fn replay(&mut self, record: &ChunkRecord) -> Duration {
        self.network.replay(record)
    }
}

#[cfg(test)]
mod tests {
    use player::abr::Decision;

    use super::*;
    use crate::testing::session;

    #[test]
    fn a_reserve_makes_the_expert_more_careful() {
        let mut session = session("builtin:hd", 1.5);
        (0..8).for_each(|_| _ = session.step(Decision::level(0)));
        let regret_of_top =
            |spec: &str| Expert::new(&mut spec.parse().unwrap()).unwrap().regrets(&session)[5];
        assert!(regret_of_top("expert:reserve=0.9") > regret_of_top("expert:reserve=0") + 1.0);
    }
}
