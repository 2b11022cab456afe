//! Every connection that crosses a link, counted by the times of the link's model.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use base::{DataSize, Time};
use emulator::link::{DelayStats, Direction, Event, Observer, Packet, Taps};

/// Each takes memory and a file, and a port scan makes one for each packet.
pub const MOST_CONNECTIONS: usize = 1000;

/// Clones count together.
#[derive(Clone)]
pub struct Counter(Arc<Mutex<Tally>>);

#[derive(Default)]
pub struct Tally {
    interval: Duration,
    /// Totals leave out what came before this, and series do not.
    pub from: Time,
    pub all: Track,
    pub connections: HashMap<Connection, Track>,
    /// Those beyond [`MOST_CONNECTIONS`], together.
    pub others: Track,
}

/// Without ports, it is all the packets of one protocol between two addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Connection {
    protocol: u8,
    client: (IpAddr, Option<u16>),
    server: (IpAddr, Option<u16>),
}

/// Pairs are by direction.
#[derive(Default)]
pub struct Track {
    /// From its first packet's being sent to its last one's fate.
    pub life: Option<Range<Time>>,
    pub totals: [Totals; 2],
    /// By their numbers from time zero; those without a packet are left out.
    pub intervals: BTreeMap<u64, [Counts; 2]>,
}

#[derive(Default)]
pub struct Totals {
    pub counts: Counts,
    pub one_way: DelayStats,
    /// Known only of the whole link.
    pub queue: DelayStats,
}

#[derive(Default, Clone, Copy)]
pub struct Counts {
    pub sent: u64,
    pub sent_size: DataSize,
    pub dropped: u64,
    pub delivered: u64,
    pub delivered_size: DataSize,
    pub one_way: Duration,
    pub departed: u64,
    pub waited: Duration,
}

struct Tap(Counter, Direction);

impl Counter {
    pub fn new(interval: Duration, from: Time) -> Counter {
        Counter(Arc::new(Mutex::new(Tally { interval, from, ..Tally::default() })))
    }

    pub fn observe(&self, taps: &mut Taps) {
        Direction::BOTH.into_iter().for_each(|it| taps.observe(it, Tap(self.clone(), it)));
    }

    /// Forgets the totals, and counts them again from that time.
    pub fn count_from(&self, from: Time) {
        let Tally { all, connections, others, from: own, .. } = &mut *self.tally();
        *own = from;
        for track in connections.values_mut().chain([all, others]) {
            track.totals = Default::default();
        }
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Observer for Tap {
    fn record(&mut self, at: Time, event: Event<'_>) {
        let (tally, direction) = (&mut *self.0.tally(), self.1);
        let interval = at.as_nanos() / tally.interval.as_nanos() as u64;
        let add = |track: &mut Track| track.add(at, interval, at >= tally.from, direction, event);
        add(&mut tally.all);
        let (Event::Arrival(packet) | Event::Drop(packet, _) | Event::Delivery(packet)) = event
        else {
            return;
        };
        let has_room = tally.connections.len() < MOST_CONNECTIONS;
        add(match Connection::of(packet, direction) {
            Some(connection) if has_room => tally.connections.entry(connection).or_default(),
            other => {
                other.and_then(|it| tally.connections.get_mut(&it)).unwrap_or(&mut tally.others)
            }
        });
    }
}

impl Track {
    fn add(&mut self, at: Time, interval: u64, counts: bool, direction: Direction, event: Event) {
        let life = self.life.get_or_insert(at..at);
        life.end = life.end.max(at);
        self.intervals.entry(interval).or_default()[direction as usize].add(at, event);
        if !counts {
            return;
        }
        let totals = &mut self.totals[direction as usize];
        totals.counts.add(at, event);
        match event {
            Event::Delivery(packet) => totals.one_way.record(one_way(packet, at)),
            Event::Departure(departure) => totals.queue.record(departure.waited),
            Event::Arrival(_) | Event::Drop(..) => {}
        }
    }

    /// IP bytes in both directions.
    pub fn size(&self) -> DataSize {
        self.totals.iter().map(|it| it.counts.delivered_size).sum()
    }
}

impl Counts {
    fn add(&mut self, at: Time, event: Event) {
        let size = |packet: &dyn Packet| DataSize::from_bytes(packet.size().into());
        match event {
            Event::Arrival(packet) => {
                self.sent += 1;
                self.sent_size += size(packet);
            }
            Event::Drop(..) => self.dropped += 1,
            Event::Departure(departure) => {
                self.departed += 1;
                self.waited += departure.waited;
            }
            Event::Delivery(packet) => {
                self.delivered += 1;
                self.delivered_size += size(packet);
                self.one_way += one_way(packet, at);
            }
        }
    }

    /// A queue may drop now what was sent before, so the ratio needs its limit.
    pub fn loss(&self) -> Option<f64> {
        (self.sent > 0).then(|| (self.dropped as f64 / self.sent as f64).min(1.0))
    }
}

fn one_way(packet: &dyn Packet, delivered: Time) -> Duration {
    packet.leg().map_or(Duration::ZERO, |leg| delivered - leg.sent)
}

impl Connection {
    fn of(packet: &dyn Packet, direction: Direction) -> Option<Connection> {
        let (addresses, (from, to)) = (packet.addresses()?, packet.ports().unzip());
        let (from, to) = ((addresses.source, from), (addresses.destination, to));
        let (client, server) = if direction == Direction::Up { (from, to) } else { (to, from) };
        Some(Connection { protocol: addresses.protocol, client, server })
    }

    pub fn protocol(&self) -> String {
        match self.protocol {
            1 | 58 => "icmp".into(),
            6 => "tcp".into(),
            17 => "udp".into(),
            other => format!("ip{other}"),
        }
    }

    /// The command's end, and the far one.
    pub fn ends(&self) -> [String; 2] {
        [self.client, self.server].map(|(address, port)| match port {
            Some(port) => SocketAddr::new(address, port).to_string(),
            None => address.to_string(),
        })
    }
}
