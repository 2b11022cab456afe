//! Propagation delay, and the packets that are on their way.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use base::{Seed, SeededRng, Time};
use rand::RngExt;
use traces::Schedule;

use super::change::Origin;
use super::effects::Reorder;
use super::jitter::JitterProcess;
use super::{LinkChange, LinkConfig, Packet};
use crate::host::FlowId;

pub struct DelayLine {
    delay: Schedule<Duration>,
    origin: Origin,
    jitter: Option<JitterProcess>,
    rng: SeededRng,
    reorder: Option<Reorder>,
    reorder_rng: SeededRng,
    shortest: Duration,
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
        let mut line = DelayLine {
            delay: config.delay.clone(),
            origin: Origin(Time::ZERO),
            jitter: JitterProcess::of(config),
            rng: seed.rng(),
            reorder: config.effects().reorder,
            reorder_rng: seed.derive("reorder").rng(),
            shortest: Duration::ZERO,
            port_delays: config.port_delays.clone(),
            classes: vec![Class { ports: [None; 2], extra: Duration::ZERO, last_due: Time::ZERO }],
            floor: Time::ZERO,
            pushed: 0,
            undo: (0, Time::ZERO),
            in_order: VecDeque::new(),
            overtaking: BinaryHeap::new(),
        };
        line.shortest = line.shortest_delay();
        line
    }

    /// The packets that it holds keep their times.
    pub fn apply(&mut self, change: &LinkChange, origin: Time) {
        if let Some(delay) = &change.delay {
            (self.delay, self.origin) = (delay.clone(), Origin(origin));
        }
        if let Some(jitter) = change.jitter {
            let detail = change.effects.jitter.as_ref();
            self.jitter = jitter.map(|jitter| JitterProcess::new(jitter, detail, origin));
        }
        if let Some((jitter, reorder)) = self.jitter.as_mut().zip(change.effects.jitter_reorders) {
            jitter.reorder = reorder;
        }
        self.reorder = change.effects.reorder.unwrap_or(self.reorder);
        self.shortest = self.shortest_delay();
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
        if let Some(jitter) = &mut self.jitter {
            delay = jitter.apply(leaves, delay, &mut self.rng);
        }
        let mut due = (leaves + delay).max(class.last_due);
        if let Some(Reorder { chance, late }) = self.reorder
            && self.reorder_rng.random::<f64>() < chance
        {
            due = late.map_or(leaves, |late| due + late);
        } else if !self.jitter.as_ref().is_some_and(|jitter| jitter.reorder) {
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
        let is_one_line = self.port_delays.is_empty() && self.reorder.is_none();
        let behind = if is_one_line { self.classes[0].last_due } else { Time::ZERO };
        (leaves + self.shortest).max(behind)
    }

    #[inline]
    fn first(&self) -> Option<InFlight> {
        // Whatever overtakes is due before the last packet in order, so that queue empties last.
        let front = *self.in_order.front()?;
        Some(self.overtaking.peek().map_or(front, |Reverse(other)| front.min(*other)))
    }

    fn shortest_delay(&self) -> Duration {
        if self.reorder.is_some_and(|reorder| reorder.late.is_none()) {
            return Duration::ZERO;
        }
        let least = self.delay.values().iter().copied().min().unwrap_or_default();
        least.saturating_sub(self.jitter.as_ref().map_or(Duration::ZERO, JitterProcess::reach))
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
