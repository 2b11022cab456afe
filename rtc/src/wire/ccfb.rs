//! Congestion control feedback (RFC 8888): for each stream, when each packet came and its ECN bits.

use base::Time;
use rtcp_types::{FciFeedbackPacketType, FciParser, RtcpParseError, TransportFeedback};

use super::{Arrival, Ssrcs, Stream, TICK_NANOS, short_ntp};

const FORMAT: u8 = 11;
const PACKET_TYPE: u8 = 205;
const RECEIVED: u16 = 1 << 15;
const ECN_SHIFT: u16 = 13;
const OFFSET_MASK: u16 = (1 << ECN_SHIFT) - 1;
/// Stands for any offset that is longer.
const LONGEST_OFFSET: u16 = 0x1ffe;
const OFFSETS_A_SECOND: u64 = 1024;
const SECOND_NANOS: u64 = 1_000_000_000;

/// The packets of one stream, with consecutive RTP sequence numbers from `begin`.
#[derive(Debug, Clone, PartialEq)]
pub struct StreamReport {
    pub stream: Stream,
    pub begin: u16,
    pub arrivals: Vec<Option<Arrival>>,
}

/// All that follows the first block's source, which stands where other feedback names the media.
struct Body<'a>(&'a [u8]);

impl<'a> FciParser<'a> for Body<'a> {
    const PACKET_TYPE: FciFeedbackPacketType = FciFeedbackPacketType::TRANSPORT;
    const FCI_FORMAT: u8 = FORMAT;

    fn parse(data: &'a [u8]) -> Result<Self, RtcpParseError> {
        Ok(Body(data))
    }
}

/// Appends one message, sent as the receiver's clock reads `clock`.
pub fn append(out: &mut Vec<u8>, reports: &[StreamReport], ssrcs: Ssrcs, clock: Time) {
    let start = out.len();
    out.extend([0x80 | FORMAT, PACKET_TYPE, 0, 0]);
    out.extend(ssrcs.receiver.to_be_bytes());
    for report in reports {
        out.extend(ssrcs.of(report.stream).to_be_bytes());
        out.extend(report.begin.to_be_bytes());
        out.extend((report.arrivals.len() as u16).to_be_bytes());
        for arrival in &report.arrivals {
            let metric = arrival.map_or(0, |it| {
                // Rounded down, so that a round trip is never understated.
                let offset = it.age(clock).as_nanos() as u64 * OFFSETS_A_SECOND / SECOND_NANOS;
                RECEIVED | u16::from(it.ecn) << ECN_SHIFT | offset.min(LONGEST_OFFSET.into()) as u16
            });
            out.extend(metric.to_be_bytes());
        }
        out.resize(out.len().next_multiple_of(4), 0);
    }
    out.extend(short_ntp(clock).to_be_bytes());
    let words = ((out.len() - start) / 4 - 1) as u16;
    out[start + 2..start + 4].copy_from_slice(&words.to_be_bytes());
}

/// `None` unless it is such a message, of this call. Its timestamp wraps in 18 hours, so it is
/// held against `clock`, the receiver's whole reading from the same datagram.
pub fn read(message: &TransportFeedback, ssrcs: Ssrcs, clock: Time) -> Option<Vec<StreamReport>> {
    let Body(body) = message.parse_fci().ok()?;
    let (mut rest, timestamp) = body.split_last_chunk()?;
    if u32::from_be_bytes(*timestamp).wrapping_sub(short_ntp(clock)).wrapping_add(1) > 2 {
        return None;
    }
    let (mut source, mut reports) = (message.media_ssrc(), Vec::new());
    loop {
        let (&[b0, b1, c0, c1], metrics) = rest.split_first_chunk()?;
        let count = usize::from(u16::from_be_bytes([c0, c1]));
        let (metrics, after) = metrics.split_at_checked((2 * count).next_multiple_of(4))?;
        let arrivals = metrics.as_chunks().0[..count].iter().map(|metric| {
            let metric = u16::from_be_bytes(*metric);
            let age = u64::from(metric & OFFSET_MASK) * SECOND_NANOS / OFFSETS_A_SECOND;
            let tick = clock.as_nanos().saturating_sub(age).div_ceil(TICK_NANOS) as u32;
            (metric & RECEIVED != 0)
                .then_some(Arrival { tick, ecn: (metric >> ECN_SHIFT) as u8 & 3 })
        });
        let (stream, begin) = (ssrcs.stream(source)?, u16::from_be_bytes([b0, b1]));
        reports.push(StreamReport { stream, begin, arrivals: arrivals.collect() });
        let Some((next, after)) = after.split_first_chunk() else { return Some(reports) };
        (source, rest) = (u32::from_be_bytes(*next), after);
    }
}

#[cfg(test)]
mod tests {
    use rtcp_types::prelude::*;

    use super::*;

    #[test]
    fn the_layout_is_rfc_8888_and_reads_back() {
        let ssrcs = Ssrcs { media: 1, repair: 2, receiver: 3, audio: 4 };
        // Half a second, a quarter and nothing before the report.
        let at = |tick, ecn| Some(Arrival { tick, ecn });
        let reports = [
            (Stream::Media, 0xffff, vec![at(6000, 1), None, at(7000, 3)]),
            (Stream::Audio, 7, vec![at(8000, 2), None]),
        ]
        .map(|(stream, begin, arrivals)| StreamReport { stream, begin, arrivals });
        let (clock, mut bytes) = (Time::from_secs(2), Vec::new());
        append(&mut bytes, &reports, ssrcs, clock);
        let expected: [&[u8]; 4] = [
            &[0x8b, 205, 0, 9, 0, 0, 0, 3],
            &[0, 0, 0, 1, 0xff, 0xff, 0, 3, 0xa2, 0, 0, 0, 0xe1, 0, 0, 0],
            &[0, 0, 0, 4, 0, 7, 0, 2, 0xc0, 0, 0, 0],
            &[0, 2, 0, 0],
        ];
        assert_eq!(bytes, expected.concat());
        let message = TransportFeedback::parse(&bytes).unwrap();
        assert_eq!(read(&message, ssrcs, clock).unwrap(), reports);
        assert_eq!(read(&message, Ssrcs { audio: 9, ..ssrcs }, clock), None);
    }
}
