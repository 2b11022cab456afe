//! Cuts frames into packets, and keeps them for retransmission.

use std::collections::VecDeque;
use std::time::Duration;

use base::Time;

use super::encoder::Frame;
use crate::wire::rtp::{DESCRIPTOR, Fragment, OVERHEAD, REPAIR_OVERHEAD, timestamp_of};

/// A frame this old is no longer worth repairing.
const KEPT_FOR: Duration = Duration::from_secs(2);
/// Fewer than half of the sequence numbers, so that a request is never ambiguous.
const MOST_KEPT: usize = 30_000;

#[derive(Debug, Clone)]
pub struct Packetizer {
    /// The largest packet, less the room that its retransmission needs.
    packet_size: usize,
    first_timestamp: u32,
    next_sequence: u16,
    next_frame: u16,
    kept: VecDeque<Kept>,
}

#[derive(Debug, Clone)]
struct Kept {
    fragment: Fragment,
    captured: Time,
    resent: Option<Time>,
}

impl Packetizer {
    pub fn new(packet_size: usize, first_sequence: u16, first_timestamp: u32) -> Packetizer {
        Packetizer {
            packet_size: packet_size - REPAIR_OVERHEAD,
            first_timestamp,
            next_sequence: first_sequence,
            next_frame: 0,
            kept: VecDeque::new(),
        }
    }

    pub fn timestamp(&self, time: Time) -> u32 {
        self.first_timestamp.wrapping_add(timestamp_of(time.since_start()))
    }

    /// The frame in packets of equal size.
    pub fn cut(&mut self, frame: Frame) -> impl Iterator<Item = Fragment> {
        // Nothing before a key frame is needed again.
        let stale = |kept: &Kept| frame.key || frame.captured - kept.captured > KEPT_FOR;
        let count = frame.size.div_ceil(self.packet_size).min(MOST_KEPT);
        while self.kept.front().is_some_and(stale) || self.kept.len() + count > MOST_KEPT {
            self.kept.pop_front();
        }
        let timestamp = self.timestamp(frame.captured);
        for index in 0..count {
            let size = ((frame.size + index) / count).min(self.packet_size);
            let fragment = Fragment {
                sequence: self.next_sequence,
                timestamp,
                frame: self.next_frame,
                key: frame.key,
                index: index as u16,
                count: count as u16,
                length: size.saturating_sub(OVERHEAD).max(DESCRIPTOR),
            };
            self.next_sequence = self.next_sequence.wrapping_add(1);
            self.kept.push_back(Kept { fragment, captured: frame.captured, resent: None });
        }
        self.next_frame = self.next_frame.wrapping_add(1);
        self.kept.range(self.kept.len() - count..).map(|kept| kept.fragment)
    }

    /// The packet to send again, unless it is gone or was sent again within the last `rtt`.
    pub fn resend(&mut self, now: Time, sequence: u16, rtt: Duration) -> Option<Fragment> {
        let index = sequence.wrapping_sub(self.kept.front()?.fragment.sequence);
        let kept = self.kept.get_mut(index.into())?;
        if kept.resent.is_some_and(|resent| now < resent + rtt) {
            return None;
        }
        kept.resent = Some(now);
        Some(kept.fragment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_cut_evenly_and_each_piece_is_resent_once_a_round_trip() {
        let mut packetizer = Packetizer::new(1200, 65_535, 0);
        let frame = Frame { captured: Time::ZERO, key: true, size: 2501 };
        let pieces: Vec<_> = packetizer.cut(frame).collect();
        let shape: Vec<_> = pieces.iter().map(|p| (p.sequence, p.length + OVERHEAD)).collect();
        assert_eq!(shape, [(65_535, 833), (0, 834), (1, 834)]);

        let rtt = Duration::from_millis(100);
        let answers = [0, 99, 100].map(|ms| packetizer.resend(Time::from_millis(ms), 0, rtt));
        assert_eq!(answers, [Some(pieces[1]), None, Some(pieces[1])]);
        assert_eq!(packetizer.resend(Time::ZERO, 2, rtt), None);
    }
}
