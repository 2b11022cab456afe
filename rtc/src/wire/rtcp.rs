//! Control packets. Reports are compound packets; feedback between them is reduced-size (RFC 5506).

use std::time::Duration;

use base::Time;
use rtcp_types::prelude::*;
use rtcp_types::{
    Compound, DelaySinceLastReceiverReport as Dlrr, DelaySinceLastReceiverReportBlock as DlrrBlock,
    Nack, Packet, PayloadFeedback, Pli, ReceiverReferenceTime, ReceiverReport, ReportBlock, Sdes,
    SdesChunk, SdesItem, SenderReport, TransportFeedback, Twcc, TwccPacketStatus, Xr,
};

use super::ccfb::{self, StreamReport};
use super::{Ssrcs, from_ntp, short_ntp, to_ntp};

/// Ticks in a unit of the reference time, 64 ms.
const REFERENCE_TICKS: u32 = 256;
/// The most that arrivals may take of a datagram, leaving room for the other messages.
const MOST_ARRIVAL_BYTES: usize = 600;

/// What a receiver says in one datagram.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct FromReceiver {
    /// Its clock as it spoke (RFC 3611, section 4.4), which shows how long it held each arrival.
    pub clock: Option<Time>,
    pub reception: Option<Reception>,
    /// Transport-wide sequence numbers in order, each with the tick it arrived at, if it did.
    pub arrivals: Vec<(u16, Option<u32>)>,
    /// In place of `arrivals`, in a call with ECN.
    pub streams: Vec<StreamReport>,
    /// The media sequence numbers to send again.
    pub nacks: Vec<u16>,
    pub wants_key_frame: bool,
}

/// What a sender says: a sender report, and an answer to the receiver's clock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FromSender {
    pub clock: Time,
    pub timestamp: u32,
    pub packets: u32,
    pub octets: u32,
    pub echo: Option<Echo>,
}

/// A receiver report's block.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reception {
    pub fraction_lost: u8,
    pub total_lost: u32,
    pub highest_sequence: u32,
    pub jitter: u32,
    pub echo: Option<Echo>,
}

/// A peer's clock reading sent back to it, with how long it was held, both in 1/65536 s.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Echo {
    clock: u32,
    held: u32,
}

impl Echo {
    pub fn new(their_clock: Time, held: Duration) -> Echo {
        Echo { clock: short_ntp(their_clock), held: short_ntp(Time::ZERO + held) }
    }

    /// The round trip, worked out by the end whose clock was read.
    pub fn round_trip(self, now: Time) -> Duration {
        let units = short_ntp(now).wrapping_sub(self.clock).wrapping_sub(self.held) as i32;
        Duration::from_secs_f64(f64::from(units.max(1)) / 65_536.0)
    }
}

impl FromReceiver {
    /// Replaces the content of `out`. Returns how many of the arrivals fitted.
    pub fn write(&self, ssrcs: Ssrcs, feedback_count: u8, out: &mut Vec<u8>) -> usize {
        let Ssrcs { media, receiver, .. } = ssrcs;
        out.clear();
        if let Some(reception) = self.reception {
            let echo = reception.echo.unwrap_or(Echo { clock: 0, held: 0 });
            let block = ReportBlock::builder(media)
                .fraction_lost(reception.fraction_lost)
                .cumulative_lost(reception.total_lost)
                .extended_sequence_number(reception.highest_sequence)
                .interarrival_jitter(reception.jitter)
                .last_sender_report_timestamp(echo.clock)
                .delay_since_last_sender_report_timestamp(echo.held);
            append(out, ReceiverReport::builder(receiver).add_report_block(block));
            append_name(out, receiver, "receiver");
        }
        let written = self.append_arrivals(ssrcs, feedback_count, out);
        if !self.nacks.is_empty() {
            let nack = self.nacks.iter().fold(Nack::builder(), |nack, n| nack.add_rtp_sequence(*n));
            append(out, TransportFeedback::builder(&nack).sender_ssrc(receiver).media_ssrc(media));
        }
        if self.wants_key_frame {
            let pli = Pli::builder();
            append(out, PayloadFeedback::builder(&pli).sender_ssrc(receiver).media_ssrc(media));
        }
        if let Some(clock) = self.clock {
            let block = ReceiverReferenceTime::builder().ntp_timestamp(to_ntp(clock));
            append(out, Xr::builder().sender_ssrc(receiver).add_block(block));
            if !self.streams.is_empty() {
                ccfb::append(out, &self.streams, ssrcs, clock);
            }
        }
        written
    }

    /// `None` for a malformed datagram. Messages of other calls are left out.
    pub fn read(datagram: &[u8], ssrcs: Ssrcs) -> Option<FromReceiver> {
        let mut message = FromReceiver::default();
        for packet in Compound::parse(datagram).ok()? {
            match packet.ok()? {
                Packet::Rr(report) if report.ssrc() == ssrcs.receiver => {
                    message.reception = report.report_blocks().next().map(read_reception);
                }
                // Only RFC 8888's message follows the clock.
                Packet::TransportFeedback(feedback) if message.clock.is_some() => {
                    message.streams = ccfb::read(&feedback, ssrcs, message.clock?)?;
                }
                Packet::TransportFeedback(feedback) if feedback.media_ssrc() == ssrcs.media => {
                    if let Ok(twcc) = feedback.parse_fci::<Twcc>() {
                        message.arrivals = read_arrivals(&twcc)?;
                    } else if let Ok(nack) = feedback.parse_fci::<Nack>() {
                        message.nacks.extend(nack.entries());
                    }
                }
                Packet::PayloadFeedback(feedback) if feedback.media_ssrc() == ssrcs.media => {
                    message.wants_key_frame |= feedback.parse_fci::<Pli>().is_ok();
                }
                Packet::Xr(report) if report.sender_ssrc() == ssrcs.receiver => {
                    let block = report.block_iter().next()?;
                    let clock = block.parse_into::<ReceiverReferenceTime>().ok()?;
                    message.clock = Some(from_ntp(clock.ntp_timestamp()));
                }
                _ => {}
            }
        }
        Some(message)
    }

    fn append_arrivals(&self, ssrcs: Ssrcs, feedback_count: u8, out: &mut Vec<u8>) -> usize {
        let Some(&(base, _)) = self.arrivals.first() else { return 0 };
        let first = self.arrivals.iter().find_map(|(_, tick)| *tick).unwrap_or_default();
        let reference = first / REFERENCE_TICKS;
        let mut previous = reference * REFERENCE_TICKS;
        // A step too long for 16 bits ends this message and begins the next.
        let status = |(_, tick): &(u16, Option<u32>)| match *tick {
            None => Some(TwccPacketStatus::NotReceived),
            Some(tick) => {
                let step = tick.wrapping_sub(std::mem::replace(&mut previous, tick)) as i32;
                step.try_into().ok().map(|delta| TwccPacketStatus::Received { delta })
            }
        };
        let mut statuses = Vec::with_capacity(self.arrivals.len());
        statuses.extend(self.arrivals.iter().map_while(status));
        let twcc =
            Twcc::builder(base, reference, feedback_count, &statuses, Some(MOST_ARRIVAL_BYTES));
        let feedback = TransportFeedback::builder(&twcc);
        append(out, feedback.sender_ssrc(ssrcs.receiver).media_ssrc(ssrcs.media));
        twcc.packet_status_count()
    }
}

impl FromSender {
    /// Replaces the content of `out`.
    pub fn write(&self, ssrcs: Ssrcs, out: &mut Vec<u8>) {
        out.clear();
        let report = SenderReport::builder(ssrcs.media)
            .ntp_timestamp(to_ntp(self.clock))
            .rtp_timestamp(self.timestamp)
            .packet_count(self.packets)
            .octet_count(self.octets);
        append(out, report);
        append_name(out, ssrcs.media, "sender");
        if let Some(echo) = self.echo {
            let block = DlrrBlock::builder()
                .ssrc(ssrcs.receiver)
                .last_receiver_report(echo.clock)
                .delay_since_last_receiver_report_timestamp(echo.held);
            let blocks = Dlrr::builder().add_block(block);
            append(out, Xr::builder().sender_ssrc(ssrcs.media).add_block(blocks));
        }
    }

    /// `None` for anything that is not a sender report of this call.
    pub fn read(datagram: &[u8], ssrcs: Ssrcs) -> Option<FromSender> {
        let mut packets = Compound::parse(datagram).ok()?.map_while(Result::ok);
        let Packet::Sr(report) = packets.next()? else { return None };
        let echo = packets.find_map(|packet| {
            let Packet::Xr(extended) = packet else { return None };
            let blocks = extended.block_iter().next()?.parse_into::<Dlrr>().ok()?;
            let block = blocks.block_iter().next()?;
            let held = block.delay_since_last_receiver_report_timestamp();
            Some(Echo { clock: block.last_receiver_report(), held })
        });
        (report.ssrc() == ssrcs.media).then(|| FromSender {
            clock: from_ntp(report.ntp_timestamp()),
            timestamp: report.rtp_timestamp(),
            packets: report.packet_count(),
            octets: report.octet_count(),
            echo,
        })
    }
}

fn read_reception(block: ReportBlock) -> Reception {
    let echo = Echo {
        clock: block.last_sender_report_timestamp(),
        held: block.delay_since_last_sender_report_timestamp(),
    };
    Reception {
        fraction_lost: block.fraction_lost(),
        total_lost: block.cumulative_lost(),
        highest_sequence: block.extended_sequence_number(),
        jitter: block.interarrival_jitter(),
        echo: (echo.clock != 0).then_some(echo),
    }
}

fn read_arrivals(twcc: &Twcc) -> Option<Vec<(u16, Option<u32>)>> {
    let mut tick = twcc.reference_time() * REFERENCE_TICKS;
    let mut arrivals = Vec::with_capacity(32);
    for packet in twcc.packets() {
        arrivals.push(match packet.ok()? {
            (sequence, TwccPacketStatus::NotReceived) => (sequence, None),
            (sequence, TwccPacketStatus::Received { delta }) => {
                tick = tick.wrapping_add_signed(delta.into());
                (sequence, Some(tick))
            }
        });
    }
    Some(arrivals)
}

fn append(out: &mut Vec<u8>, packet: impl RtcpPacketWriter) {
    let start = out.len();
    out.resize(start + packet.calculate_size().expect("every field is within its range"), 0);
    packet.write_into_unchecked(&mut out[start..]);
}

fn append_name(out: &mut Vec<u8>, source: u32, name: &str) {
    let chunk = SdesChunk::builder(source).add_item(SdesItem::builder(SdesItem::CNAME, name));
    append(out, Sdes::builder().add_chunk(chunk));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SOURCES: Ssrcs = Ssrcs { media: 1, repair: 2, receiver: 3, audio: 4 };

    #[test]
    fn an_echo_gives_the_round_trip_less_the_time_held() {
        let echo = Echo::new(Time::from_secs(65_535), Duration::from_millis(900));
        let round_trip = echo.round_trip(Time::from_millis(65_536_025));
        assert!((round_trip.as_secs_f64() - 0.125).abs() < 1e-4, "{round_trip:?}");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn feedback_reads_back_as_far_as_it_fitted(
            base: u16,
            mut tick in prop_oneof![any::<u32>(), Just(u32::MAX - 300)],
            steps in prop::collection::vec(
                prop_oneof![
                    30 => Just(None), 300 => (0..200).prop_map(Some),
                    10 => (-500..500).prop_map(Some), 1 => Just(Some(40_000))
                ],
                1..900,
            ),
        ) {
            let arrivals = steps.iter().zip(0..).map(|(step, offset)| {
                tick = tick.wrapping_add_signed(step.unwrap_or(0));
                (base.wrapping_add(offset), step.map(|_| tick))
            });
            let mut message = FromReceiver {
                clock: Some(Time::from_secs(5)),
                arrivals: arrivals.collect(),
                nacks: vec![0, 3, 40, 65_535],
                wants_key_frame: true,
                ..FromReceiver::default()
            };
            let mut bytes = Vec::new();
            let fitted = message.write(SOURCES, 0, &mut bytes);
            prop_assert!(fitted > 0 && bytes.len() < 700);
            message.arrivals.truncate(fitted);
            prop_assert_eq!(FromReceiver::read(&bytes, SOURCES), Some(message));
        }
    }
}
