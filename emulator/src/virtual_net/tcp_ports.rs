//! Which connection a TCP segment belongs to. What is done with it is up to the socket's owner.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::task::Waker;

use base::Time;
use rustc_hash::FxHashMap;
use slab::Slab;

use super::handover::Handover;
use super::host::{Shared, VirtualHost};
use super::packet::{Body, IpPacket};
use super::sockets::{EPHEMERAL_PORTS, Errno, Sockets};
use super::timers::remember;
use crate::host::{Segment, SegmentListener, SegmentPorts, SegmentSocket, TcpTuning};
use crate::link::lock;
use crate::network::Interface;

/// SYNs beyond this many that wait at a listener are dropped.
const BACKLOG: usize = 4096;

pub struct TcpPorts {
    inboxes: Slab<Inbox>,
    /// By [`key`].
    connections: FxHashMap<u128, usize>,
    listeners: BTreeMap<SocketAddrV4, Backlog>,
    /// Ports are handed out in turn, so that a new connection never gets an old one's packets.
    ports_used: usize,
    handover: Handover,
    /// The inboxes whose segments wait for the next batch, and when that is.
    waiting: Vec<usize>,
    next_batch: Option<Time>,
}

#[derive(Default)]
struct Inbox {
    segments: Vec<Segment>,
    reader: Option<Waker>,
    /// Whether its segments have been handed over.
    is_handed: bool,
}

#[derive(Default)]
struct Backlog {
    /// Each new peer, and its inbox.
    peers: VecDeque<(SocketAddrV4, usize)>,
    reader: Option<Waker>,
}

struct Listener {
    host: VirtualHost,
    address: SocketAddrV4,
}

struct Socket {
    shared: Arc<Shared>,
    inbox: usize,
    from: SocketAddrV4,
    to: SocketAddrV4,
    /// `None` if the peer is on the same host.
    interface: Option<Interface>,
    tuning: TcpTuning,
}

fn key(local: SocketAddrV4, peer: SocketAddrV4) -> u128 {
    let bits = |it: SocketAddrV4| u128::from(it.ip().to_bits()) << 16 | u128::from(it.port());
    bits(local) << 64 | bits(peer)
}

impl TcpPorts {
    pub fn new(handover: Handover) -> TcpPorts {
        let (inboxes, connections, listeners, waiting) = Default::default();
        TcpPorts {
            inboxes,
            connections,
            listeners,
            ports_used: 0,
            handover,
            waiting,
            next_batch: None,
        }
    }

    /// When the segments that have come are handed over, or else one that comes at `arrival`.
    #[inline]
    pub fn next_handover(&self, arrival: Option<Time>) -> Option<Time> {
        self.next_batch.or_else(|| arrival.map(|at| self.handover.time_for(at)))
    }

    pub fn hand_over_if_due(&mut self, now: Time) {
        if self.next_batch.take_if(|at| *at <= now).is_none() {
            return;
        }
        for inbox in self.waiting.drain(..) {
            if let Some(inbox) = self.inboxes.get_mut(inbox) {
                inbox.is_handed = true;
                inbox.reader.iter().for_each(Waker::wake_by_ref);
            }
        }
    }

    /// Returns the reset that answers a segment that nobody wants.
    pub fn deliver(
        &mut self,
        at: Time,
        from: SocketAddrV4,
        to: SocketAddrV4,
        it: Segment,
    ) -> Option<Segment> {
        let inbox = match self.connections.get(&key(to, from)) {
            Some(inbox) => *inbox,
            None if it.has(Segment::RST) => return None,
            None if it.has(Segment::ACK) || !self.listeners.contains_key(&to) => {
                return Some(reset_for(&it));
            }
            None if !it.has(Segment::SYN) || self.listeners[&to].peers.len() >= BACKLOG => {
                return None;
            }
            None => {
                let inbox = self.open(to, from);
                let backlog = self.listeners.get_mut(&to)?;
                backlog.peers.push_back((from, inbox));
                backlog.reader.take().into_iter().for_each(Waker::wake);
                inbox
            }
        };
        self.handover.on_arrival(at, &it);
        let segments = &mut self.inboxes[inbox].segments;
        if segments.is_empty() {
            self.waiting.push(inbox);
            self.next_batch.get_or_insert_with(|| self.handover.time_for(at));
        }
        segments.push(it);
        None
    }

    fn open(&mut self, local: SocketAddrV4, peer: SocketAddrV4) -> usize {
        let inbox = self.inboxes.insert(Inbox::default());
        self.connections.insert(key(local, peer), inbox);
        inbox
    }

    fn close(&mut self, local: SocketAddrV4, peer: SocketAddrV4) {
        if let Some(inbox) = self.connections.remove(&key(local, peer)) {
            self.inboxes.remove(inbox);
        }
    }

    fn next_port(&mut self) -> u16 {
        self.ports_used += 1;
        EPHEMERAL_PORTS.start() + ((self.ports_used - 1) % EPHEMERAL_PORTS.len()) as u16
    }
}

fn reset_for(segment: &Segment) -> Segment {
    let mut reset = Segment::default();
    if segment.has(Segment::ACK) {
        (reset.flags, reset.sequence) = (Segment::RST, segment.acknowledged);
    } else {
        (reset.flags, reset.acknowledged) = (Segment::RST | Segment::ACK, segment.end());
    }
    reset
}

impl VirtualHost {
    fn tcp_socket(&self, inbox: usize, from: SocketAddrV4, to: SocketAddrV4) -> Box<Socket> {
        let interface = self.interfaces.iter().copied().find(|it| it.peer().ipv4() == *to.ip());
        let (shared, tuning) = (self.shared.clone(), self.tuning);
        Box::new(Socket { shared, inbox, from, to, interface, tuning })
    }
}

impl SegmentPorts for VirtualHost {
    fn listen(&self, port: u16) -> io::Result<Box<dyn SegmentListener>> {
        let address = SocketAddrV4::new(self.interfaces[0].ipv4(), port);
        let listeners = &mut lock(&self.shared.sockets).tcp.listeners;
        if listeners.contains_key(&address) {
            return Err(Errno::AddressInUse.error());
        }
        listeners.insert(address, Backlog::default());
        Ok(Box::new(Listener { host: self.clone(), address }))
    }

    fn connect(&self, port: u16, to: SocketAddr) -> io::Result<Box<dyn SegmentSocket>> {
        let mut ends = self.interfaces.iter().flat_map(|own| [(*own, own.peer()), (*own, *own)]);
        let route = ends.find(|(_, end)| to.ip().to_canonical() == end.ipv4());
        let (own, end) = route.ok_or_else(|| Errno::NetworkUnreachable.error())?;
        let to = SocketAddrV4::new(end.ipv4(), to.port());
        let ports = &mut lock(&self.shared.sockets).tcp;
        for _ in 0..if port == 0 { EPHEMERAL_PORTS.len() } else { 1 } {
            let from =
                SocketAddrV4::new(own.ipv4(), if port == 0 { ports.next_port() } else { port });
            if from != to && !ports.connections.contains_key(&key(from, to)) {
                return Ok(self.tcp_socket(ports.open(from, to), from, to));
            }
        }
        Err(io::ErrorKind::AddrNotAvailable.into())
    }
}

impl SegmentListener for Listener {
    fn accept(&self, reader: &Waker) -> Option<Box<dyn SegmentSocket>> {
        let mut sockets = lock(&self.host.shared.sockets);
        let backlog = sockets.tcp.listeners.get_mut(&self.address)?;
        remember(&mut backlog.reader, reader);
        let (peer, inbox) = backlog.peers.pop_front()?;
        Some(self.host.tcp_socket(inbox, self.address, peer))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let ports = &mut lock(&self.host.shared.sockets).tcp;
        for (peer, _) in ports.listeners.remove(&self.address).unwrap_or_default().peers {
            ports.close(self.address, peer);
        }
    }
}

impl SegmentSocket for Socket {
    fn send(&self, segments: &mut Vec<Segment>) {
        let (sockets, now): (&mut Sockets, _) =
            (&mut lock(&self.shared.sockets), self.shared.now());
        for segment in segments.drain(..) {
            let packet = IpPacket { from: self.from, to: self.to, body: Body::Tcp(segment) };
            sockets.send(now, self.interface, packet);
        }
    }

    fn receive(&self, segments: &mut Vec<Segment>, reader: &Waker) {
        let inbox = &mut lock(&self.shared.sockets).tcp.inboxes[self.inbox];
        remember(&mut inbox.reader, reader);
        match std::mem::take(&mut inbox.is_handed) {
            true if segments.is_empty() => std::mem::swap(segments, &mut inbox.segments),
            true => segments.append(&mut inbox.segments),
            false => {}
        }
    }

    fn tuning(&self) -> TcpTuning {
        self.tuning
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        lock(&self.shared.sockets).tcp.close(self.from, self.to);
    }
}
