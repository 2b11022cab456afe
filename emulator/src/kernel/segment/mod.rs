//! Cutting offloaded frames into MTU-sized packets for the link, and joining them again.
//!
//! A [`Segment`] is only a reference to a part of its frame. Headers are made when packets leave,
//! once for each [`Run`] of them, so cutting and joining copy no payload.

mod run;
mod train;

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::rc::Rc;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{Icmpv4Type, IpNumber, IpSlice, Ipv4HeaderSlice, PacketBuilder};

pub(super) use run::Run;
pub(super) use train::Train;

use crate::link::{Addresses, Packet, flip_bit};

/// The fields of `struct virtio_net_hdr`, which leads every frame in native byte order.
mod virtio {
    pub const LENGTH: usize = 10;
    pub const FLAGS: usize = 0;
    pub const GSO_TYPE: usize = 1;
    pub const HEADER_LENGTH: usize = 2;
    pub const GSO_SIZE: usize = 4;
    pub const CHECKSUM_START: usize = 6;
    pub const CHECKSUM_OFFSET: usize = 8;
    pub const NEEDS_CHECKSUM: u8 = 1;
    pub const GSO_ECN: u8 = 0x80;
}

pub(super) const VIRTIO_HEADER_LENGTH: usize = virtio::LENGTH;
/// The time to live that the default route gives, which marks the packets that had no other.
pub(super) const STRAY_HOP_LIMIT: u8 = 1;
const BUFFER_LENGTH: usize = 66 * 1024;
/// Shorter frames are copied out of their buffer, so that a queue of them wastes no memory.
const COPY_BELOW: usize = BUFFER_LENGTH / 4;
const MOST_SPARE_BUFFERS: usize = 256;

thread_local! {
    static SPARE_BUFFERS: RefCell<Vec<Box<[u8]>>> = const { RefCell::new(Vec::new()) };
}

/// Room for the largest frame.
pub(super) struct ReadBuffer(Box<[u8]>);

/// What a device read at once: one IP packet, or the payload of many behind one set of headers.
pub(super) struct Frame {
    bytes: Box<[u8]>,
    /// Where the IP header, the transport header and the payload start, and where the frame ends.
    ip: usize,
    transport: usize,
    payload: usize,
    end: usize,
    /// The payload of each packet but the last.
    stride: usize,
    count: u16,
    protocol: IpNumber,
    ports: Option<(u16, u16)>,
    is_corrupt: bool,
}

/// One packet of a frame.
#[derive(Clone)]
pub(super) struct Segment {
    frame: Rc<Frame>,
    index: u16,
    marked: bool,
    size: u32,
}

impl Default for ReadBuffer {
    fn default() -> ReadBuffer {
        let spare = SPARE_BUFFERS.with_borrow_mut(Vec::pop);
        ReadBuffer(spare.unwrap_or_else(|| vec![0; BUFFER_LENGTH].into()))
    }
}

impl ReadBuffer {
    pub fn space(&mut self) -> &mut [u8] {
        &mut self.0
    }

    /// Takes out the frame of `length` bytes that was just read, unless it is not IP.
    pub fn take(&mut self, length: usize, link_header_length: usize) -> Option<Frame> {
        let mut frame = Frame::measure(self.0.get(..length)?, virtio::LENGTH + link_header_length)?;
        frame.bytes =
            if length < COPY_BELOW { self.0[..length].into() } else { std::mem::take(self).0 };
        Some(frame)
    }
}

impl Frame {
    pub fn into_segments(self) -> impl Iterator<Item = Segment> {
        let frame = Rc::new(self);
        (0..frame.count).map(move |index| {
            let size = frame.payload - frame.ip + frame.payload_of(index, 1).len();
            Segment { frame: Rc::clone(&frame), index, marked: false, size: size as u32 }
        })
    }

    /// If it is for an address beyond `gateway`, the frame that says that there is none. A program
    /// then fails at once, as it would without a default route.
    pub fn refusal(&self, gateway: Ipv4Addr) -> Option<Vec<u8>> {
        if !self.is_ipv4() || self.bytes[self.ip + 8] != STRAY_HOP_LIMIT {
            return None;
        }
        let header = Ipv4HeaderSlice::from_slice(&self.bytes[self.ip..]).ok()?;
        let to = header.destination_addr();
        if to == gateway || to.is_multicast() || to.is_broadcast() {
            return None;
        }
        let mut frame = self.bytes[..self.ip].to_vec();
        frame[..virtio::LENGTH].fill(0);
        // Unlike "network unreachable", this reaches a UDP socket as an error.
        let unknown = Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::NetworkUnknown);
        let quoted = &self.bytes[self.ip..self.end.min(self.transport + 8)];
        let reply = PacketBuilder::ipv4(gateway.octets(), header.source(), 64).icmpv4(unknown);
        reply.write(&mut frame, quoted).ok().map(|()| frame)
    }

    /// The layout of `bytes`, in a frame that does not hold them yet.
    fn measure(bytes: &[u8], ip: usize) -> Option<Frame> {
        let packet = IpSlice::from_slice(bytes.get(ip..)?).ok()?;
        let carried = packet.payload();
        let transport = carried.payload.as_ptr().addr() - bytes.as_ptr().addr();
        let end = transport + carried.payload.len();
        let header_length = match carried.ip_number {
            _ if carried.fragmented => None,
            IpNumber::TCP => carried.payload.get(12).map(|byte| usize::from(byte >> 4).max(5) * 4),
            IpNumber::UDP => Some(8),
            _ => None,
        };
        let header_length = header_length.filter(|length| transport + length <= end);
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let payload = transport + header_length.unwrap_or(0);
        let gso_size = u16::from_ne_bytes([bytes[virtio::GSO_SIZE], bytes[virtio::GSO_SIZE + 1]]);
        let offloaded = bytes[virtio::GSO_TYPE] != 0 && gso_size > 0 && header_length.is_some();
        let stride = if offloaded { gso_size.into() } else { BUFFER_LENGTH };
        Some(Frame {
            bytes: Box::default(),
            ip,
            transport,
            payload,
            end,
            stride,
            count: (end - payload).div_ceil(stride).max(1) as u16,
            protocol: carried.ip_number,
            ports: header_length.map(|_| (word(transport), word(transport + 2))),
            is_corrupt: false,
        })
    }

    fn payload_of(&self, first: u16, count: u16) -> Range<usize> {
        let start = self.payload + usize::from(first) * self.stride;
        start..self.end.min(start + usize::from(count) * self.stride)
    }

    fn is_ipv4(&self) -> bool {
        self.bytes[self.ip] >> 4 == 4
    }

    /// The ECN field, as a mask of the IP header's second byte.
    fn ecn_mask(&self) -> u8 {
        if self.is_ipv4() { 0x03 } else { 0x30 }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        if self.bytes.len() == BUFFER_LENGTH {
            SPARE_BUFFERS.with_borrow_mut(|spare| {
                if spare.len() < MOST_SPARE_BUFFERS {
                    spare.push(std::mem::take(&mut self.bytes));
                }
            });
        }
    }
}

impl Segment {
    /// This packet alone, with its checksum.
    fn to_frame(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let run = Run::new(self.clone());
        let payload = run.render(&mut bytes);
        bytes.extend_from_slice(payload);
        run::finish_checksum(&mut bytes);
        bytes
    }
}

impl Packet for Segment {
    fn size(&self) -> u32 {
        self.size
    }

    fn ports(&self) -> Option<(u16, u16)> {
        self.frame.ports
    }

    fn addresses(&self) -> Option<Addresses> {
        let header = IpSlice::from_slice(&self.frame.bytes[self.frame.ip..]).ok()?;
        let (source, destination) = (header.source_addr(), header.destination_addr());
        Some(Addresses { source, destination, protocol: self.frame.protocol.0 })
    }

    fn mark_congestion(&mut self) -> bool {
        self.marked = self.frame.bytes[self.frame.ip + 1] & self.frame.ecn_mask() != 0;
        self.marked
    }

    fn ecn(&self) -> u8 {
        let mask = self.frame.ecn_mask();
        let field = if self.marked { mask } else { self.frame.bytes[self.frame.ip + 1] & mask };
        field >> mask.trailing_zeros()
    }

    /// It becomes a frame of its own that claims no offload, so the receiver checks its sum.
    fn corrupt(&mut self, draw: u32) {
        let Frame { ip, transport, payload, protocol, ports, is_corrupt, .. } = *self.frame;
        let end = ip + self.size as usize;
        if is_corrupt || transport == end {
            return;
        }
        let mut bytes = self.to_frame();
        bytes[..virtio::LENGTH].fill(0);
        flip_bit(&mut bytes[transport..], draw);
        let (bytes, stride, count, is_corrupt) = (bytes.into(), BUFFER_LENGTH, 1, true);
        self.index = 0;
        self.frame = Rc::new(Frame {
            bytes,
            ip,
            transport,
            payload,
            end,
            stride,
            count,
            protocol,
            ports,
            is_corrupt,
        });
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_frame()[self.frame.ip..]);
    }
}
