//! What the link needs to know of a packet.

use std::net::IpAddr;

use base::Time;

use super::Direction;
use crate::host::FlowId;

/// One IP packet, of at most the path's MTU. A link duplicates one by cloning it.
pub trait Packet {
    /// The IP length in bytes, headers included.
    fn size(&self) -> u32;

    /// The source and destination ports, if it is TCP or UDP.
    fn ports(&self) -> Option<(u16, u16)>;

    /// Sets Congestion Experienced, if the sender is ECN-capable. Returns whether it is.
    fn mark_congestion(&mut self) -> bool;

    /// The two ECN bits of its IP header. With the lower one set, it is L4S traffic.
    fn ecn(&self) -> u8 {
        0
    }

    /// Flips one bit behind the IP header, so that the receiver's checksum fails. `draw` is a random
    /// number that picks the bit. A packet that is corrupt already stays as it is.
    fn corrupt(&mut self, _draw: u32) {}

    /// Appends the packet, from its IP header on. Only captures call this.
    fn write_ip(&self, out: &mut Vec<u8>);

    /// What its IP header says, if it is a real packet.
    fn addresses(&self) -> Option<Addresses> {
        None
    }

    /// The same for all packets of a connection. Fair queues mix it further.
    fn flow_hash(&self) -> u32 {
        self.ports().map_or(0, |(from, to)| u32::from(from) << 16 | u32::from(to))
    }

    /// The scenario flow that it belongs to.
    #[inline]
    fn flow(&self) -> Option<FlowId> {
        let (from, to) = self.ports()?;
        FlowId::of_port(from).or(FlowId::of_port(to))
    }

    /// Where it is on its route. A [`Network`](crate::network::Network) adds this.
    #[inline]
    fn leg(&self) -> Option<Leg> {
        None
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addresses {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// IP's number for it: 6 is TCP.
    pub protocol: u8,
}

/// The place of one link on a packet's route.
#[derive(Debug, Clone, Copy)]
pub struct Leg {
    /// `Down` if the packet is from the route's server.
    pub(crate) direction: Direction,
    /// When it entered the first link.
    pub sent: Time,
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
}

/// Flips the bit of `bytes` that `draw` picks. There is at least one byte.
pub(crate) fn flip_bit(bytes: &mut [u8], draw: u32) {
    bytes[draw as usize / 8 % bytes.len()] ^= 1 << (draw % 8);
}
