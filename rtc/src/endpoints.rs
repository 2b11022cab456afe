//! Both ends of a call and their statistics, with no clock and no socket.

use std::time::Duration;

use base::{Seed, Time};
use rand::RngExt;
use traces::Capacity;

use crate::controller::{Controller, ControllerError, Decision, Feedback, SentPacket};
use crate::receiver::{Received, Receiver};
use crate::sender::{Sender, Transmitted};
use crate::stats::StatsCollector;
use crate::wire::{CONGESTION_EXPERIENCED, NOT_ECT, Ssrcs, ip_size};
use crate::{CallLog, CallSettings, Live};

/// How often a controller with no interval of its own is asked when no feedback comes.
const IDLE_INTERVAL: Duration = Duration::from_millis(25);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Sender,
    Receiver,
}

/// The ends share nothing but datagrams. Only the statistics see both, on the link's clock.
#[derive(Debug, Clone)]
pub struct Endpoints {
    sender: Sender,
    receiver: Receiver,
    receiver_clock: SkewedClock,
    stats: StatsCollector,
    next_decision: Time,
    has_feedback: bool,
    datagram: Vec<u8>,
}

impl Endpoints {
    /// `capacity` is that of the side of the link that carries the media.
    pub fn new(
        settings: &CallSettings,
        seed: Seed,
        capacity: Option<&Capacity>,
        now: Time,
    ) -> Endpoints {
        let ssrcs = Ssrcs::new(seed.derive("sources"));
        let receiver_clock = SkewedClock::new(settings, seed.derive("clock"));
        Endpoints {
            sender: Sender::new(settings, ssrcs, seed.derive("sender"), now),
            receiver: Receiver::new(settings, ssrcs, receiver_clock.read(now)),
            receiver_clock,
            stats: StatsCollector::new(settings, capacity.cloned(), now),
            next_decision: now,
            has_feedback: false,
            datagram: Vec::new(),
        }
    }

    /// Hands `end` a datagram that has crossed the link, with its ECN field.
    pub fn deliver(&mut self, now: Time, end: End, datagram: &[u8], ecn: u8) {
        self.stats.advance(now);
        match end {
            End::Sender => {
                let reports = self.sender.receive(now, datagram);
                self.has_feedback |= !reports.is_empty();
                for rtt in reports.iter().filter_map(|report| report.rtt) {
                    self.stats.round_trip(rtt);
                }
            }
            End::Receiver => {
                let local = self.receiver_clock.read(now);
                let received = self.receiver.receive(local, datagram, ecn, |frame| {
                    let delay = self.sender.age(now, frame.timestamp) + frame.hold;
                    self.stats.shown(now + frame.hold, delay);
                });
                match received {
                    Some(Received::Media(it)) => self.stats.arrived(
                        now,
                        it,
                        ip_size(datagram),
                        ecn == CONGESTION_EXPERIENCED,
                    ),
                    Some(Received::Report) => self.stats.report_arrived(),
                    None => {}
                }
            }
        }
    }

    /// Asks the controller if that is due, and sends what is due. Returns when to call again.
    pub fn advance(
        &mut self,
        now: Time,
        controller: &mut dyn Controller,
        send: impl FnMut(End, &[u8], u8),
    ) -> Result<Time, ControllerError> {
        if now >= self.next_decision || self.has_feedback && controller.interval().is_none() {
            let decision = controller.decide(self.feedback(now))?;
            self.apply(now, decision);
            self.next_decision = match controller.interval().map(|it| it.max(SHORTEST_INTERVAL)) {
                Some(interval) if self.next_decision + interval > now => {
                    self.next_decision + interval
                }
                interval => now + interval.unwrap_or(IDLE_INTERVAL),
            };
        }
        let wakeup = self.transmit(now, |packet| controller.on_sent(packet), send);
        Ok(wakeup.min(self.next_decision))
    }

    /// What the sender has learned since this was last called.
    pub fn feedback(&mut self, now: Time) -> &Feedback {
        self.has_feedback = false;
        self.sender.feedback(now)
    }

    pub fn apply(&mut self, now: Time, decision: Decision) {
        if let Some(interval) = decision.feedback_interval {
            self.receiver.request_feedback_every(interval);
        }
        self.sender.apply(now, decision);
        self.stats.advance(now);
        self.stats.target(now, self.sender.target());
    }

    /// Calls `send` with each datagram that is due, the end it leaves and its ECN field. Returns
    /// when more are.
    pub fn transmit(
        &mut self,
        now: Time,
        mut on_sent: impl FnMut(&SentPacket),
        mut send: impl FnMut(End, &[u8], u8),
    ) -> Time {
        self.stats.advance(now);
        while let Some(transmitted) = self.sender.transmit(now, &mut self.datagram) {
            let ecn = match transmitted {
                Transmitted::Media { packet, fragment, kind } => {
                    self.stats.sent_video(&packet, &fragment, kind);
                    on_sent(&packet);
                    self.sender.codepoint()
                }
                Transmitted::Audio(packet) => {
                    self.stats.sent(&packet);
                    on_sent(&packet);
                    self.sender.codepoint()
                }
                // RFC 6679 keeps RTCP out of ECN.
                Transmitted::Report => {
                    self.stats.report_sent();
                    NOT_ECT
                }
            };
            send(End::Sender, &self.datagram, ecn);
        }
        while self.receiver.transmit(self.receiver_clock.read(now), &mut self.datagram) {
            send(End::Receiver, &self.datagram, NOT_ECT);
        }
        self.sender.next_wakeup().min(self.receiver_clock.when(self.receiver.next_wakeup()))
    }

    /// Notes that the link has dropped `total` of the sender's packets so far.
    pub fn link_dropped(&mut self, total: u64) {
        self.stats.link_dropped(total);
    }

    pub fn live(&mut self, now: Time) -> Live {
        self.stats.live(now)
    }

    pub fn finish(self, now: Time) -> CallLog {
        self.stats.finish(now)
    }
}

/// Longer than the 12 days after which the arrival times in feedback wrap.
const LARGEST_OFFSET: Duration = Duration::from_secs(30 * 86_400);

/// The receiver's clock, which never agrees with the sender's.
#[derive(Debug, Clone, Copy)]
struct SkewedClock {
    offset: Duration,
    /// Seconds gained each second.
    drift: f64,
}

impl SkewedClock {
    fn new(settings: &CallSettings, seed: Seed) -> SkewedClock {
        let drawn = || seed.rng().random_range(Duration::ZERO..LARGEST_OFFSET);
        let offset = settings.clock_offset.unwrap_or_else(drawn);
        SkewedClock { offset, drift: settings.clock_drift_ppm * 1e-6 }
    }

    fn read(&self, now: Time) -> Time {
        let gained = (now.as_nanos() as f64 * self.drift) as i64;
        Time::from_nanos(now.as_nanos().saturating_add_signed(gained)) + self.offset
    }

    /// The true time at which it shows `reading`, or just after.
    fn when(&self, reading: Time) -> Time {
        let unshifted = reading - self.offset;
        if self.drift == 0.0 {
            return unshifted;
        }
        let nanos = unshifted.as_nanos() as f64 / (1.0 + self.drift);
        Time::from_nanos(nanos as u64) + Duration::from_micros(1)
    }
}
