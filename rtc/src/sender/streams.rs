//! Turns RFC 8888's reports, which go by stream, into one run of transport-wide sequence numbers.

use std::collections::VecDeque;

use super::history::Fate;
use crate::wire::Stream;
use crate::wire::ccfb::StreamReport;

/// Half of a stream's sequence numbers, so that a report is never ambiguous.
const REMEMBERED: usize = 1 << 15;

#[derive(Debug, Clone, Default)]
pub struct StreamIndex([Sent; Stream::ALL.len()]);

#[derive(Debug, Clone, Default)]
struct Sent {
    /// The stream's own number for the last of them.
    latest: u16,
    transport_sequences: VecDeque<u64>,
}

impl StreamIndex {
    /// Each stream's packets leave in the order of their numbers.
    pub fn record(&mut self, stream: Stream, sequence: u16, transport_sequence: u64) {
        let sent = &mut self.0[stream as usize];
        if sent.transport_sequences.len() == REMEMBERED {
            sent.transport_sequences.pop_front();
        }
        sent.latest = sequence;
        sent.transport_sequences.push_back(transport_sequence);
    }

    /// The first number that the reports tell of, and the fates from there to the last arrival.
    /// `oldest` is the first whose fate is still open.
    pub fn merge(&self, reports: &[StreamReport], oldest: u64) -> Option<(u64, Vec<Fate>)> {
        let told = || {
            let all = reports.iter().flat_map(|report| {
                report.arrivals.iter().zip(0..).filter_map(|(arrival, offset)| {
                    Some((self.find(report.stream, report.begin.wrapping_add(offset))?, *arrival))
                })
            });
            all.filter(|(sequence, _)| *sequence >= oldest)
        };
        let arrived = || told().filter(|it| it.1.is_some()).map(|it| it.0);
        let (first, last) = (arrived().min()?, arrived().max()?);
        let base = told().map(|it| it.0).min()?;
        // A stream's last packet may be lost without its report saying so. The other streams show it.
        let untold = |sequence| if sequence < first { Fate::Unknown } else { Fate::Missing };
        let mut fates: Vec<_> = (base..=last).map(untold).collect();
        for (sequence, arrival) in told().filter(|it| it.0 <= last) {
            fates[(sequence - base) as usize] = arrival.map_or(Fate::Missing, Fate::Arrived);
        }
        Some((base, fates))
    }

    fn find(&self, stream: Stream, sequence: u16) -> Option<u64> {
        let sent = &self.0[stream as usize];
        let behind = sent.latest.wrapping_sub(sequence);
        sent.transport_sequences.iter().nth_back(behind.into()).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Arrival;

    #[test]
    fn a_gap_between_arrivals_is_missing_and_one_before_them_is_unknown() {
        use Stream::{Audio, Media, Repair};
        let mut index = StreamIndex::default();
        let sent = [(Media, 65_535), (Audio, 5), (Media, 0), (Repair, 9), (Audio, 6)];
        sent.iter().zip(100..).for_each(|(it, number)| index.record(it.0, it.1, number));
        let arrival = Arrival { tick: 1, ecn: 3 };
        let reports = [
            StreamReport { stream: Media, begin: 65_535, arrivals: vec![None, Some(arrival)] },
            StreamReport { stream: Audio, begin: 6, arrivals: vec![Some(arrival)] },
        ];
        let came = Fate::Arrived(arrival);
        let fates = vec![Fate::Missing, Fate::Unknown, came, Fate::Missing, came];
        assert_eq!(index.merge(&reports, 0), Some((100, fates)));
    }
}
