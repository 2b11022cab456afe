//! Propagation delay, jitter and the packets that are on their way.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;
use traces::{Schedule, Seed, SeededRng, Time};

use super::{LinkConfig, Packet};

/// A normal draw is cut off this many standard deviations from the mean.
const NORMAL_REACH: f64 = 4.0;

/// A random change to each packet's delay, around zero. The delay never goes below zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Jitter {
    pub shape: JitterShape,
    pub spread: Duration,
    /// Whether a packet may overtake. If not, it waits for the one before it.
    pub reorder: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JitterShape {
    /// Anything within the spread either way.
    Uniform,
    /// The spread is the standard deviation.
    Normal,
}

impl Jitter {
    /// The most that it changes a delay by.
    pub(super) fn reach(self) -> Duration {
        match self.shape {
            JitterShape::Uniform => self.spread,
            JitterShape::Normal => self.spread.mul_f64(NORMAL_REACH),
        }
    }

    fn apply(self, delay: Duration, rng: &mut SeededRng) -> Duration {
        let draw = match self.shape {
            JitterShape::Uniform => rng.random_range(-1.0..1.0),
            JitterShape::Normal => {
                rng.sample::<f64, _>(StandardNormal).clamp(-NORMAL_REACH, NORMAL_REACH)
            }
        };
        let change = self.spread.mul_f64(draw.abs());
        if draw < 0.0 { delay.saturating_sub(change) } else { delay + change }
    }
}

pub struct DelayLine {
    delay: Schedule<Duration>,
    jitter: Option<Jitter>,
    shortest: Duration,
    rng: SeededRng,
    /// The first is for every port that has no lane of its own.
    lanes: Vec<Lane>,
    pushed: u64,
    in_order: VecDeque<InFlight>,
    /// Packets due before one that entered earlier. Usually there are none.
    overtaking: BinaryHeap<Reverse<InFlight>>,
}

/// Packets with the same extra delay, among which order is kept.
struct Lane {
    port: Option<u16>,
    extra: Duration,
    last_due: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct InFlight {
    due: Time,
    order: u64,
    slot: usize,
}

impl DelayLine {
    pub fn new(config: &LinkConfig, seed: Seed) -> DelayLine {
        let own = config.port_delays.iter().map(|&(port, extra)| (Some(port), extra));
        let lanes = std::iter::once((None, Duration::ZERO)).chain(own);
        let least = config.delay.values().iter().copied().min().unwrap_or_default();
        DelayLine {
            delay: config.delay.clone(),
            jitter: config.jitter,
            shortest: least.saturating_sub(config.jitter.map_or(Duration::ZERO, Jitter::reach)),
            rng: seed.rng(),
            lanes: lanes.map(|(port, extra)| Lane { port, extra, last_due: Time::ZERO }).collect(),
            pushed: 0,
            in_order: VecDeque::new(),
            overtaking: BinaryHeap::new(),
        }
    }

    /// Takes the packet in `slot`, which leaves the bottleneck at `leaves`.
    #[inline]
    pub fn push(&mut self, leaves: Time, slot: usize, packet: &impl Packet) {
        let lane = self.lane_of(packet);
        let lane = &mut self.lanes[lane];
        let mut delay = self.delay.at(leaves) + lane.extra;
        if let Some(jitter) = self.jitter {
            delay = jitter.apply(delay, &mut self.rng);
        }
        let due = (leaves + delay).max(lane.last_due);
        if !self.jitter.is_some_and(|jitter| jitter.reorder) {
            lane.last_due = due;
        }
        let flight = InFlight { due, order: self.pushed, slot };
        self.pushed += 1;
        if self.in_order.back().is_none_or(|last| last.due <= due) {
            self.in_order.push_back(flight);
        } else {
            self.overtaking.push(Reverse(flight));
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Time> {
        self.first().map(|flight| flight.due)
    }

    /// The time and slot of the next packet that is due by `now`.
    #[inline]
    pub fn pop(&mut self, now: Time) -> Option<(Time, usize)> {
        let first = self.first().filter(|first| first.due <= now)?;
        if self.in_order.pop_front_if(|front| *front == first).is_none() {
            self.overtaking.pop();
        }
        Some((first.due, first.slot))
    }

    /// No packet that leaves the bottleneck at `leaves` or later is due before this.
    #[inline]
    pub fn soonest_due(&self, leaves: Time) -> Time {
        let behind = if let [only] = &*self.lanes { only.last_due } else { Time::ZERO };
        (leaves + self.shortest).max(behind)
    }

    #[inline]
    fn first(&self) -> Option<InFlight> {
        // Whatever overtakes is due before the last packet in order, so that queue empties last.
        let front = *self.in_order.front()?;
        Some(self.overtaking.peek().map_or(front, |Reverse(other)| front.min(*other)))
    }

    #[inline]
    fn lane_of(&self, packet: &impl Packet) -> usize {
        if self.lanes.len() == 1 {
            return 0;
        }
        let serves = |lane: &Lane, (from, to)| lane.port == Some(from) || lane.port == Some(to);
        let own = |ports| self.lanes.iter().position(|lane| serves(lane, ports));
        packet.ports().and_then(own).unwrap_or(0)
    }
}
