//! Propagation delay, jitter and the packets that are on their way.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use base::{Seed, SeededRng, Time};
use rand::RngExt;
use rand_distr::StandardNormal;
use traces::Schedule;

use super::change::Origin;
use super::{LinkChange, LinkConfig, Packet};
use crate::host::FlowId;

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
    origin: Origin,
    jitter: Option<Jitter>,
    shortest: Duration,
    rng: SeededRng,
    port_delays: Vec<(u16, Duration)>,
    /// The first is for every packet that has no delay of its own.
    classes: Vec<Class>,
    /// The latest `last_due` of the classes that a change dissolved.
    floor: Time,
    pushed: u64,
    /// The class of the last packet, and what its `last_due` was before.
    undo: (usize, Time),
    in_order: VecDeque<InFlight>,
    /// Packets due before one that entered earlier. Usually there are none.
    overtaking: BinaryHeap<Reverse<InFlight>>,
}

/// Packets with the same extra delay, among which order is kept.
struct Class {
    ports: DelayedPorts,
    extra: Duration,
    last_due: Time,
}

/// The entries of `port_delays` that a packet gets: its flow's, and its connection's.
type DelayedPorts = [Option<u16>; 2];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct InFlight {
    due: Time,
    order: u64,
    slot: usize,
}

impl DelayLine {
    pub fn new(config: &LinkConfig, seed: Seed) -> DelayLine {
        DelayLine {
            delay: config.delay.clone(),
            origin: Origin(Time::ZERO),
            jitter: config.jitter,
            shortest: shortest(&config.delay, config.jitter),
            rng: seed.rng(),
            port_delays: config.port_delays.clone(),
            classes: vec![Class { ports: [None; 2], extra: Duration::ZERO, last_due: Time::ZERO }],
            floor: Time::ZERO,
            pushed: 0,
            undo: (0, Time::ZERO),
            in_order: VecDeque::new(),
            overtaking: BinaryHeap::new(),
        }
    }

    /// The packets that it holds keep their times.
    pub fn apply(&mut self, change: &LinkChange, origin: Time) {
        if let Some(delay) = &change.delay {
            (self.delay, self.origin) = (delay.clone(), Origin(origin));
        }
        self.jitter = change.jitter.unwrap_or(self.jitter);
        self.shortest = shortest(&self.delay, self.jitter);
        let Some(port_delays) = &change.port_delays else { return };
        self.port_delays.clone_from(port_delays);
        // Packets may move to another class, and must not overtake their own there.
        self.floor = self.classes.iter().fold(self.floor, |floor, it| floor.max(it.last_due));
        self.classes.truncate(1);
        self.classes[0].last_due = self.floor;
    }

    /// Takes back the last packet, which must not have been due yet.
    pub fn withdraw(&mut self) {
        let order = self.pushed - 1;
        if self.in_order.pop_back_if(|last| last.order == order).is_none() {
            self.overtaking.retain(|Reverse(flight)| flight.order != order);
        }
        self.classes[self.undo.0].last_due = self.undo.1;
    }

    /// Takes the packet in `slot`, which leaves the bottleneck at `leaves`.
    #[inline]
    pub fn push(&mut self, leaves: Time, slot: usize, packet: &impl Packet) {
        let index = if self.port_delays.is_empty() { 0 } else { self.class_of(packet) };
        let class = &mut self.classes[index];
        self.undo = (index, class.last_due);
        let mut delay = self.delay.at(self.origin.to_own(leaves)) + class.extra;
        if let Some(jitter) = self.jitter {
            delay = jitter.apply(delay, &mut self.rng);
        }
        let due = (leaves + delay).max(class.last_due);
        if !self.jitter.is_some_and(|jitter| jitter.reorder) {
            class.last_due = due;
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
        let behind =
            if self.port_delays.is_empty() { self.classes[0].last_due } else { Time::ZERO };
        (leaves + self.shortest).max(behind)
    }

    #[inline]
    fn first(&self) -> Option<InFlight> {
        // Whatever overtakes is due before the last packet in order, so that queue empties last.
        let front = *self.in_order.front()?;
        Some(self.overtaking.peek().map_or(front, |Reverse(other)| front.min(*other)))
    }

    fn class_of(&mut self, packet: &impl Packet) -> usize {
        let ports = self.delayed_ports(packet);
        self.classes.iter().position(|class| class.ports == ports).unwrap_or_else(|| {
            self.classes.push(Class { ports, extra: self.extra(ports), last_due: self.floor });
            self.classes.len() - 1
        })
    }

    fn delayed_ports(&self, packet: &impl Packet) -> DelayedPorts {
        let is_used = |port: u16| packet.ports().is_some_and(|(a, b)| a == port || b == port);
        let mut used = self.port_delays.iter().map(|(port, _)| *port).filter(|port| is_used(*port));
        match packet.flow().map(FlowId::port).filter(|own| !is_used(*own)) {
            None => [used.next(), None],
            // A flow with ends of its own may use any port, even one that stands for another flow.
            Some(own) => [
                self.port_delay(own).map(|_| own),
                used.find(|port| FlowId::of_port(*port).is_none()),
            ],
        }
    }

    fn port_delay(&self, port: u16) -> Option<Duration> {
        self.port_delays.iter().find(|(delayed, _)| *delayed == port).map(|(_, delay)| *delay)
    }

    fn extra(&self, ports: DelayedPorts) -> Duration {
        ports.into_iter().filter_map(|port| self.port_delay(port?)).sum()
    }
}

fn shortest(delay: &Schedule<Duration>, jitter: Option<Jitter>) -> Duration {
    let least = delay.values().iter().copied().min().unwrap_or_default();
    least.saturating_sub(jitter.map_or(Duration::ZERO, Jitter::reach))
}
