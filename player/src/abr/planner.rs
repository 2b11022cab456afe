//! Dynamic programming over a network whose future is known.
//!
//! Of two ways to reach a chunk, one that is ready sooner and has scored more is all but certain
//! to do better from there. So for each level only the front of such ways is kept, thinned to a
//! set width. Every plan is run on the model itself, so its score is one that a player can get.

use traces::Time;

use super::Observation;
use crate::chunk_sim::{ChunkSession, Network};
use crate::playback::{Buffer, Playback};

/// Finds the best levels from any state of a session, for its QoE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Planner {
    /// How many ways are kept for each chunk and level. Time taken grows in proportion.
    pub width: usize,
    /// How many chunks a plan covers at most.
    pub horizon: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    /// From the next chunk on.
    pub levels: Vec<usize>,
    /// The sum of those chunks' rewards.
    pub reward: f64,
}

/// One way to have fetched the chunks so far.
struct Way<N> {
    network: N,
    ready_at: Time,
    buffer: Buffer,
    utility: f64,
    reward: f64,
    /// Its last step, in the list of all steps.
    step: Option<usize>,
}

struct Step {
    level: usize,
    previous: Option<usize>,
}

impl Default for Planner {
    fn default() -> Self {
        Planner { width: 256, horizon: 256 }
    }
}

impl Planner {
    pub fn plan<N: Network>(&self, session: &ChunkSession<N>) -> Plan {
        let playback = session.playback();
        self.plan_from(&playback.observation(), playback, session.network(), None)
    }

    /// For each level, the reward of the best plan that starts with it.
    pub fn action_values<N: Network>(&self, session: &ChunkSession<N>) -> Vec<f64> {
        let (playback, network) = (session.playback(), session.network());
        let observation = playback.observation();
        let value = |level| self.plan_from(&observation, playback, network, Some(level)).reward;
        (0..playback.video().levels()).map(value).collect()
    }

    /// `playback` only says when live chunks appear; the state is that of `observation`.
    pub(super) fn plan_from<N: Network>(
        &self,
        observation: &Observation,
        playback: &Playback,
        network: &N,
        first: Option<usize>,
    ) -> Plan {
        let Observation { video, qoe, now, .. } = *observation;
        let first = first.or((observation.chunk == 0).then_some(observation.last_level));
        let mut ways = vec![Way {
            network: network.clone(),
            ready_at: now,
            buffer: Buffer::holding(observation.buffer, now),
            utility: observation.last_utility(),
            reward: 0.0,
            step: None,
        }];
        let (mut steps, mut front) = (Vec::new(), Vec::new());
        for ahead in 0..self.horizon.min(observation.remaining()) {
            let chunk = observation.chunk + ahead;
            let mut next = Vec::with_capacity(ways.len());
            for level in (0..video.levels()).filter(|l| ahead > 0 || first.is_none_or(|f| f == *l))
            {
                let utility = observation.utility(ahead, level);
                self.find_front(&mut front, &ways, |way| {
                    way.reward + qoe.reward(utility, way.utility, 0.0)
                });
                for way in front.iter().map(|index| &ways[*index]) {
                    let (mut network, mut buffer) = (way.network.clone(), way.buffer);
                    let end = network.fetch(way.ready_at, video.size(chunk, level));
                    let stall = buffer.add(end, video.duration_of(chunk));
                    let room_at = buffer.room_at(end, observation.max_buffer);
                    next.push(Way {
                        network,
                        ready_at: room_at.max(playback.published_at(chunk + 1)),
                        buffer,
                        utility,
                        reward: way.reward + qoe.reward(utility, way.utility, stall.as_secs_f64()),
                        step: Some(steps.len()),
                    });
                    steps.push(Step { level, previous: way.step });
                }
            }
            next.sort_by_cached_key(|way| way.ready_at);
            ways = next;
        }
        let best = ways.iter().max_by(|a, b| a.reward.total_cmp(&b.reward)).expect("a way is kept");
        let trail = std::iter::successors(best.step, |step| steps[*step].previous);
        let mut levels: Vec<_> = trail.map(|step| steps[step].level).collect();
        levels.reverse();
        Plan { levels, reward: best.reward }
    }

    /// Lists the ways that score more than every earlier one, evenly thinned. Both ends stay.
    fn find_front<N>(
        &self,
        front: &mut Vec<usize>,
        ways: &[Way<N>],
        score: impl Fn(&Way<N>) -> f64,
    ) {
        front.clear();
        let mut best = f64::NEG_INFINITY;
        for (index, score) in ways.iter().map(score).enumerate() {
            if score > best + 1e-9 {
                best = score;
                front.push(index);
            }
        }
        let (found, width) = (front.len(), self.width.max(2));
        if found > width {
            for kept in 0..width {
                front[kept] = front[kept * (found - 1) / (width - 1)];
            }
            front.truncate(width);
        }
    }
}
