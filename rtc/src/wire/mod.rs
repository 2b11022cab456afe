//! The bytes on the wire. RTP and RTCP share one port (RFC 5761).

pub mod ccfb;
pub mod rtcp;
pub mod rtp;

use std::time::Duration;

use base::{DataSize, Seed, Time};
use rand::RngExt;

/// The IPv4 and UDP headers in front of every datagram.
pub const IP_OVERHEAD: usize = 28;

/// The unit of arrival times in transport-wide feedback.
pub const TICK_NANOS: u64 = 250_000;

/// The ECN field of the IP header.
pub const NOT_ECT: u8 = 0;
pub const ECT_1: u8 = 1;
pub const ECT_0: u8 = 2;
pub const CONGESTION_EXPERIENCED: u8 = 3;

/// The RTP streams of a call, each with its own source and sequence numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Media,
    Repair,
    Audio,
}

/// When a packet came, by the receiver's clock and rounded up, and with what ECN field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival {
    pub tick: u32,
    pub ecn: u8,
}

/// The synchronisation sources of a call, which signalling would have agreed on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ssrcs {
    pub media: u32,
    pub repair: u32,
    pub receiver: u32,
    pub audio: u32,
}

/// Widens 16-bit numbers that arrive roughly in order.
#[derive(Debug, Clone, Default)]
pub struct Unwrapper {
    highest: Option<u64>,
}

impl Stream {
    pub const ALL: [Stream; 3] = [Stream::Media, Stream::Repair, Stream::Audio];
}

impl Arrival {
    /// How long before `clock` it came, at the least.
    pub fn age(self, clock: Time) -> Duration {
        let ticks = ((clock.as_nanos() / TICK_NANOS) as u32).wrapping_sub(self.tick) as i32;
        let nanos = i64::from(ticks) * TICK_NANOS as i64 + (clock.as_nanos() % TICK_NANOS) as i64;
        Duration::from_nanos(nanos.max(0) as u64)
    }
}

impl Ssrcs {
    pub fn new(seed: Seed) -> Ssrcs {
        let first = seed.rng().random::<u32>() & !3;
        Ssrcs { media: first + 1, repair: first + 2, receiver: first + 3, audio: first }
    }

    pub fn of(self, stream: Stream) -> u32 {
        match stream {
            Stream::Media => self.media,
            Stream::Repair => self.repair,
            Stream::Audio => self.audio,
        }
    }

    pub fn stream(self, source: u32) -> Option<Stream> {
        Stream::ALL.into_iter().find(|stream| self.of(*stream) == source)
    }
}

impl Unwrapper {
    /// How far back a number is taken to be late. Any other is ahead, as after a long outage.
    const LATE: u16 = 1 << 13;

    pub fn widen(&mut self, number: u16) -> u64 {
        // Starting one lap in leaves room for numbers before the first.
        let highest = self.highest.get_or_insert(u64::from(number) + (1 << 16));
        let behind = (*highest as u16).wrapping_sub(number);
        if behind < Self::LATE {
            return *highest - u64::from(behind);
        }
        *highest += u64::from(behind.wrapping_neg());
        *highest
    }
}

/// The latest number before `next` that ends in these 16 bits.
pub fn latest_before(next: u64, number: u16) -> Option<u64> {
    let last = next.checked_sub(1)?;
    last.checked_sub((last as u16).wrapping_sub(number).into())
}

pub fn ip_size(datagram: &[u8]) -> DataSize {
    DataSize::from_bytes((datagram.len() + IP_OVERHEAD) as u64)
}

/// A time as NTP writes it: seconds in 32.32 fixed point.
pub fn to_ntp(time: Time) -> u64 {
    let span = time.since_start();
    (span.as_secs() << 32) | ((u64::from(span.subsec_nanos()) << 32) / 1_000_000_000)
}

/// The middle 32 bits of an NTP time.
fn short_ntp(time: Time) -> u32 {
    (to_ntp(time) >> 16) as u32
}

pub fn from_ntp(ntp: u64) -> Time {
    Time::from_secs(ntp >> 32) + Duration::from_nanos(((ntp & 0xffff_ffff) * 1_000_000_000) >> 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_widen_across_wraps_reordering_and_long_gaps() {
        let mut unwrapper = Unwrapper::default();
        let first = unwrapper.widen(65_534);
        let offsets = [1, 65_535, 0, 2, 50_000].map(|number| unwrapper.widen(number) - first);
        assert_eq!(offsets, [3, 1, 2, 4, 50_002]);
    }

    #[test]
    fn a_sender_finds_its_own_number() {
        assert_eq!(latest_before(65_540, 65_535), Some(65_535));
        assert_eq!(latest_before(65_540, 2), Some(65_538));
        assert_eq!(latest_before(5, 9), None);
    }
}
