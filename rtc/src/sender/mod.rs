//! The sending end: encoders, packetizer and pacer, and the history that feedback is matched with.

pub mod audio;
mod encoder;
mod feedback;
mod history;
mod pacer;
mod packetizer;
mod streams;

use std::time::Duration;

use base::{Bitrate, DataSize, Seed, Time};
use rand::RngExt;

use self::audio::AudioSource;
use self::encoder::Encoder;
use self::feedback::FeedbackBuilder;
use self::history::SendHistory;
pub use self::pacer::PacketKind;
use self::pacer::{Pacer, size_of};
use self::packetizer::Packetizer;
use self::streams::StreamIndex;
use crate::controller::{Decision, Feedback, PacketReport, Probe, SentPacket};
use crate::wire::rtcp::{Echo, FromReceiver, FromSender};
use crate::wire::rtp::{CLOCK_RATE, Fragment, MediaPacket};
use crate::wire::{ECT_0, ECT_1, NOT_ECT, Ssrcs, Stream};
use crate::{CallSettings, Ecn, RateLimits};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const PACING_FACTOR: f64 = 1.5;
/// With this much waiting in the pacer, frames are skipped and nothing more is repaired.
const LONGEST_BACKLOG: Duration = Duration::from_millis(400);
/// Frames are skipped sooner while the window is full.
const BLOCKED_BACKLOG: Duration = Duration::from_millis(100);
/// A full window still lets a packet out this often, or it would stay full once all are lost.
const KEEP_ALIVE: Duration = Duration::from_millis(500);
/// No probe or pacing rate is above this many times the call's highest rate.
const BURST_FACTOR: f64 = 10.0;

/// What a datagram held.
#[derive(Debug, Clone, Copy)]
pub enum Transmitted {
    Media { packet: SentPacket, fragment: Fragment, kind: PacketKind },
    Audio(SentPacket),
    Report,
}

#[derive(Debug, Clone)]
pub struct Sender {
    ssrcs: Ssrcs,
    limits: RateLimits,
    encoder: Encoder,
    audio: Option<AudioSource>,
    packetizer: Packetizer,
    pacer: Pacer,
    history: SendHistory,
    /// Only in a call with ECN, whose feedback goes by stream.
    streams: Option<StreamIndex>,
    ecn: Ecn,
    is_scalable: bool,
    feedback: FeedbackBuilder,
    target: Bitrate,
    window: Option<DataSize>,
    last_sent: Time,
    repair_sequence: u16,
    next_report: Time,
    /// The media packets and payload bytes sent, as a sender report counts them.
    counts: (u32, u32),
    /// The receiver's latest clock reading, and when it came.
    last_report: Option<(Time, Time)>,
}

impl Sender {
    pub fn new(settings: &CallSettings, ssrcs: Ssrcs, seed: Seed, now: Time) -> Sender {
        let mut rng = seed.derive("numbers").rng();
        let limits = settings.limits();
        let mut sender = Sender {
            ssrcs,
            limits,
            encoder: Encoder::new(settings, seed.derive("encoder"), now),
            packetizer: Packetizer::new(settings.packet_size, rng.random(), rng.random()),
            pacer: Pacer::default(),
            history: SendHistory::new(rng.random()),
            feedback: FeedbackBuilder::new(now),
            target: limits.start,
            window: None,
            last_sent: now,
            repair_sequence: rng.random(),
            next_report: now + REPORT_INTERVAL / 4,
            counts: (0, 0),
            last_report: None,
            audio: settings
                .audio()
                .map(|rate| AudioSource::new(rate, rng.random(), rng.random(), now)),
            streams: (settings.ecn() != Ecn::Off).then(StreamIndex::default),
            ecn: settings.ecn(),
            is_scalable: false,
        };
        sender.apply(now, Decision::rate(limits.start));
        sender
    }

    pub fn target(&self) -> Bitrate {
        self.target
    }

    /// The ECN field of its RTP packets.
    pub fn codepoint(&self) -> u8 {
        match self.ecn {
            Ecn::Off => NOT_ECT,
            Ecn::L4s => ECT_1,
            Ecn::On if self.is_scalable => ECT_1,
            Ecn::On | Ecn::Classic => ECT_0,
        }
    }

    /// How long ago the frame with this timestamp was captured.
    pub fn age(&self, now: Time, timestamp: u32) -> Duration {
        let units = self.packetizer.timestamp(now).wrapping_sub(timestamp);
        Duration::from_secs_f64(f64::from(units) / CLOCK_RATE)
    }

    /// What has been learned since this was last called.
    pub fn feedback(&mut self, now: Time) -> &Feedback {
        self.feedback.close(now, self.target, &self.history, self.pacer.queued())
    }

    pub fn apply(&mut self, now: Time, decision: Decision) {
        self.target = self.limits.clamp(decision.target);
        self.window = decision.window;
        self.is_scalable = decision.scalable;
        self.pacer.set_burst(decision.burst);
        let sane = |rate: Bitrate| rate.max(self.limits.min).min(self.limits.max * BURST_FACTOR);
        self.pacer.set_rate(sane(decision.pacing.unwrap_or(self.target * PACING_FACTOR)));
        for probe in decision.probes {
            self.pacer.probe(now, Probe { rate: sane(probe.rate), ..probe });
        }
    }

    /// Takes a datagram from the receiver, and returns the packets whose fate it told.
    pub fn receive(&mut self, now: Time, datagram: &[u8]) -> &[PacketReport] {
        let Some(message) = FromReceiver::read(datagram, self.ssrcs) else { return &[] };
        self.last_report = message.clock.map(|clock| (clock, now)).or(self.last_report);
        if let Some(reception) = message.reception {
            self.feedback.on_reception(now, reception);
        }
        if message.wants_key_frame {
            self.encoder.request_key_frame();
        }
        for sequence in message.nacks {
            let rtt = self.feedback.rtt().unwrap_or_default();
            if self.pacer.backlog() < LONGEST_BACKLOG
                && let Some(fragment) = self.packetizer.resend(now, sequence, rtt)
                && self.encoder.try_charge(size_of(&fragment, PacketKind::Retransmission))
            {
                self.pacer.push(now, fragment, PacketKind::Retransmission);
            }
        }
        let known = self.feedback.packets.len();
        let fates = match &self.streams {
            Some(streams) => streams.merge(&message.streams, self.history.first_open()),
            None => self.history.fates(&message.arrivals),
        };
        if let Some((base, fates)) = fates {
            self.history.settle(now, base, &fates, message.clock, &mut self.feedback.packets);
        }
        &self.feedback.packets[known..]
    }

    /// When [`Sender::transmit`] next has work.
    pub fn next_wakeup(&self) -> Time {
        let paced = self.pacer.next_wakeup().map_or(Time::MAX, |due| due.max(self.window_opens()));
        let audio = self.audio.as_ref().map_or(Time::MAX, AudioSource::next_packet);
        paced.min(audio).min(self.encoder.next_capture()).min(self.next_report)
    }

    /// Puts the next datagram that is due in `out`.
    pub fn transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<Transmitted> {
        while self.encoder.next_capture() <= now {
            let longest = if self.is_window_full() { BLOCKED_BACKLOG } else { LONGEST_BACKLOG };
            let audio = self.audio.as_ref().map_or(0.0, |audio| audio.rate().bps());
            let video = Bitrate::from_bps(self.target.bps() - audio);
            if let Some(frame) = self.encoder.capture(video, self.pacer.backlog() > longest) {
                for fragment in self.packetizer.cut(frame) {
                    self.pacer.push(frame.captured, fragment, PacketKind::Media);
                }
            }
        }
        if now >= self.next_report {
            self.report(now, out);
            return Some(Transmitted::Report);
        }
        // Audio waits for neither the pacer nor the window, as in libwebrtc.
        if let Some(audio) = self.audio.as_mut().filter(|audio| now >= audio.next_packet()) {
            let packet = self.history.send(now, audio.size(), None, true);
            let rtp = audio.take(packet.sequence as u16);
            rtp.write(self.ssrcs, out);
            self.count(&packet, Stream::Audio, rtp.sequence);
            return Some(Transmitted::Audio(packet));
        }
        if now < self.window_opens() {
            return None;
        }
        let pacer::Paced { fragment, kind, probe } = self.pacer.poll(now)?;
        let packet = self.history.send(now, size_of(&fragment, kind), probe, false);
        self.last_sent = now;
        let repair_sequence = if kind == PacketKind::Media {
            self.counts.0 = self.counts.0.wrapping_add(1);
            self.counts.1 = self.counts.1.wrapping_add(fragment.length as u32);
            self.count(&packet, Stream::Media, fragment.sequence);
            None
        } else {
            self.repair_sequence = self.repair_sequence.wrapping_add(1);
            self.count(&packet, Stream::Repair, self.repair_sequence);
            Some(self.repair_sequence)
        };
        MediaPacket { transport_sequence: packet.sequence as u16, repair_sequence, fragment }
            .write(self.ssrcs, out);
        Some(Transmitted::Media { packet, fragment, kind })
    }

    fn count(&mut self, packet: &SentPacket, stream: Stream, sequence: u16) {
        self.feedback.sent += packet.size;
        if let Some(streams) = &mut self.streams {
            streams.record(stream, sequence, packet.sequence);
        }
    }

    fn report(&mut self, now: Time, out: &mut Vec<u8>) {
        self.next_report = now + REPORT_INTERVAL;
        let report = FromSender {
            clock: now,
            timestamp: self.packetizer.timestamp(now),
            packets: self.counts.0,
            octets: self.counts.1,
            echo: self.last_report.map(|(clock, came)| Echo::new(clock, now - came)),
        };
        report.write(self.ssrcs, out);
    }

    fn is_window_full(&self) -> bool {
        self.window.is_some_and(|window| self.history.in_flight() >= window)
    }

    fn window_opens(&self) -> Time {
        if self.is_window_full() { self.last_sent + KEEP_ALIVE } else { Time::ZERO }
    }
}
