//! Gathers what the sender learns between two decisions into a [`Feedback`].

use std::time::Duration;

use base::{Bitrate, DataSize, Time};

use super::history::SendHistory;
use crate::controller::{Feedback, PacketReport, ReceiverReport};
use crate::wire::rtcp::Reception;
use crate::wire::rtp::CLOCK_RATE;

#[derive(Debug, Clone, Default)]
pub struct FeedbackBuilder {
    /// What was last handed out. Its list of packets is reused.
    feedback: Feedback,
    pub packets: Vec<PacketReport>,
    pub sent: DataSize,
    report: Option<ReceiverReport>,
    last_reception: Option<Reception>,
    /// The latest arrival less its departure, in nanoseconds between two unrelated clocks.
    last_transit: Option<i64>,
}

impl FeedbackBuilder {
    pub fn new(now: Time) -> FeedbackBuilder {
        FeedbackBuilder {
            feedback: Feedback { now, ..Feedback::default() },
            ..FeedbackBuilder::default()
        }
    }

    /// The mean round trip as of the last decision.
    pub fn rtt(&self) -> Option<Duration> {
        self.feedback.rtt
    }

    pub fn on_reception(&mut self, now: Time, reception: Reception) {
        let last = self.last_reception.unwrap_or(reception);
        let expected = reception.highest_sequence.wrapping_sub(last.highest_sequence) as i32;
        let Ok(expected) = u64::try_from(expected) else { return };
        self.last_reception = Some(reception);
        let (expected_before, lost_before) =
            self.report.map_or((0, 0), |it| (it.expected, it.lost));
        let lost = u64::from(reception.total_lost.saturating_sub(last.total_lost)).min(expected);
        self.report = Some(ReceiverReport {
            expected: expected_before + expected,
            lost: lost_before + lost,
            jitter: Duration::from_secs_f64(f64::from(reception.jitter) / CLOCK_RATE),
            rtt: reception.echo.map(|echo| echo.round_trip(now)),
        });
    }

    /// Sums up the time since the last call.
    pub fn close(
        &mut self,
        now: Time,
        target: Bitrate,
        history: &SendHistory,
        pacer_queue: DataSize,
    ) -> &Feedback {
        let mut packets = std::mem::take(&mut self.feedback.packets);
        packets.clear();
        std::mem::swap(&mut packets, &mut self.packets);

        let (mut arrived, mut size, mut growth) = (0_u32, DataSize::ZERO, 0.0);
        let (mut timed, mut rtt_sum) = (0, Duration::ZERO);
        for packet in &packets {
            let Some(received) = packet.received else { continue };
            let transit = received.as_nanos().wrapping_sub(packet.sent.time.as_nanos()) as i64;
            let before = self.last_transit.replace(transit).unwrap_or(transit);
            growth += transit.wrapping_sub(before) as f64 / 1e6;
            arrived += 1;
            size += packet.sent.size;
            if let Some(rtt) = packet.rtt {
                timed += 1;
                rtt_sum += rtt;
            }
        }
        let interval = now - self.feedback.now;
        self.feedback = Feedback {
            now,
            interval,
            target,
            sending_rate: Bitrate::of(std::mem::take(&mut self.sent), interval),
            receiving_rate: Bitrate::of(size, interval),
            rtt: rtt_sum.checked_div(timed).or(self.feedback.rtt),
            delay_gradient_ms: growth / f64::from(arrived.max(1)),
            loss: (packets.len() - arrived as usize) as f64 / packets.len().max(1) as f64,
            ecn_marked: packets.iter().filter(|it| it.marked).count() as f64
                / f64::from(arrived.max(1)),
            in_flight: history.in_flight(),
            unanswered: history.oldest().map_or(Duration::ZERO, |sent| now - sent),
            pacer_queue,
            packets,
            report: self.report.take(),
        };
        &self.feedback
    }
}
