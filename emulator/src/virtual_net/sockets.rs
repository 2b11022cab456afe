//! The network and the sockets at its ends.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::task::Waker;

use slab::Slab;
use traces::Time;

use super::handover::Handover;
use super::packet::{Body, Datagram, IpPacket};
use super::tcp_ports::TcpPorts;
use crate::host::Received;
use crate::link::earliest;
use crate::network::{Interface, Network};

pub const EPHEMERAL_PORTS: std::ops::RangeInclusive<u16> = 32_768..=60_999;
/// A socket that is not read holds this many datagrams.
const INBOX_LIMIT: usize = 100_000;
/// Duplicates bring buffers of their own, which must not pile up.
const SPARE_LIMIT: usize = 1024;

pub struct Sockets {
    pub network: Network<IpPacket>,
    pub tcp: TcpPorts,
    pub has_stopped: bool,
    pub socket_drops: u64,
    sockets: Slab<Socket>,
    /// Each bound address and its socket, sorted.
    bound: Vec<(SocketAddrV4, usize)>,
    /// Ports are handed out in turn, so that a new connection never gets an old one's packets.
    next_port: u16,
    /// Payload buffers that have been read.
    spare: Vec<Vec<u8>>,
}

/// What Linux would answer, by its number there.
#[derive(Clone, Copy)]
pub enum Errno {
    MessageTooLong = 90,
    AddressInUse = 98,
    NetworkUnreachable = 101,
}

impl Errno {
    pub fn error(self) -> io::Error {
        match self {
            _ if cfg!(target_os = "linux") => io::Error::from_raw_os_error(self as i32),
            Errno::MessageTooLong => io::ErrorKind::InvalidInput.into(),
            Errno::AddressInUse => io::ErrorKind::AddrInUse.into(),
            Errno::NetworkUnreachable => io::ErrorKind::NetworkUnreachable.into(),
        }
    }
}

#[derive(Default)]
struct Socket {
    inbox: VecDeque<(SocketAddrV4, Datagram)>,
    reader: Option<Waker>,
}

impl Sockets {
    pub fn new(network: Network<IpPacket>, handover: Handover) -> Sockets {
        Sockets {
            network,
            tcp: TcpPorts::new(handover),
            has_stopped: false,
            socket_drops: 0,
            sockets: Slab::new(),
            bound: Vec::new(),
            next_port: *EPHEMERAL_PORTS.start(),
            spare: Vec::new(),
        }
    }

    /// Returns the new socket's number and address.
    pub fn bind(&mut self, host: Ipv4Addr, port: u16) -> io::Result<(usize, SocketAddrV4)> {
        let (first, last) = EPHEMERAL_PORTS.into_inner();
        let is_free = |port: &u16| self.position(SocketAddrV4::new(host, *port)).is_err();
        let chosen = match port {
            0 => (self.next_port..=last).chain(first..self.next_port).find(is_free),
            _ => Some(port).filter(is_free),
        };
        let chosen = chosen.ok_or_else(|| Errno::AddressInUse.error())?;
        if port == 0 {
            self.next_port = chosen + 1;
        }
        let (address, socket) =
            (SocketAddrV4::new(host, chosen), self.sockets.insert(Socket::default()));
        let (Ok(position) | Err(position)) = self.position(address);
        self.bound.insert(position, (address, socket));
        Ok((socket, address))
    }

    pub fn close(&mut self, socket: usize) {
        self.bound.retain(|(_, bound)| *bound != socket);
        self.sockets.remove(socket);
    }

    pub fn copy_of(&mut self, payload: &[u8]) -> Vec<u8> {
        let mut copy = self.spare.pop().unwrap_or_default();
        copy.clear();
        copy.extend_from_slice(payload);
        copy
    }

    /// When a socket may next get something.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        let arrival = self.network.next_wakeup();
        if self.sockets.is_empty() {
            self.tcp.next_handover(arrival)
        } else {
            earliest(arrival, self.tcp.next_handover(None))
        }
    }

    /// Hands over every packet that is due. Returns whether there was one.
    pub fn deliver_due(&mut self, now: Time) -> bool {
        let mut delivered = false;
        for exit in 0..self.network.exits() {
            while let Some(arrival) = self.network.poll_exit(now, exit) {
                self.deliver(arrival.at, Some(arrival.interface), arrival.packet);
                delivered = true;
            }
        }
        self.tcp.hand_over_if_due(now);
        delivered
    }

    /// Without an `interface`, the packet stays on its host.
    #[inline]
    pub fn send(&mut self, now: Time, interface: Option<Interface>, packet: IpPacket) {
        match interface {
            Some(_) if self.has_stopped => {}
            Some(interface) => self.network.send(now, interface, packet),
            None => self.deliver(now, None, packet),
        }
    }

    fn deliver(&mut self, now: Time, interface: Option<Interface>, packet: IpPacket) {
        let IpPacket { from, to, body } = packet;
        match body {
            Body::Udp(datagram) => self.deliver_datagram(from, to, datagram),
            Body::Corrupt(..) => {}
            Body::Tcp(segment) => {
                if let Some(reset) = self.tcp.deliver(now, from, to, segment) {
                    self.send(
                        now,
                        interface,
                        IpPacket { from: to, to: from, body: Body::Tcp(reset) },
                    );
                }
            }
        }
    }

    fn deliver_datagram(&mut self, from: SocketAddrV4, to: SocketAddrV4, datagram: Datagram) {
        let Ok(position) = self.position(to) else { return };
        let socket = &mut self.sockets[self.bound[position].1];
        if socket.inbox.len() >= INBOX_LIMIT {
            self.socket_drops += 1;
            return;
        }
        socket.inbox.push_back((from, datagram));
        if let Some(reader) = socket.reader.take() {
            reader.wake();
        }
    }

    /// The next datagram, cut to fit `buffer`. Without one, `reader` is woken when one comes.
    pub fn receive(
        &mut self,
        socket: usize,
        reader: &Waker,
        buffer: &mut [u8],
    ) -> Option<Received> {
        let socket = &mut self.sockets[socket];
        let Some((from, Datagram { ecn, payload })) = socket.inbox.pop_front() else {
            super::timers::remember(&mut socket.reader, reader);
            return None;
        };
        let length = payload.len().min(buffer.len());
        buffer[..length].copy_from_slice(&payload[..length]);
        if self.spare.len() < SPARE_LIMIT {
            self.spare.push(payload);
        }
        Some(Received { length, from: from.into(), ecn })
    }

    fn position(&self, address: SocketAddrV4) -> Result<usize, usize> {
        let key = |address: &SocketAddrV4| (address.port(), address.ip().to_bits());
        self.bound.binary_search_by_key(&key(&address), |(bound, _)| key(bound))
    }
}
