//! The receiving end: a jitter buffer, and the feedback that goes back. Times are its own clock's.

mod arrivals;
mod jitter_buffer;
mod nack;
mod statistics;

use std::time::Duration;

use base::Time;

use self::arrivals::Arrivals;
use self::jitter_buffer::JitterBuffer;
pub use self::jitter_buffer::Shown;
use self::nack::{Insertion, NackList, REORDERING};
use self::statistics::ReceiveStatistics;
use crate::settings::FEEDBACK_INTERVALS;
use crate::wire::rtcp::{Echo, FromReceiver, FromSender};
use crate::wire::rtp::{AudioPacket, MediaPacket};
use crate::wire::{Ssrcs, Stream, Unwrapper};
use crate::{CallSettings, Ecn};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Assumed until the sender's first answer.
const FIRST_RTT: Duration = Duration::from_millis(100);
/// On top of round trips, the time that the sender's pacer and encoder may take to answer.
const REPAIR_ALLOWANCE: Duration = Duration::from_millis(30);
const KEY_FRAME_ALLOWANCE: Duration = Duration::from_millis(300);
/// With more than a few packets lost in an outage, a key frame is quicker than repair.
const OUTAGE: Duration = Duration::from_millis(500);
const FEW: u64 = 10;

/// What a datagram held.
#[derive(Debug, Clone, Copy)]
pub enum Received {
    Media(Arrived),
    Report,
}

/// A media packet that came.
#[derive(Debug, Clone, Copy)]
pub struct Arrived {
    pub transport_sequence: u16,
    /// Its payload's length, or zero if that had come before.
    pub new_bytes: usize,
    pub is_audio: bool,
}

#[derive(Debug, Clone)]
pub struct Receiver {
    ssrcs: Ssrcs,
    feedback_interval: Duration,
    /// Whether the call's settings chose that interval, which a controller then cannot change.
    is_interval_fixed: bool,
    reports_ecn: bool,
    nack: bool,
    unwrapper: Unwrapper,
    arrivals: Arrivals,
    nack_list: NackList,
    buffer: JitterBuffer,
    statistics: ReceiveStatistics,
    rtt: Duration,
    /// The sender's latest clock reading, and when it came.
    last_report: Option<(Time, Time)>,
    last_arrival: Time,
    /// Whether packets since the last key frame are past asking for.
    gave_up: bool,
    feedback_count: u8,
    next_feedback: Time,
    next_report: Time,
    next_key_frame_request: Time,
}

impl Receiver {
    pub fn new(settings: &CallSettings, ssrcs: Ssrcs, now: Time) -> Receiver {
        Receiver {
            ssrcs,
            feedback_interval: settings.feedback_interval(),
            is_interval_fixed: settings.feedback_interval.is_some(),
            reports_ecn: settings.ecn() != Ecn::Off,
            nack: settings.nack,
            unwrapper: Unwrapper::default(),
            arrivals: Arrivals::default(),
            nack_list: NackList::default(),
            buffer: JitterBuffer::default(),
            statistics: ReceiveStatistics::default(),
            rtt: FIRST_RTT,
            last_report: None,
            last_arrival: now,
            gave_up: false,
            feedback_count: 0,
            next_feedback: now + settings.feedback_interval(),
            next_report: now + REPORT_INTERVAL / 2,
            next_key_frame_request: now,
        }
    }

    pub fn request_feedback_every(&mut self, interval: Duration) {
        if !self.is_interval_fixed {
            self.feedback_interval =
                interval.clamp(*FEEDBACK_INTERVALS.start(), *FEEDBACK_INTERVALS.end());
        }
    }

    /// Takes a datagram from the sender, and calls `show` for each frame that it frees.
    pub fn receive(
        &mut self,
        now: Time,
        datagram: &[u8],
        ecn: u8,
        show: impl FnMut(Shown),
    ) -> Option<Received> {
        let Some(packet) = MediaPacket::read(datagram, self.ssrcs) else {
            if let Some(audio) = AudioPacket::read(datagram, self.ssrcs) {
                let AudioPacket { transport_sequence, sequence, length: new_bytes, .. } = audio;
                self.arrivals.record(now, transport_sequence, (Stream::Audio, sequence), ecn);
                return Some(Received::Media(Arrived {
                    transport_sequence,
                    new_bytes,
                    is_audio: true,
                }));
            }
            let report = FromSender::read(datagram, self.ssrcs)?;
            self.last_report = Some((report.clock, now));
            self.rtt = report.echo.map_or(self.rtt, |echo| echo.round_trip(now));
            return Some(Received::Report);
        };
        let MediaPacket { transport_sequence, repair_sequence, fragment } = packet;
        let arrived =
            |new_bytes| Received::Media(Arrived { transport_sequence, new_bytes, is_audio: false });
        let place =
            repair_sequence.map_or((Stream::Media, fragment.sequence), |it| (Stream::Repair, it));
        self.arrivals.record(now, transport_sequence, place, ecn);
        let sequence = self.unwrapper.widen(fragment.sequence);
        if repair_sequence.is_none() {
            self.statistics.record(now, sequence, fragment.timestamp);
        }
        let frame_start = sequence.saturating_sub(fragment.index.into());
        let silence = now - std::mem::replace(&mut self.last_arrival, now);
        match self.nack_list.record(now, sequence, frame_start) {
            Insertion::Copy => return Some(arrived(0)),
            Insertion::AfterGap(missing) if silence > OUTAGE && missing > FEW => {
                self.nack_list.give_up_before(sequence);
                self.gave_up = true;
            }
            Insertion::AfterGap(_) => self.next_feedback = self.next_feedback.min(now + REORDERING),
            Insertion::New => {}
        }
        if fragment.key {
            self.nack_list.give_up_before(frame_start);
            self.gave_up = false;
        }
        self.buffer.insert(now, &fragment, show);
        Some(arrived(fragment.length))
    }

    /// When [`Receiver::transmit`] next has work.
    pub fn next_wakeup(&self) -> Time {
        self.next_feedback
    }

    /// Puts the next datagram that is due in `out`. Returns whether there was one.
    pub fn transmit(&mut self, now: Time, out: &mut Vec<u8>) -> bool {
        if now < self.next_feedback {
            return false;
        }
        let mut message =
            FromReceiver { wants_key_frame: self.wants_key_frame(now), ..FromReceiver::default() };
        if self.reports_ecn {
            while message.streams.is_empty() && self.arrivals.has_unreported() {
                message.streams = self.arrivals.take_by_stream();
            }
        } else {
            message.arrivals = self.arrivals.unreported();
        }
        if self.nack {
            message.nacks = self.nack_list.ask(now, self.rtt + REPAIR_ALLOWANCE);
        }
        if now >= self.next_report {
            self.next_report = now + REPORT_INTERVAL;
            let echo = self.last_report.map(|(clock, came)| Echo::new(clock, now - came));
            message.reception = self.statistics.report(echo);
        }
        let has_message = message != FromReceiver::default();
        if has_message {
            message.clock = Some(now);
            let reported = message.write(self.ssrcs, self.feedback_count, out);
            self.arrivals.reported(reported);
            self.feedback_count = self.feedback_count.wrapping_add((reported > 0).into());
        }
        // What did not fit goes at once, in another datagram.
        if !self.arrivals.has_unreported() {
            let due = self.next_feedback + self.feedback_interval;
            self.next_feedback = if due > now { due } else { now + self.feedback_interval };
        }
        has_message
    }

    /// Retransmission gets about two tries before a key frame is asked for.
    fn wants_key_frame(&mut self, now: Time) -> bool {
        let repairs = self.nack && !self.gave_up;
        let patience = if repairs { 2 * self.rtt + KEY_FRAME_ALLOWANCE } else { REORDERING };
        let due = self.buffer.blocked_since().is_some_and(|since| now >= since + patience)
            && now >= self.next_key_frame_request;
        if due {
            self.next_key_frame_request = now + self.rtt + KEY_FRAME_ALLOWANCE;
        }
        due
    }
}
