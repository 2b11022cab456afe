//! What the virtual network carries. Nothing is put into bytes unless it is captured.

use std::net::SocketAddrV4;

use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder, PacketBuilderStep, TcpHeader,
    TcpOptionElement as TcpOption,
};

use crate::host::Segment;
use crate::link::{Packet, flip_bit};

const IP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
/// The largest UDP payload that fits the MTU of 1500 bytes.
pub const LARGEST_PAYLOAD: usize = 1500 - IP_HEADER - UDP_HEADER;
const CONGESTION_EXPERIENCED: u8 = 0b11;
const TIME_TO_LIVE: u8 = 64;

#[derive(Clone)]
pub struct IpPacket {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Udp(Datagram),
    Tcp(Segment),
    /// What it was, and the draw that picked the flipped bit. No host takes it.
    Corrupt(Box<IpPacket>, u32),
}

#[derive(Clone)]
pub struct Datagram {
    /// Two bits.
    pub ecn: u8,
    pub payload: Vec<u8>,
}

impl Packet for IpPacket {
    #[inline]
    fn size(&self) -> u32 {
        let carried = match &self.body {
            Body::Udp(datagram) => UDP_HEADER + datagram.payload.len(),
            Body::Tcp(segment) => TCP_HEADER + options_length(segment) + segment.payload.len(),
            Body::Corrupt(packet, _) => return packet.size(),
        };
        (IP_HEADER + carried) as u32
    }

    #[inline]
    fn ports(&self) -> Option<(u16, u16)> {
        Some((self.from.port(), self.to.port()))
    }

    fn mark_congestion(&mut self) -> bool {
        let ecn = match &mut self.body {
            Body::Udp(Datagram { ecn, .. }) | Body::Tcp(Segment { ecn, .. }) => ecn,
            Body::Corrupt(packet, _) => return packet.mark_congestion(),
        };
        let is_capable = *ecn != 0;
        if is_capable {
            *ecn = CONGESTION_EXPERIENCED;
        }
        is_capable
    }

    fn ecn(&self) -> u8 {
        match &self.body {
            Body::Udp(Datagram { ecn, .. }) | Body::Tcp(Segment { ecn, .. }) => *ecn,
            Body::Corrupt(packet, _) => packet.ecn(),
        }
    }

    fn corrupt(&mut self, draw: u32) {
        if !matches!(self.body, Body::Corrupt(..)) {
            self.body = Body::Corrupt(Box::new(self.clone()), draw);
        }
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        let written = match &self.body {
            Body::Udp(Datagram { ecn, payload }) => self
                .ip(*ecn, IpNumber::UDP)
                .udp(self.from.port(), self.to.port())
                .write(out, payload),
            Body::Tcp(segment) => self
                .ip(segment.ecn, IpNumber::TCP)
                .tcp_header(self.tcp_header(segment))
                .write(out, &segment.payload),
            Body::Corrupt(packet, draw) => {
                let carried = out.len() + IP_HEADER;
                packet.write_ip(out);
                return flip_bit(&mut out[carried..], *draw);
            }
        };
        written.expect("a packet within the MTU fits its headers");
    }
}

impl IpPacket {
    fn ip(&self, ecn: u8, protocol: IpNumber) -> PacketBuilderStep<IpHeaders> {
        let header = Ipv4Header {
            ecn: IpEcn::try_new(ecn & 0b11).expect("it has two bits"),
            time_to_live: TIME_TO_LIVE,
            protocol,
            source: self.from.ip().octets(),
            destination: self.to.ip().octets(),
            ..Ipv4Header::default()
        };
        PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
    }

    fn tcp_header(&self, segment: &Segment) -> TcpHeader {
        let mut header = TcpHeader {
            acknowledgment_number: segment.acknowledged as u32,
            fin: segment.has(Segment::FIN),
            syn: segment.has(Segment::SYN),
            rst: segment.has(Segment::RST),
            psh: segment.has(Segment::PSH),
            ack: segment.has(Segment::ACK),
            ece: segment.has(Segment::ECE),
            cwr: segment.has(Segment::CWR),
            ..TcpHeader::new(
                self.from.port(),
                self.to.port(),
                segment.sequence as u32,
                segment.window,
            )
        };
        header.set_options(&options(segment)).expect("three SACK blocks fit beside timestamps");
        header
    }
}

/// In Linux's order.
fn options(segment: &Segment) -> Vec<TcpOption> {
    let timestamps = TcpOption::Timestamp(segment.timestamp, segment.timestamp_echo);
    if segment.has(Segment::RST) {
        return Vec::new();
    }
    if segment.has(Segment::SYN) {
        return vec![
            TcpOption::MaximumSegmentSize(segment.mss),
            TcpOption::SelectiveAcknowledgementPermitted,
            timestamps,
            TcpOption::Noop,
            TcpOption::WindowScale(segment.window_scale),
        ];
    }
    let mut options = vec![TcpOption::Noop, TcpOption::Noop, timestamps];
    let mut blocks = segment.sacks().map(|block| (block.start as u32, block.end as u32));
    if let Some(first) = blocks.next() {
        let sack = TcpOption::SelectiveAcknowledgement(first, [(); 3].map(|()| blocks.next()));
        options.extend([TcpOption::Noop, TcpOption::Noop, sack]);
    }
    options
}

#[inline]
fn options_length(segment: &Segment) -> usize {
    match segment.sacks().len() {
        _ if segment.has(Segment::RST) => 0,
        _ if segment.has(Segment::SYN) => 20,
        0 => 12,
        blocks => 16 + 8 * blocks,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_costs_the_link_what_its_bytes_would() {
        let address = "10.0.0.1:80".parse().unwrap();
        let cases = [(Segment::SYN, 0, 60), (Segment::RST, 0, 40), (Segment::ACK, 0, 52)];
        for (flags, blocks, size) in cases.into_iter().chain([(Segment::ACK, 5, 80)]) {
            let mut segment = Segment::default();
            segment.flags = flags;
            (0..blocks).for_each(|block| segment.add_sack(&(block * 9..block * 9 + 5)));
            let packet = IpPacket { from: address, to: address, body: Body::Tcp(segment) };
            let mut bytes = Vec::new();
            packet.write_ip(&mut bytes);
            assert_eq!((packet.size(), bytes.len()), (size, size as usize));
        }
    }
}
