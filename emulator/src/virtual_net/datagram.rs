//! A UDP packet that is never put into bytes unless it is captured.

use std::net::SocketAddrV4;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};

use crate::link::Packet;

/// The IPv4 and UDP headers.
const HEADERS: usize = 28;
/// The largest payload that fits the MTU of 1500 bytes.
pub const LARGEST_PAYLOAD: usize = 1500 - HEADERS;
const CONGESTION_EXPERIENCED: u8 = 0b11;
const TIME_TO_LIVE: u8 = 64;

#[derive(Clone)]
pub struct Datagram {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    /// Two bits.
    pub ecn: u8,
    pub payload: Vec<u8>,
}

impl Packet for Datagram {
    #[inline]
    fn size(&self) -> u32 {
        (HEADERS + self.payload.len()) as u32
    }

    #[inline]
    fn ports(&self) -> Option<(u16, u16)> {
        Some((self.from.port(), self.to.port()))
    }

    fn mark_congestion(&mut self) -> bool {
        let is_capable = self.ecn != 0;
        if is_capable {
            self.ecn = CONGESTION_EXPERIENCED;
        }
        is_capable
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        let header = Ipv4Header {
            ecn: IpEcn::try_new(self.ecn).expect("it has two bits"),
            time_to_live: TIME_TO_LIVE,
            protocol: IpNumber::UDP,
            source: self.from.ip().octets(),
            destination: self.to.ip().octets(),
            ..Ipv4Header::default()
        };
        PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
            .udp(self.from.port(), self.to.port())
            .write(out, &self.payload)
            .expect("a datagram within the MTU fits its headers");
    }
}
