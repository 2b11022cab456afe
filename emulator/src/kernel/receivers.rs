//! Handing UDP sockets no more than they have room for.
//!
//! A socket of Linux's default size holds a millisecond of 900 Mbit/s, and its reader often waits
//! for the very core that fills it. Behind a network card it would have been reading all along.

use std::collections::HashMap;
use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use super::segment::Segment;
use crate::link::{Addresses, Packet};

/// A reader that leaves a datagram waiting for this long is slow itself, and loses it.
const PATIENCE: Duration = Duration::from_millis(10);
/// What a socket that is not waited for is given before it is looked at again.
const UNSEEN_ROOM: u32 = 200_000;
const MOST_SOCKETS: usize = 1024;

/// The UDP sockets of one namespace.
pub(super) struct Receivers {
    /// `None` where the kernel does not tell of its sockets.
    diagnostics: Option<Socket>,
    /// By source and destination port.
    known: HashMap<(u16, u16), Receiver>,
}

#[derive(Default)]
struct Receiver {
    /// The least that it has room for, in bytes as the kernel counts them.
    room: u32,
    /// It has run out our patience, and has been full at every look since.
    is_stuck: bool,
}

impl Receivers {
    /// Of the calling thread's namespace.
    pub fn open() -> Receivers {
        let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
        let socket =
            Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking(), Some(protocol));
        Receivers { diagnostics: socket.ok(), known: HashMap::new() }
    }

    /// Takes room for `packet`, if its socket is known to have some or it needs none.
    #[inline]
    pub fn admits(&mut self, packet: &Segment) -> bool {
        let Some(ports) = packet.udp_ports() else { return true };
        let Some(receiver) = self.known.get_mut(&ports) else { return false };
        receiver.room.checked_sub(footprint(packet)).map(|room| receiver.room = room).is_some()
    }

    /// As [`admits`](Self::admits), after a look at the socket. All that was admitted before must
    /// have been written.
    pub fn admits_after_a_look(&mut self, packet: &Segment, lateness: Duration) -> bool {
        let (Some(ports), Some(addresses)) = (packet.udp_ports(), packet.addresses()) else {
            return true;
        };
        if self.known.len() > MOST_SOCKETS {
            self.known.clear();
        }
        let room = self.diagnostics.as_ref().and_then(|it| room_in(it, addresses, ports).ok());
        let (receiver, needed) = (self.known.entry(ports).or_default(), footprint(packet));
        let is_full = room.is_some_and(|room| room < needed);
        receiver.is_stuck = is_full && (receiver.is_stuck || lateness > PATIENCE);
        receiver.room = room.filter(|_| !receiver.is_stuck).unwrap_or(UNSEEN_ROOM.max(needed));
        self.admits(packet)
    }
}

/// At least what a socket is charged for it: a buffer whose size is a power of two, and its head.
fn footprint(packet: &Segment) -> u32 {
    (packet.size() + 400).next_power_of_two() + 320
}

/// Asks `sock_diag(7)` about the socket that such a datagram would reach.
fn room_in(mut diagnostics: &Socket, addresses: Addresses, ports: (u16, u16)) -> io::Result<u32> {
    const BY_FAMILY: u16 = 20;
    const MEMORY_INFO: u8 = 7;
    const REQUEST_LENGTH: u32 = 72;
    const FIRST_ATTRIBUTE: usize = 88;
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    };
    let family = if addresses.source.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let (sequence_and_sender, any_state, any_interface, no_cookie) =
        ([0; 8], [0xff; 4], [0; 4], [0xff; 8]);
    let request: [&[u8]; 12] = [
        &REQUEST_LENGTH.to_ne_bytes(),
        &BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence_and_sender,
        &[family as u8, addresses.protocol, 1 << (MEMORY_INFO - 1), 0],
        &any_state,
        &ports.0.to_be_bytes(),
        &ports.1.to_be_bytes(),
        &octets(addresses.source),
        &octets(addresses.destination),
        &any_interface,
        &no_cookie,
    ];
    diagnostics.send(&request.concat())?;
    let mut reply = [0; 512];
    let length = diagnostics.read(&mut reply)?;
    let is_found = reply[4..6] == BY_FAMILY.to_ne_bytes();
    let mut attributes = reply[..length].get(FIRST_ATTRIBUTE..).filter(|_| is_found);
    while let Some((&[a, b, c, d], value)) = attributes.and_then(<[u8]>::split_first_chunk) {
        if let ([used, size, ..], _) = value.as_chunks()
            && u16::from_ne_bytes([c, d]) == u16::from(MEMORY_INFO)
        {
            return Ok(u32::from_ne_bytes(*size).saturating_sub(u32::from_ne_bytes(*used)));
        }
        let length = usize::from(u16::from_ne_bytes([a, b])).next_multiple_of(4);
        attributes = value.get(length.saturating_sub(4)..);
    }
    Err(io::ErrorKind::NotFound.into())
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use socket2::SockRef;

    use super::*;

    #[test]
    fn a_sockets_room_shrinks_with_what_it_has_not_read() {
        let [from, to] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let [source, destination] = [&from, &to].map(|socket| socket.local_addr().unwrap());
        let addresses =
            Addresses { source: source.ip(), destination: destination.ip(), protocol: 17 };
        let diagnostics = Receivers::open().diagnostics.unwrap();
        let room = || room_in(&diagnostics, addresses, (source.port(), destination.port()));
        // Not every kernel tells, and then nothing is waited for.
        let Ok(empty) = room() else { return };
        assert_eq!(empty as usize, SockRef::from(&to).recv_buffer_size().unwrap());
        from.send_to(&[0; 1200], destination).unwrap();
        to.peek(&mut [0]).unwrap();
        assert!((1200..2400).contains(&(empty - room().unwrap())));
        drop(to);
        assert!(room().is_err());
    }
}
