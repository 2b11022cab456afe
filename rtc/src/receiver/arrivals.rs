//! When each packet arrived, kept for feedback.

use std::collections::VecDeque;

use base::Time;

use crate::wire::ccfb::StreamReport;
use crate::wire::{Arrival, Stream, TICK_NANOS, Unwrapper};

/// How many reported packets are remembered, so that one that comes late can still be reported.
const REMEMBERED: u64 = 512;
/// So that RFC 8888's message leaves room in its datagram: the most packets that it covers, the
/// most losses before them that a stream adds, and the most entries whatever their numbers claim.
const MOST_COVERED: usize = 200;
const MOST_LEADING_LOSSES: u16 = 64;
const MOST_ENTRIES: usize = 400;

#[derive(Debug, Clone, Default)]
pub struct Arrivals {
    unwrapper: Unwrapper,
    /// The packet of each transport-wide number from `first` on.
    packets: VecDeque<Option<Packet>>,
    first: u64,
    /// Where the next report starts.
    unreported: u64,
    /// The same in each stream's own numbers.
    unreported_in: [Option<u16>; Stream::ALL.len()],
}

#[derive(Debug, Clone, Copy)]
struct Packet {
    stream: Stream,
    sequence: u16,
    arrival: Arrival,
}

impl Arrivals {
    pub fn record(
        &mut self,
        now: Time,
        transport_sequence: u16,
        (stream, own): (Stream, u16),
        ecn: u8,
    ) {
        let sequence = self.unwrapper.widen(transport_sequence);
        if self.packets.is_empty() {
            (self.first, self.unreported) = (sequence, sequence);
        }
        let Some(index) = sequence.checked_sub(self.first).map(|index| index as usize) else {
            return;
        };
        if index >= self.packets.len() {
            self.packets.resize(index + 1, None);
        }
        if self.packets[index].is_none() {
            let arrival = Arrival { tick: now.as_nanos().div_ceil(TICK_NANOS) as u32, ecn };
            self.packets[index] = Some(Packet { stream, sequence: own, arrival });
            self.unreported = self.unreported.min(sequence);
        }
    }

    pub fn has_unreported(&self) -> bool {
        self.unreported < self.first + self.packets.len() as u64
    }

    /// What the next transport-wide report should hold.
    pub fn unreported(&self) -> Vec<(u16, Option<u32>)> {
        let packets = self.packets.range((self.unreported - self.first) as usize..);
        let ticks = packets.map(|packet| packet.map(|it| it.arrival.tick));
        ticks.zip(self.unreported..).map(|(tick, sequence)| (sequence as u16, tick)).collect()
    }

    /// The next report by stream, as RFC 8888 has it. What it covers counts as reported.
    pub fn take_by_stream(&mut self) -> Vec<StreamReport> {
        let covered =
            self.packets.range((self.unreported - self.first) as usize..).take(MOST_COVERED);
        let (mut reports, mut room) = (Vec::new(), MOST_ENTRIES);
        for stream in Stream::ALL {
            let mut packets = covered.clone().flatten().filter(|it| it.stream == stream).peekable();
            let Some(first) = packets.peek().map(|it| it.sequence) else { continue };
            let next = &mut self.unreported_in[stream as usize];
            let lost = next.map_or(0, |next| first.wrapping_sub(next) as i16).max(0) as u16;
            let begin = first.wrapping_sub(lost.min(MOST_LEADING_LOSSES));
            let mut arrivals = Vec::new();
            for packet in packets {
                let index = usize::from(packet.sequence.wrapping_sub(begin));
                if (arrivals.len()..room).contains(&index) {
                    arrivals.resize(index, None);
                    arrivals.push(Some(packet.arrival));
                }
            }
            room -= arrivals.len();
            *next = Some(begin.wrapping_add(arrivals.len() as u16));
            reports.push(StreamReport { stream, begin, arrivals });
        }
        self.reported(covered.len());
        reports
    }

    /// Notes that the first `count` of those were reported.
    pub fn reported(&mut self, count: usize) {
        self.unreported += count as u64;
        let forgotten = (self.unreported - self.first).saturating_sub(REMEMBERED);
        self.packets.drain(..forgotten as usize);
        self.first += forgotten;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_packet_is_reported_again_and_a_copy_is_not() {
        let mut arrivals = Arrivals::default();
        arrivals.record(Time::from_millis(1), 65_535, (Stream::Media, 0), 0);
        arrivals.record(Time::from_millis(2), 1, (Stream::Media, 2), 0);
        assert_eq!(arrivals.unreported(), [(65_535, Some(4)), (0, None), (1, Some(8))]);
        arrivals.reported(3);

        arrivals.record(Time::from_millis(3), 65_535, (Stream::Media, 0), 0);
        assert!(!arrivals.has_unreported());
        arrivals.record(Time::from_millis(4), 0, (Stream::Media, 1), 0);
        assert_eq!(arrivals.unreported(), [(0, Some(16)), (1, Some(8))]);
    }
}
