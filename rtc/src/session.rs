//! Both ends of a call and the meter between them, with no clock and no socket.

use std::time::Duration;

use traces::{Capacity, Seed, Time};

use crate::clock::SkewedClock;
use crate::controller::{Controller, ControllerError, Decision, Feedback, SentPacket};
use crate::meter::Meter;
use crate::receiver::{Received, Receiver};
use crate::sender::{Sender, Transmitted};
use crate::wire::{Sources, ip_size};
use crate::{CallLog, CallSettings, Live};

/// How often a controller with no interval of its own is asked when no feedback comes.
const IDLE_INTERVAL: Duration = Duration::from_millis(25);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Sender,
    Receiver,
}

/// The ends share nothing but datagrams. Only the meter sees both, on the link's clock.
#[derive(Debug, Clone)]
pub struct Session {
    sender: Sender,
    receiver: Receiver,
    receiver_clock: SkewedClock,
    meter: Meter,
    next_decision: Time,
    has_news: bool,
    datagram: Vec<u8>,
}

impl Session {
    /// `capacity` is that of the side of the link that carries the media.
    pub fn new(
        settings: &CallSettings,
        seed: Seed,
        capacity: Option<&Capacity>,
        now: Time,
    ) -> Session {
        let sources = Sources::new(seed.derive("sources"));
        let receiver_clock = SkewedClock::new(settings, seed.derive("clock"));
        Session {
            sender: Sender::new(settings, sources, seed.derive("sender"), now),
            receiver: Receiver::new(settings, sources, receiver_clock.read(now)),
            receiver_clock,
            meter: Meter::new(settings, capacity.cloned(), now),
            next_decision: now,
            has_news: false,
            datagram: Vec::new(),
        }
    }

    /// Hands `end` a datagram that has crossed the link.
    pub fn deliver(&mut self, now: Time, end: End, datagram: &[u8]) {
        self.meter.advance(now);
        match end {
            End::Sender => {
                let reports = self.sender.receive(now, datagram);
                self.has_news |= !reports.is_empty();
                for rtt in reports.iter().filter_map(|report| report.rtt) {
                    self.meter.round_trip(rtt);
                }
            }
            End::Receiver => {
                let local = self.receiver_clock.read(now);
                let received = self.receiver.receive(local, datagram, |frame| {
                    let delay = self.sender.age(now, frame.timestamp) + frame.hold;
                    self.meter.shown(now + frame.hold, delay);
                });
                match received {
                    Some(Received::Media(it)) => self.meter.arrived(now, it, ip_size(datagram)),
                    Some(Received::Report) => self.meter.report_arrived(),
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
        send: impl FnMut(End, &[u8]),
    ) -> Result<Time, ControllerError> {
        if now >= self.next_decision || self.has_news && controller.interval().is_none() {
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
        self.has_news = false;
        self.sender.feedback(now)
    }

    pub fn apply(&mut self, now: Time, decision: Decision) {
        self.sender.apply(now, decision);
        self.meter.advance(now);
        self.meter.target(now, self.sender.target());
    }

    /// Calls `send` with each datagram that is due and the end it leaves. Returns when more are.
    pub fn transmit(
        &mut self,
        now: Time,
        mut on_sent: impl FnMut(&SentPacket),
        mut send: impl FnMut(End, &[u8]),
    ) -> Time {
        self.meter.advance(now);
        while let Some(transmitted) = self.sender.transmit(now, &mut self.datagram) {
            match transmitted {
                Transmitted::Media { packet, fragment, purpose } => {
                    self.meter.sent(&packet, &fragment, purpose);
                    on_sent(&packet);
                }
                Transmitted::Report => self.meter.report_sent(),
            }
            send(End::Sender, &self.datagram);
        }
        while self.receiver.transmit(self.receiver_clock.read(now), &mut self.datagram) {
            send(End::Receiver, &self.datagram);
        }
        self.sender.next_wakeup().min(self.receiver_clock.when(self.receiver.next_wakeup()))
    }

    /// Tells the meter that the link has dropped `total` of the sender's packets so far.
    pub fn link_dropped(&mut self, total: u64) {
        self.meter.link_dropped(total);
    }

    pub fn live(&mut self, now: Time) -> Live {
        self.meter.live(now)
    }

    pub fn finish(self, now: Time) -> CallLog {
        self.meter.finish(now)
    }
}
