//! Carrying packets from link to link.

use std::collections::VecDeque;

use base::Time;

use super::{Change, Hop, Interface, NetworkMonitor, Topology};
use crate::host::FlowId;
use crate::link::{Addresses, Direction, Leg, Link, Packet, Path, PathStats, Taps, earliest};

/// A running network.
///
/// Each call first forwards what was due since the last one, at the times it was due and in order
/// of time across all links. So the outcome does not depend on when the network is polled.
pub struct Network<P> {
    clock: Time,
    /// By [`Hop::index`].
    stages: Vec<Stage<P>>,
    /// By interface.
    sources: Vec<Source>,
    /// The stages from which some route goes on, and those at which some route ends.
    relays: Vec<usize>,
    exits: Vec<usize>,
    /// No relay has anything to do before this.
    next_forward: Time,
    monitor: NetworkMonitor,
}

/// A packet that has reached the end of its route.
#[derive(Debug)]
#[non_exhaustive]
pub struct Arrival<P> {
    /// When it was due, which a late driver finds in the past.
    pub at: Time,
    pub interface: Interface,
    pub packet: P,
}

struct Stage<P> {
    link: Link<Routed<P>>,
    is_relay: bool,
    /// Packets whose route ends here, taken out so that those behind them could go on.
    arrived: VecDeque<Arrival<P>>,
}

struct Source {
    stages: Vec<usize>,
    owner: Option<FlowId>,
}

#[derive(Clone)]
struct Routed<P> {
    packet: P,
    sent: Time,
    source: Interface,
    flow: Option<FlowId>,
    /// The hops behind it, and those after the one that it is in.
    passed: u8,
    left: u8,
}

impl<P: Packet + Clone> Network<P> {
    /// `taps` watch the first link, or each if they come from [`Taps::of_links`].
    pub fn new(topology: &Topology, taps: Taps) -> Network<P> {
        let (mut stages, mut monitors) = (Vec::new(), Vec::new());
        for ((_, link), taps) in topology.links().zip(taps.into_links()) {
            let path = Path::seeded(&link.config, link.direction_seeds, taps);
            monitors.push(path.monitor());
            let stage = |link| Stage { link, is_relay: false, arrived: VecDeque::new() };
            stages.extend([path.down, path.up].map(stage));
        }
        let (mut sources, mut exits) = (Vec::new(), Vec::new());
        for (route, ends) in &topology.routes {
            for direction in Direction::BOTH {
                let hops: Vec<_> =
                    route.hops_towards(direction).into_iter().map(Hop::index).collect();
                let (last, earlier) = hops.split_last().expect("a route has a hop");
                earlier.iter().for_each(|hop| stages[*hop].is_relay = true);
                exits.push(*last);
                sources.push(Source { stages: hops, owner: topology.owners[ends.index()] });
            }
        }
        exits.sort_unstable();
        exits.dedup();
        let relays = (0..stages.len()).filter(|hop| stages[*hop].is_relay).collect();
        let monitor = NetworkMonitor { links: monitors.into() };
        Network {
            clock: Time::ZERO,
            stages,
            sources,
            relays,
            exits,
            next_forward: Time::MAX,
            monitor,
        }
    }

    pub fn monitor(&self) -> NetworkMonitor {
        self.monitor.clone()
    }

    /// Sends a packet towards the other end of the interface's route. A `now` before that of an
    /// earlier call counts as that one.
    #[inline]
    pub fn send(&mut self, now: Time, interface: Interface, packet: P) {
        let sent = self.advance(now);
        let Source { stages, owner } = &self.sources[interface.index()];
        let (flow, left) = (owner.or_else(|| packet.flow()), stages.len() as u8 - 1);
        let routed = Routed { packet, sent, source: interface, flow, passed: 0, left };
        let stage = &mut self.stages[stages[0]];
        stage.link.send(sent, routed);
        if stage.is_relay {
            self.next_forward =
                self.next_forward.min(stage.link.next_wakeup().unwrap_or(Time::MAX));
        }
    }

    /// A packet that has arrived by `now`. Each interface gets its packets in order of time.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Option<Arrival<P>> {
        (0..self.exits()).find_map(|exit| self.poll_exit(now, exit))
    }

    /// When to poll next, or `None` while the network is empty. It is never after the next arrival.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        self.stages.iter().fold(None, |soonest, stage| {
            let arrived = stage.arrived.front().map(|arrival| arrival.at);
            earliest(soonest, arrived.or_else(|| stage.link.next_wakeup()))
        })
    }

    /// Changes a link, by the rules of [`LinkChange`](crate::link::LinkChange).
    pub fn apply(&mut self, now: Time, change: &Change) {
        let now = self.advance(now);
        for direction in Direction::BOTH {
            let hop = Hop { link: change.link, direction };
            self.stages[hop.index()].link.apply(now, change.of(direction));
        }
        self.next_forward = now;
    }

    /// Ends the logs and captures at `now`, and returns each link's final counters.
    pub fn finish(&mut self, now: Time) -> Vec<PathStats> {
        let now = self.advance(now);
        let stats = |[down, up]: &mut [Stage<P>; 2]| PathStats {
            down: down.link.finish(now),
            up: up.link.finish(now),
        };
        self.stages.as_chunks_mut().0.iter_mut().map(stats).collect()
    }

    /// How many hops are the last of some route.
    #[inline]
    pub(crate) fn exits(&self) -> usize {
        self.exits.len()
    }

    /// As [`poll`](Self::poll) for one of the exits, so that a busy driver can serve them in turn.
    #[inline]
    pub(crate) fn poll_exit(&mut self, now: Time, exit: usize) -> Option<Arrival<P>> {
        self.advance(now);
        let stage = &mut self.stages[self.exits[exit]];
        if stage.is_relay {
            return stage.arrived.pop_front_if(|arrival| arrival.at <= now);
        }
        stage.link.poll(now).map(|delivery| delivery.packet.arrive(delivery.at))
    }

    /// Packets that have left their last link and wait to be polled. No link's cap counts them.
    #[cfg(feature = "kernel")]
    pub(crate) fn uncollected(&self) -> usize {
        self.relays.iter().map(|relay| self.stages[*relay].arrived.len()).sum()
    }

    #[inline]
    fn advance(&mut self, now: Time) -> Time {
        self.clock = self.clock.max(now);
        if self.next_forward <= self.clock {
            self.forward();
        }
        self.clock
    }

    fn forward(&mut self) {
        loop {
            let wakeup = |relay: &usize| Some((self.stages[*relay].link.next_wakeup()?, *relay));
            let first = self.relays.iter().filter_map(wakeup).min();
            self.next_forward = first.map_or(Time::MAX, |(at, _)| at);
            let Some((at, relay)) = first.filter(|(at, _)| *at <= self.clock) else { return };
            while let Some(delivery) = self.stages[relay].link.poll(at) {
                let mut routed = delivery.packet;
                if routed.left == 0 {
                    self.stages[relay].arrived.push_back(routed.arrive(delivery.at));
                    continue;
                }
                (routed.passed, routed.left) = (routed.passed + 1, routed.left - 1);
                let next = self.sources[routed.source.index()].stages[usize::from(routed.passed)];
                self.stages[next].link.send(delivery.at, routed);
            }
        }
    }
}

impl<P> Routed<P> {
    #[inline]
    fn arrive(self, at: Time) -> Arrival<P> {
        Arrival { at, interface: self.source.peer(), packet: self.packet }
    }
}

impl<P: Packet> Packet for Routed<P> {
    #[inline]
    fn size(&self) -> u32 {
        self.packet.size()
    }

    #[inline]
    fn ports(&self) -> Option<(u16, u16)> {
        self.packet.ports()
    }

    fn mark_congestion(&mut self) -> bool {
        self.packet.mark_congestion()
    }

    fn ecn(&self) -> u8 {
        self.packet.ecn()
    }

    fn corrupt(&mut self, draw: u32) {
        self.packet.corrupt(draw);
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        self.packet.write_ip(out);
    }

    fn addresses(&self) -> Option<Addresses> {
        self.packet.addresses()
    }

    /// Connections on different routes may have the same ports.
    #[inline]
    fn flow_hash(&self) -> u32 {
        let route = self.source.index() as u32 / 2;
        self.packet.flow_hash() ^ route.wrapping_mul(0x9e37_79b9)
    }

    #[inline]
    fn flow(&self) -> Option<FlowId> {
        self.flow
    }

    #[inline]
    fn leg(&self) -> Option<Leg> {
        let (direction, sent) = (self.source.sends(), self.sent);
        Some(Leg { direction, sent, is_first: self.passed == 0, is_last: self.left == 0 })
    }
}
