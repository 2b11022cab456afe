//! The headers of packets that leave the link together.

use std::rc::Rc;

use etherparse::IpNumber;
use etherparse::checksum::Sum16BitWords;

use super::{Segment, virtio};

const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

/// Neighbouring packets of one frame, which can leave as one.
pub struct Run {
    first: Segment,
    count: u16,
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
pub fn finish_checksum(frame: &mut [u8]) {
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

#[cfg(test)]
mod tests {
    use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};

    use super::super::ReadBuffer;
    use super::*;
    use crate::link::Packet;

    const STRIDE: usize = 1000;
    const SEQUENCE: u32 = u32::MAX - 1500;

    #[derive(Clone, Copy)]
    struct Kind {
        ipv4: bool,
        tcp: bool,
    }

    const KINDS: [Kind; 4] = [
        Kind { ipv4: true, tcp: true },
        Kind { ipv4: true, tcp: false },
        Kind { ipv4: false, tcp: true },
        Kind { ipv4: false, tcp: false },
    ];

    fn ip(kind: Kind, id: usize, ecn: u8) -> PacketBuilderStep<IpHeaders> {
        let ecn = etherparse::IpEcn::try_new(ecn).unwrap();
        PacketBuilder::ip(if kind.ipv4 {
            let header = etherparse::Ipv4Header::new(0, 64, IpNumber::UDP, [10; 4], [11; 4]);
            let header =
                etherparse::Ipv4Header { identification: id as u16, ecn, ..header.unwrap() };
            IpHeaders::Ipv4(header, Default::default())
        } else {
            let header = etherparse::Ipv6Header {
                traffic_class: ecn.value(),
                source: [1; 16],
                destination: [2; 16],
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        })
    }

    /// The packet that a sender without offload would make of `payload[start..end]`.
    fn packet(kind: Kind, payload: &[u8], start: usize, end: usize, ecn: u8) -> Vec<u8> {
        let (ip, mut bytes) = (ip(kind, start / STRIDE, ecn), Vec::new());
        if kind.tcp {
            let mut tcp = ip.tcp(80, 5000, SEQUENCE.wrapping_add(start as u32), 512);
            if start == 0 {
                tcp = tcp.cwr();
            }
            if end == payload.len() {
                tcp = tcp.fin().psh();
            }
            tcp.write(&mut bytes, &payload[start..end]).unwrap();
        } else {
            ip.udp(80, 5000).write(&mut bytes, &payload[start..end]).unwrap();
        }
        bytes
    }

    fn offloaded(kind: Kind, payload: &[u8], ecn: u8) -> Vec<Segment> {
        let mut frame = vec![0; virtio::LENGTH];
        frame[virtio::GSO_TYPE] = 1 | virtio::GSO_ECN;
        put(&mut frame, virtio::GSO_SIZE, (STRIDE as u16).to_ne_bytes());
        frame.extend(packet(kind, payload, 0, payload.len(), ecn));
        let mut buffer = ReadBuffer::default();
        buffer.space()[..frame.len()].copy_from_slice(&frame);
        buffer.take(frame.len(), 0).unwrap().into_segments().collect()
    }

    fn payload(length: usize) -> Vec<u8> {
        (0..length).map(|index| (index % 251) as u8).collect()
    }

    #[test]
    fn segments_are_the_packets_of_a_sender_without_offload() {
        for (kind, length) in KINDS.into_iter().flat_map(|kind| [(kind, 2001), (kind, 40_000)]) {
            let payload = payload(length);
            let segments = offloaded(kind, &payload, 0b10);
            assert_eq!(segments.len(), length.div_ceil(STRIDE));
            for (index, mut segment) in segments.into_iter().enumerate() {
                let ecn = if index == 1 && segment.mark_congestion() { 0b11 } else { 0b10 };
                let (start, mut bytes) = (index * STRIDE, Vec::new());
                segment.write_ip(&mut bytes);
                assert_eq!(bytes, packet(kind, &payload, start, length.min(start + STRIDE), ecn));
                assert_eq!(
                    (segment.size(), segment.ports()),
                    (bytes.len() as u32, Some((80, 5000)))
                );
            }
        }
    }

    #[test]
    fn only_neighbours_with_the_same_mark_leave_together() {
        for kind in KINDS {
            let payload = payload(6000);
            let mut segments = offloaded(kind, &payload, 0b01);
            let mut run = Run::new(segments[1].clone());
            assert!(!run.extend(&segments[3]) && !run.extend(&offloaded(kind, &payload, 0b01)[2]));
            assert!(run.extend(&segments[2]) && !run.extend(&segments[2]));
            assert!(segments[3].mark_congestion() && !run.extend(&segments[3]));
            let mut frame = Vec::new();
            let body = run.render(&mut frame);
            frame.extend(body);
            finish_checksum(&mut frame);
            assert_eq!(frame[virtio::LENGTH..], packet(kind, &payload, 1000, 3000, 0b01));
        }
    }

    #[test]
    fn a_sender_without_ecn_cannot_be_marked() {
        assert!(KINDS.iter().all(|kind| !offloaded(*kind, &[0; 10], 0)[0].mark_congestion()));
    }

    #[test]
    fn a_truncated_frame_is_refused() {
        for kind in KINDS {
            let (whole, mut buffer) = (packet(kind, &[7; 50], 0, 50, 0), ReadBuffer::default());
            buffer.space()[virtio::LENGTH..][..whole.len()].copy_from_slice(&whole);
            assert!((0..virtio::LENGTH + whole.len()).all(|cut| buffer.take(cut, 0).is_none()));
        }
    }
}
