//! Cutting offloaded frames into MTU-sized packets for the link, and joining them again.
//!
//! A [`Segment`] is only a reference to a part of its frame. Headers are made when packets leave,
//! once for each [`Run`] of them, so cutting and joining copy no payload.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, IpSlice};

use crate::link::Packet;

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

const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;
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
}

/// One packet of a frame.
#[derive(Clone)]
pub(super) struct Segment {
    frame: Rc<Frame>,
    index: u16,
    marked: bool,
    size: u32,
}

/// Neighbouring packets of one frame, which can leave as one.
pub(super) struct Run {
    first: Segment,
    count: u16,
}

impl ReadBuffer {
    pub fn new() -> ReadBuffer {
        let spare = SPARE_BUFFERS.with_borrow_mut(Vec::pop);
        ReadBuffer(spare.unwrap_or_else(|| vec![0; BUFFER_LENGTH].into()))
    }

    pub fn space(&mut self) -> &mut [u8] {
        &mut self.0
    }

    /// Takes out the frame of `length` bytes that was just read, unless it is not IP.
    pub fn take(&mut self, length: usize, link_header_length: usize) -> Option<Frame> {
        let mut frame = Frame::measure(self.0.get(..length)?, virtio::LENGTH + link_header_length)?;
        frame.bytes = if length < COPY_BELOW {
            self.0[..length].into()
        } else {
            std::mem::replace(self, ReadBuffer::new()).0
        };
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

impl Packet for Segment {
    fn size(&self) -> u32 {
        self.size
    }

    fn ports(&self) -> Option<(u16, u16)> {
        self.frame.ports
    }

    fn mark_congestion(&mut self) -> bool {
        self.marked = self.frame.bytes[self.frame.ip + 1] & self.frame.ecn_mask() != 0;
        self.marked
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        let mut bytes = Vec::new();
        let run = Run::new(self.clone());
        let payload = run.render(&mut bytes);
        bytes.extend_from_slice(payload);
        finish_checksum(&mut bytes);
        out.extend_from_slice(&bytes[self.frame.ip..]);
    }
}

impl Run {
    pub fn new(first: Segment) -> Run {
        Run { first, count: 1 }
    }

    /// Takes `next` in if it continues the run.
    pub fn extend(&mut self, next: &Segment) -> bool {
        let continues = Rc::ptr_eq(&self.first.frame, &next.frame)
            && next.index == self.first.index + self.count
            && next.marked == self.first.marked;
        self.count += u16::from(continues);
        continues
    }

    /// Puts the headers of the run's frame in `headers`, and returns its payload.
    pub fn render(&self, headers: &mut Vec<u8>) -> &[u8] {
        let frame = &*self.first.frame;
        let payload = &frame.bytes[frame.payload_of(self.first.index, self.count)];
        headers.clear();
        headers.extend_from_slice(&frame.bytes[..frame.payload]);
        // As read, this is a hint about the sender's memory, and may exceed a part's length.
        put(
            headers,
            virtio::HEADER_LENGTH,
            ((frame.payload - virtio::LENGTH) as u16).to_ne_bytes(),
        );
        if frame.count > 1 {
            self.fit_ip(headers, payload.len());
            self.fit_transport(headers, payload.len());
        }
        if self.first.marked {
            headers[frame.ip + 1] |= frame.ecn_mask();
        }
        if frame.is_ipv4() && (frame.count > 1 || self.first.marked) {
            put(headers, frame.ip + 10, [0, 0]);
            let sum = Sum16BitWords::new().add_slice(&headers[frame.ip..frame.transport]);
            put(headers, frame.ip + 10, sum.ones_complement().to_ne_bytes());
        }
        payload
    }

    fn fit_ip(&self, headers: &mut [u8], payload_length: usize) {
        let frame = &*self.first.frame;
        let length = frame.payload - frame.ip + payload_length;
        if frame.is_ipv4() {
            put(headers, frame.ip + 2, (length as u16).to_be_bytes());
            let id = u16::from_be_bytes(get(headers, frame.ip + 4));
            put(headers, frame.ip + 4, id.wrapping_add(self.first.index).to_be_bytes());
        } else {
            put(headers, frame.ip + 4, ((length - 40) as u16).to_be_bytes());
        }
    }

    fn fit_transport(&self, headers: &mut [u8], payload_length: usize) {
        let Segment { frame, index, .. } = &self.first;
        let start = frame.transport;
        let length = ((frame.payload - start + payload_length) as u16).to_be_bytes();
        let checksum_offset = if frame.protocol == IpNumber::TCP {
            let sequence = u32::from_be_bytes(get(headers, start + 4));
            let skipped = (usize::from(*index) * frame.stride) as u32;
            put(headers, start + 4, sequence.wrapping_add(skipped).to_be_bytes());
            if index + self.count < frame.count {
                headers[start + 13] &= !TCP_FIN_PSH;
            }
            // Classic ECN sets this flag on the first packet only; Accurate ECN counts with it.
            if *index > 0 && headers[virtio::GSO_TYPE] & virtio::GSO_ECN != 0 {
                headers[start + 13] &= !TCP_CWR;
                headers[virtio::GSO_TYPE] &= !virtio::GSO_ECN;
            }
            16
        } else {
            put(headers, start + 4, length);
            6
        };
        if self.count == 1 {
            headers[virtio::GSO_TYPE] = 0;
            put(headers, virtio::GSO_SIZE, [0, 0]);
        }
        // The checksum is left to a device that never computes it: the field holds the sum of the
        // pseudo-header, and the receiver trusts the rest.
        let addresses = if frame.is_ipv4() { 12..20 } else { 8..40 };
        let pseudo_header = Sum16BitWords::new()
            .add_slice(&headers[frame.ip..][addresses])
            .add_2bytes([0, frame.protocol.0])
            .add_2bytes(length);
        put(headers, start + checksum_offset, (!pseudo_header.ones_complement()).to_ne_bytes());
        headers[virtio::FLAGS] = virtio::NEEDS_CHECKSUM;
        put(headers, virtio::CHECKSUM_START, ((start - virtio::LENGTH) as u16).to_ne_bytes());
        put(headers, virtio::CHECKSUM_OFFSET, (checksum_offset as u16).to_ne_bytes());
    }
}

/// Computes the checksum that `frame` leaves to its device, if any.
fn finish_checksum(frame: &mut [u8]) {
    let field = |at| usize::from(u16::from_ne_bytes(get(frame, at)));
    let start = virtio::LENGTH + field(virtio::CHECKSUM_START);
    let at = start + field(virtio::CHECKSUM_OFFSET);
    if frame[virtio::FLAGS] & virtio::NEEDS_CHECKSUM != 0 && at + 2 <= frame.len() {
        let sum = Sum16BitWords::new().add_slice(&frame[start..]);
        put(frame, at, sum.to_ones_complement_with_no_zero().to_ne_bytes());
    }
}

fn get<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|offset| bytes[at + offset])
}

fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}
