//! Joining datagrams that were sent one by one, so that one write hands over many.
//!
//! The receiver's kernel cuts them apart again at the socket, as it does after a network card's
//! receive offload.

use etherparse::IpNumber;
use etherparse::checksum::Sum16BitWords;

use super::{Segment, virtio};

const UDP_HEADER_LENGTH: usize = 8;
const UDP_CHECKSUM_OFFSET: u16 = 6;
const GSO_UDP: u8 = 5;
/// A third of what a socket of Linux's default size holds, so that a train alone cannot fill one.
const MOST_DATAGRAMS: usize = 32;

/// Datagrams of one flow and one size, but for the last, which may be shorter.
#[derive(Default)]
pub struct Train {
    /// The first one's headers, and every payload.
    frame: Vec<u8>,
    ip: usize,
    payload: usize,
    stride: usize,
    count: usize,
}

impl Segment {
    pub fn is_tcp(&self) -> bool {
        self.frame.protocol == IpNumber::TCP
    }

    /// The source and destination ports, if it is a UDP datagram.
    #[inline]
    pub fn udp_ports(&self) -> Option<(u16, u16)> {
        self.frame.ports.filter(|_| self.frame.protocol == IpNumber::UDP)
    }
}

impl Train {
    pub fn len(&self) -> usize {
        self.count
    }

    /// Begins an empty train with the frame, if it is a plain datagram. `link_header_length` bytes
    /// lie between its virtio header and its IP header.
    pub fn start(&mut self, headers: &[u8], payload: &[u8], link_header_length: usize) -> bool {
        let ip = virtio::LENGTH + link_header_length;
        if payload.is_empty() || !is_plain_datagram(headers, ip) {
            return false;
        }
        self.frame.clear();
        self.frame.extend_from_slice(headers);
        self.frame.extend_from_slice(payload);
        (self.ip, self.payload, self.stride, self.count) = (ip, headers.len(), payload.len(), 1);
        true
    }

    /// Takes the frame in, if it continues the train and leaves it no longer than `longest`.
    pub fn extend(&mut self, headers: &[u8], payload: &[u8], longest: usize) -> bool {
        let continues = (1..MOST_DATAGRAMS).contains(&self.count)
            && (1..=self.stride).contains(&payload.len())
            && self.frame.len() == self.payload + self.count * self.stride
            && self.frame.len() + payload.len() <= longest
            && headers.len() == self.payload
            && self.has_same_headers(headers);
        if continues {
            self.frame.extend_from_slice(payload);
            self.count += 1;
        }
        continues
    }

    /// Empties the train, and gives its frame.
    pub fn take(&mut self) -> &[u8] {
        if std::mem::take(&mut self.count) > 1 {
            self.fit_headers();
        }
        &self.frame
    }

    fn is_ipv4(&self) -> bool {
        self.frame[self.ip] >> 4 == 4
    }

    /// But for lengths, checksums and IPv4's identification.
    fn has_same_headers(&self, other: &[u8]) -> bool {
        let (ip, ports_end) = (self.ip, self.payload - 4);
        let shared = if self.is_ipv4() {
            [0..ip + 2, ip + 6..ip + 10, ip + 12..ports_end]
        } else {
            [0..ip + 4, ip + 6..ports_end, 0..0]
        };
        shared.into_iter().all(|range| self.frame[range.clone()] == other[range])
    }

    fn fit_headers(&mut self) {
        let (ip, udp, is_ipv4) = (self.ip, self.payload - UDP_HEADER_LENGTH, self.is_ipv4());
        let frame = &mut self.frame;
        let [ip_length, udp_length] = [ip, udp].map(|at| ((frame.len() - at) as u16).to_be_bytes());
        frame[virtio::GSO_TYPE] = GSO_UDP;
        frame[virtio::GSO_SIZE..][..2].copy_from_slice(&(self.stride as u16).to_ne_bytes());
        frame[udp + 4..][..2].copy_from_slice(&udp_length);
        let addresses = if is_ipv4 {
            frame[ip + 2..][..2].copy_from_slice(&ip_length);
            frame[ip + 10..][..2].fill(0);
            let sum = Sum16BitWords::new().add_slice(&frame[ip..udp]).ones_complement();
            frame[ip + 10..][..2].copy_from_slice(&sum.to_ne_bytes());
            ip + 12..udp
        } else {
            frame[ip + 4..][..2].copy_from_slice(&udp_length);
            ip + 8..udp
        };
        let pseudo_header = Sum16BitWords::new()
            .add_slice(&frame[addresses])
            .add_2bytes([0, IpNumber::UDP.0])
            .add_2bytes(udp_length);
        frame[udp + 6..][..2].copy_from_slice(&(!pseudo_header.ones_complement()).to_ne_bytes());
    }
}

/// Only one whose checksum is still to be made will do: joining would mend a wrong one.
fn is_plain_datagram(headers: &[u8], ip: usize) -> bool {
    let field = |at: usize| u16::from_ne_bytes([headers[at], headers[at + 1]]);
    let udp = ip + if headers[ip] >> 4 == 4 { 20 } else { 40 };
    headers[virtio::FLAGS] == virtio::NEEDS_CHECKSUM
        && headers[virtio::GSO_TYPE] == 0
        && headers.len() == udp + UDP_HEADER_LENGTH
        && virtio::LENGTH + usize::from(field(virtio::CHECKSUM_START)) == udp
        && field(virtio::CHECKSUM_OFFSET) == UDP_CHECKSUM_OFFSET
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::super::ReadBuffer;
    use super::*;
    use crate::link::Packet;

    const LONGEST: usize = 65_000;

    fn packet(is_ipv4: bool, port: u16, payload: &[u8]) -> Vec<u8> {
        let ip = match is_ipv4 {
            true => PacketBuilder::ipv4([10; 4], [11; 4], 64),
            false => PacketBuilder::ipv6([1; 16], [2; 16], 64),
        };
        let mut bytes = Vec::new();
        ip.udp(port, 5000).write(&mut bytes, payload).unwrap();
        bytes
    }

    fn headers(is_ipv4: bool, port: u16, payload: &[u8]) -> Vec<u8> {
        let packet = packet(is_ipv4, port, payload);
        let length = packet.len() - payload.len();
        let fields = [length as u16, 0, (length - UDP_HEADER_LENGTH) as u16, UDP_CHECKSUM_OFFSET];
        let fields = fields.map(u16::to_ne_bytes).concat();
        [&[virtio::NEEDS_CHECKSUM, 0], &fields[..], &packet[..length]].concat()
    }

    fn started(is_ipv4: bool) -> Train {
        let mut train = Train::default();
        assert!(train.start(&headers(is_ipv4, 80, &[1; 100]), &[1; 100], 0));
        train
    }

    #[test]
    fn a_train_cuts_into_the_datagrams_that_made_it() {
        let payloads: [&[u8]; 3] = [&[1; 100], &[2; 100], &[3; 7]];
        for is_ipv4 in [true, false] {
            let mut train = started(is_ipv4);
            for payload in &payloads[1..] {
                assert!(train.extend(&headers(is_ipv4, 80, payload), payload, LONGEST));
            }
            let (frame, mut buffer) = (train.take(), ReadBuffer::default());
            buffer.space()[..frame.len()].copy_from_slice(frame);
            let segments: Vec<_> = buffer.take(frame.len(), 0).unwrap().into_segments().collect();
            assert_eq!(segments.len(), payloads.len());
            let udp = if is_ipv4 { 20 } else { 40 };
            for (segment, payload) in segments.iter().zip(payloads) {
                let mut bytes = Vec::new();
                segment.write_ip(&mut bytes);
                assert_eq!(bytes[udp..], packet(is_ipv4, 80, payload)[udp..]);
            }
        }
    }

    #[test]
    fn what_the_receiver_could_tell_apart_is_not_joined() {
        for is_ipv4 in [true, false] {
            let (mut train, payload) = (started(is_ipv4), [2; 100]);
            let plain = headers(is_ipv4, 80, &payload);
            let changed = |at: usize, bits: u8| {
                let mut headers = plain.clone();
                headers[at] ^= bits;
                headers
            };
            let marked = changed(virtio::LENGTH + 1, 0x33);
            let summed = changed(virtio::FLAGS, virtio::NEEDS_CHECKSUM);
            assert!(!Train::default().start(&summed, &payload, 0));
            for other in [marked, summed, headers(is_ipv4, 81, &payload)] {
                assert!(!train.extend(&other, &payload, LONGEST));
            }
            assert!(
                !train.extend(&plain, &[2; 101], LONGEST) && !train.extend(&plain, &[], LONGEST)
            );
            assert!(!train.extend(&plain, &payload, 200));
            assert!(train.extend(&plain, &[2; 99], LONGEST));
            assert!(!train.extend(&plain, &[2; 99], LONGEST), "a short one ends the train");
        }
    }
}
