//! One call alone on the link model, stepped by its caller: the environment to train in.

use std::time::Duration;

use base::{Seed, Time};
use emulator::link::{Link, Packet, PathConfig};

use crate::endpoints::{End, Endpoints};
use crate::wire::ip_size;
use crate::{CallLog, CallSettings, Controller, ControllerError, Decision, Direction, Feedback};

/// The same sender, receiver and link as on the virtual engine, without tasks or sockets.
pub struct Simulation {
    endpoints: Endpoints,
    links: Links,
    now: Time,
    /// When the statistics are next told of the link's drops.
    next_count: Time,
}

struct Links {
    media: Link<Datagram>,
    feedback: Link<Datagram>,
}

#[derive(Clone)]
struct Datagram(Vec<u8>);

impl Simulation {
    /// A call that begins at `start` on the link's clock, and so that far into its traces.
    pub fn new(path: &PathConfig, settings: &CallSettings, seed: Seed, start: Time) -> Simulation {
        let (media, feedback) = match settings.direction() {
            Direction::Down => (&path.down, &path.up),
            Direction::Up => (&path.up, &path.down),
        };
        Simulation {
            endpoints: Endpoints::new(settings, seed, media.capacity.as_ref(), start),
            links: Links {
                media: Link::new(media, seed.derive("media")),
                feedback: Link::new(feedback, seed.derive("feedback")),
            },
            now: start,
            next_count: start,
        }
    }

    /// Lets `controller` run the call for `span`.
    pub fn run(
        &mut self,
        controller: &mut dyn Controller,
        span: Duration,
    ) -> Result<(), ControllerError> {
        let end = self.now + span;
        while self.now < end {
            let now = self.now;
            let send = |from, datagram: &[u8]| self.links.send(now, from, datagram);
            let wakeup = self.endpoints.advance(now, controller, send)?;
            self.pass_time(wakeup.min(end));
        }
        Ok(())
    }

    /// Follows `decision` for `span`, and returns what a controller would then be told.
    pub fn step(&mut self, decision: Decision, span: Duration) -> &Feedback {
        let end = self.now + span;
        self.endpoints.apply(self.now, decision);
        while self.now < end {
            let now = self.now;
            let send = |from, datagram: &[u8]| self.links.send(now, from, datagram);
            let wakeup = self.endpoints.transmit(now, |_| {}, send);
            self.pass_time(wakeup.min(end));
        }
        self.endpoints.feedback(self.now)
    }

    pub fn finish(mut self) -> CallLog {
        self.endpoints.link_dropped(self.links.media.stats().dropped().packets);
        self.endpoints.finish(self.now)
    }

    /// Moves on to the next delivery, or to `limit`.
    fn pass_time(&mut self, limit: Time) {
        let Links { media, feedback } = &mut self.links;
        let due = |link: &Link<_>| link.next_wakeup().unwrap_or(Time::MAX);
        self.now = limit.min(due(media)).min(due(feedback)).max(self.now);
        if self.now >= self.next_count {
            self.next_count += Duration::from_secs(1);
            self.endpoints.link_dropped(media.stats().dropped().packets);
        }
        for (link, end) in [(media, End::Receiver), (feedback, End::Sender)] {
            while let Some(delivery) = link.poll(self.now) {
                self.endpoints.deliver(self.now, end, &delivery.packet.0);
            }
        }
    }
}

impl Links {
    fn send(&mut self, now: Time, from: End, datagram: &[u8]) {
        let link = if from == End::Sender { &mut self.media } else { &mut self.feedback };
        link.send(now, Datagram(datagram.to_vec()));
    }
}

/// It has a size but no addresses, since nothing shares or captures this link.
impl Packet for Datagram {
    fn size(&self) -> u32 {
        ip_size(&self.0).bytes() as u32
    }

    fn ports(&self) -> Option<(u16, u16)> {
        None
    }

    fn mark_congestion(&mut self) -> bool {
        false
    }

    fn write_ip(&self, _: &mut Vec<u8>) {}
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::controller::{CONTROLLERS, Context, build};

    /// A lossy call of 10 s in which `inject` may answer each real datagram with a false one.
    fn call_with_injection(
        name: &str,
        mut inject: impl FnMut(&[u8]) -> Option<Vec<u8>>,
    ) -> CallLog {
        let link = [("down", "1Mbit"), ("delay", "10ms"), ("loss", "3%")];
        let settings = CallSettings::default();
        let context = Context { settings: &settings, seed: Seed(1), folder: ".".as_ref() };
        let mut controller = build(CONTROLLERS, name, &context).unwrap();
        let path = PathConfig::from_settings(&link).unwrap();
        let mut call = Simulation::new(&path, &settings, Seed(1), Time::ZERO);
        let end = Time::from_secs(10);
        while call.now < end {
            let (now, mut forged) = (call.now, Vec::new());
            let wakeup = call.endpoints.advance(now, &mut *controller, |from, datagram| {
                call.links.send(now, from, datagram);
                forged.extend(inject(datagram));
            });
            for datagram in &forged {
                call.endpoints.deliver(now, End::Sender, datagram);
                call.endpoints.deliver(now, End::Receiver, datagram);
            }
            call.pass_time(wakeup.unwrap().min(end));
        }
        call.finish()
    }

    #[test]
    fn garbage_datagrams_change_nothing() {
        let mut rng = Seed(2).rng();
        // Half of them open like real packets, so that the parsers go deeper.
        let garbage = |real: &[u8]| {
            let mut bytes: Vec<u8> = (0..rng.random_range(0..200)).map(|_| rng.random()).collect();
            if rng.random() {
                bytes.iter_mut().zip(&real[..4]).for_each(|(byte, real)| *byte = *real);
            }
            Some(bytes)
        };
        assert_eq!(call_with_injection("gcc", garbage), call_with_injection("gcc", |_| None));
    }

    #[test]
    fn damaged_datagrams_neither_panic_nor_hang_either_end() {
        for (entry, seed) in CONTROLLERS.iter().cycle().zip(0..12) {
            let mut rng = Seed(seed).rng();
            let log = call_with_injection(entry.name, |real| {
                let mut bytes = real.to_vec();
                bytes[rng.random_range(..real.len().min(80))] = rng.random();
                bytes.truncate(rng.random_range(..8 * real.len()));
                Some(bytes)
            });
            assert_eq!(log.seconds.len(), 10);
            assert!(log.totals.target_kbps <= 2500.1, "{}: {:?}", entry.name, log.totals);
        }
    }
}
