//! Media packets: RTP (RFC 3550) with the transport-wide sequence number. Video, its
//! retransmissions (RFC 4588) and audio.

use std::time::Duration;

use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::{IP_OVERHEAD, Ssrcs};

/// IP, UDP, RTP and the header extension: what a packet costs beyond its payload.
pub const OVERHEAD: usize = IP_OVERHEAD + 12 + 8;
/// What a retransmission adds: the original sequence number.
pub const REPAIR_OVERHEAD: usize = 2;
/// The start of each payload, which places it in its frame. The rest is zeros.
pub const DESCRIPTOR: usize = 7;
/// Timestamp units a second.
pub const CLOCK_RATE: f64 = 90_000.0;

const MEDIA_TYPE: u8 = 96;
const REPAIR_TYPE: u8 = 97;
const AUDIO_TYPE: u8 = 111;
/// RFC 8285's one-byte form, and in it the element with ID 5 and two bytes of data.
const ONE_BYTE_EXTENSIONS: u16 = 0xbede;
const TRANSPORT_SEQUENCE: u8 = 5 << 4 | 1;

/// One piece of a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fragment {
    pub sequence: u16,
    pub timestamp: u32,
    pub frame: u16,
    pub key: bool,
    pub index: u16,
    pub count: u16,
    /// The payload's length, at least [`DESCRIPTOR`].
    pub length: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MediaPacket {
    pub transport_sequence: u16,
    /// For a retransmission, its number in the repair stream.
    pub repair_sequence: Option<u16>,
    pub fragment: Fragment,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AudioPacket {
    pub transport_sequence: u16,
    pub sequence: u16,
    pub timestamp: u32,
    /// Of the payload, which is zeros.
    pub length: usize,
}

/// A span in timestamp units, which wrap.
pub fn timestamp_of(span: Duration) -> u32 {
    (span.as_nanos() as u64 / 1000 * 9 / 100) as u32
}

impl MediaPacket {
    /// Replaces the content of `out` with this packet.
    pub fn write(&self, ssrcs: Ssrcs, out: &mut Vec<u8>) {
        let fragment = &self.fragment;
        let (payload_type, source, sequence) = match self.repair_sequence {
            None => (MEDIA_TYPE, ssrcs.media, fragment.sequence),
            Some(sequence) => (REPAIR_TYPE, ssrcs.repair, sequence),
        };
        let [high, low] = self.transport_sequence.to_be_bytes();
        out.clear();
        RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(payload_type)
            .ssrc(source)
            .sequence_number(sequence)
            .timestamp(fragment.timestamp)
            .marker_bit(fragment.index + 1 == fragment.count)
            .extension(ONE_BYTE_EXTENSIONS, &[TRANSPORT_SEQUENCE, high, low, 0])
            .write_into_vec_unchecked(out);
        if self.repair_sequence.is_some() {
            out.extend(fragment.sequence.to_be_bytes());
        }
        let end = out.len() + fragment.length;
        out.push(fragment.key.into());
        for field in [fragment.frame, fragment.index, fragment.count] {
            out.extend(field.to_be_bytes());
        }
        out.resize(end, 0);
    }

    /// `None` for anything that is not a media packet of this call.
    pub fn read(datagram: &[u8], ssrcs: Ssrcs) -> Option<MediaPacket> {
        let packet = RtpPacket::parse(datagram).ok()?;
        let transport_sequence = transport_sequence(&packet)?;
        let (sequence, repair_sequence, payload) = match (packet.payload_type(), packet.ssrc()) {
            (MEDIA_TYPE, source) if source == ssrcs.media => {
                (packet.sequence_number(), None, packet.payload())
            }
            (REPAIR_TYPE, source) if source == ssrcs.repair => {
                let (original, payload) = packet.payload().split_first_chunk()?;
                (u16::from_be_bytes(*original), Some(packet.sequence_number()), payload)
            }
            _ => return None,
        };
        let descriptor: &[u8; DESCRIPTOR] = payload.first_chunk()?;
        let [frame, index, count] =
            [1, 3, 5].map(|at| u16::from_be_bytes([descriptor[at], descriptor[at + 1]]));
        let fragment = Fragment {
            sequence,
            timestamp: packet.timestamp(),
            frame,
            key: descriptor[0] == 1,
            index,
            count,
            length: payload.len(),
        };
        (index < count).then_some(MediaPacket { transport_sequence, repair_sequence, fragment })
    }
}

impl AudioPacket {
    /// Replaces the content of `out` with this packet.
    pub fn write(&self, ssrcs: Ssrcs, out: &mut Vec<u8>) {
        let [high, low] = self.transport_sequence.to_be_bytes();
        out.clear();
        RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(AUDIO_TYPE)
            .ssrc(ssrcs.audio)
            .sequence_number(self.sequence)
            .timestamp(self.timestamp)
            .extension(ONE_BYTE_EXTENSIONS, &[TRANSPORT_SEQUENCE, high, low, 0])
            .write_into_vec_unchecked(out);
        out.resize(out.len() + self.length, 0);
    }

    /// `None` for anything that is not an audio packet of this call.
    pub fn read(datagram: &[u8], ssrcs: Ssrcs) -> Option<AudioPacket> {
        let packet = RtpPacket::parse(datagram).ok()?;
        ((packet.payload_type(), packet.ssrc()) == (AUDIO_TYPE, ssrcs.audio)).then_some(
            AudioPacket {
                transport_sequence: transport_sequence(&packet)?,
                sequence: packet.sequence_number(),
                timestamp: packet.timestamp(),
                length: packet.payload().len(),
            },
        )
    }
}

fn transport_sequence(packet: &RtpPacket) -> Option<u16> {
    match packet.extension()? {
        (ONE_BYTE_EXTENSIONS, &[TRANSPORT_SEQUENCE, high, low, _]) => {
            Some(u16::from_be_bytes([high, low]))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCES: Ssrcs = Ssrcs { media: 1, repair: 2, receiver: 3, audio: 4 };
    const FRAGMENT: Fragment = Fragment {
        sequence: 0x0102,
        timestamp: 9,
        frame: 4,
        key: true,
        index: 1,
        count: 2,
        length: 8,
    };

    #[test]
    fn the_layout_is_rfc_3550_with_a_one_byte_extension() {
        let mut bytes = Vec::new();
        MediaPacket { transport_sequence: 0xabcd, repair_sequence: None, fragment: FRAGMENT }
            .write(SOURCES, &mut bytes);
        let header = [0x90, 0x80 | 96, 1, 2, 0, 0, 0, 9, 0, 0, 0, 1];
        let extension = [0xbe, 0xde, 0, 1, 0x51, 0xab, 0xcd, 0];
        assert_eq!(bytes, [&header[..], &extension, &[1, 0, 4, 0, 1, 0, 2, 0]].concat());
        assert_eq!(bytes.len() + IP_OVERHEAD, OVERHEAD + FRAGMENT.length);
    }

    #[test]
    fn a_retransmission_reads_back_but_not_in_another_call() {
        let packet =
            MediaPacket { transport_sequence: 7, repair_sequence: Some(70), fragment: FRAGMENT };
        let mut bytes = Vec::new();
        packet.write(SOURCES, &mut bytes);
        assert_eq!(MediaPacket::read(&bytes, SOURCES), Some(packet));
        assert_eq!(MediaPacket::read(&bytes, Ssrcs { repair: 9, ..SOURCES }), None);
    }
}
