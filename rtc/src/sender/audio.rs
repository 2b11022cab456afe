//! A synthetic audio encoder: packets of one size at one pace, whatever the network does.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};

use crate::wire::rtp::{AudioPacket, OVERHEAD};

const PACKET_TIME: Duration = Duration::from_millis(20);
/// A packet time at Opus's 48 kHz.
const SAMPLES: u32 = 960;

#[derive(Debug, Clone)]
pub struct AudioSource {
    length: usize,
    next_packet: Time,
    sequence: u16,
    timestamp: u32,
}

/// What audio of this payload rate takes of the link, with its headers.
pub fn ip_rate(payload: Bitrate) -> Bitrate {
    Bitrate::of(ip_size(payload), PACKET_TIME)
}

pub fn ip_size(payload: Bitrate) -> DataSize {
    payload.over(PACKET_TIME) + DataSize::from_bytes(OVERHEAD as u64)
}

impl AudioSource {
    pub fn new(payload: Bitrate, sequence: u16, timestamp: u32, now: Time) -> AudioSource {
        let length = payload.over(PACKET_TIME).bytes() as usize;
        AudioSource { length, next_packet: now + PACKET_TIME, sequence, timestamp }
    }

    pub fn next_packet(&self) -> Time {
        self.next_packet
    }

    /// The IP size of each packet.
    pub fn size(&self) -> DataSize {
        DataSize::from_bytes((OVERHEAD + self.length) as u64)
    }

    pub fn rate(&self) -> Bitrate {
        Bitrate::of(self.size(), PACKET_TIME)
    }

    pub fn take(&mut self, transport_sequence: u16) -> AudioPacket {
        self.next_packet += PACKET_TIME;
        self.sequence = self.sequence.wrapping_add(1);
        self.timestamp = self.timestamp.wrapping_add(SAMPLES);
        let AudioSource { sequence, timestamp, length, .. } = *self;
        AudioPacket { transport_sequence, sequence, timestamp, length }
    }
}
