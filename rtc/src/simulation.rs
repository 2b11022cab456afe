//! One call alone on the virtual network, stepped by its caller: the environment to train in.

use std::task::{Context, Waker};
use std::time::Duration;

use base::{Seed, Time};
use emulator::link::{self, Monitor, PathConfig};
use emulator::network::{EndsId, LinkId, Topology};
use emulator::virtual_net::Stepper;

use crate::driver::{LARGEST_DATAGRAM, Ports};
use crate::endpoints::Endpoints;
use crate::{CallLog, CallSettings, Controller, ControllerError, Decision, Direction, Feedback};

const SOCKETS_WORK: &str = "a virtual socket fails only on a taken port or an oversized datagram";

/// A call on the `virtual` engine, whose clock moves only when it is told to.
pub struct Simulation {
    endpoints: Endpoints,
    network: Stepper,
    ports: Ports,
    buffer: Vec<u8>,
    monitor: Monitor,
    media: link::Direction,
    now: Time,
    /// When the statistics are next told of the link's drops.
    next_count: Time,
}

impl Simulation {
    /// A call that begins at `start` on the link's clock, and so that far into its traces.
    pub fn new(path: &PathConfig, settings: &CallSettings, seed: Seed, start: Time) -> Simulation {
        let (media, sides) = match settings.direction() {
            Direction::Down => (link::Direction::Down, ["media", "feedback"]),
            Direction::Up => (link::Direction::Up, ["feedback", "media"]),
        };
        let mut topology = Topology::single(path, seed);
        topology.seed_directions(LinkId::FIRST, sides.map(|side| seed.derive(side)));
        let network = Stepper::new(&topology, start);
        let ends = network.running().ends(EndsId::FIRST);
        Simulation {
            endpoints: Endpoints::new(settings, seed, path.link(media).capacity.as_ref(), start),
            ports: Ports::open(ends, 0, settings.direction()).expect(SOCKETS_WORK),
            buffer: vec![0; LARGEST_DATAGRAM],
            monitor: network.running().monitor(LinkId::FIRST),
            network,
            media,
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
            let send =
                |from, bytes: &[u8], ecn| self.ports.send(from, bytes, ecn).expect(SOCKETS_WORK);
            let wakeup = self.endpoints.advance(self.now, controller, send)?;
            self.pass_time(wakeup.min(end));
        }
        Ok(())
    }

    /// Follows `decision` for `span`, and returns what a controller would then be told.
    pub fn step(&mut self, decision: Decision, span: Duration) -> &Feedback {
        let end = self.now + span;
        self.endpoints.apply(self.now, decision);
        while self.now < end {
            let send =
                |from, bytes: &[u8], ecn| self.ports.send(from, bytes, ecn).expect(SOCKETS_WORK);
            let wakeup = self.endpoints.transmit(self.now, |_| {}, send);
            self.pass_time(wakeup.min(end));
        }
        self.endpoints.feedback(self.now)
    }

    pub fn finish(mut self) -> CallLog {
        self.count_drops();
        self.endpoints.finish(self.now)
    }

    /// Moves on to the next delivery, or to `limit`.
    fn pass_time(&mut self, limit: Time) {
        let has_delivered = self.network.advance(limit);
        self.now = self.network.now();
        if self.now >= self.next_count {
            self.next_count += Duration::from_secs(1);
            self.count_drops();
        }
        if has_delivered {
            let cx = &mut Context::from_waker(Waker::noop());
            let mut deliver =
                |end, bytes: &[u8], ecn| self.endpoints.deliver(self.now, end, bytes, ecn);
            while !self.ports.receive(cx, &mut self.buffer, &mut deliver).expect(SOCKETS_WORK) {}
        }
    }

    fn count_drops(&mut self) {
        self.endpoints.link_dropped(self.monitor.read(self.media, |link| link.dropped().packets));
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::controller::{Context, registry};
    use crate::endpoints::End;

    /// A lossy call of 10 s in which `inject` may answer each real datagram with a false one.
    fn call_with_injection(
        name: &str,
        settings: &[(&str, &str)],
        mut inject: impl FnMut(&[u8]) -> Option<Vec<u8>>,
    ) -> CallLog {
        let link = [("down", "1Mbit"), ("delay", "10ms"), ("loss", "3%")];
        let settings = CallSettings::of(settings);
        let context = Context { settings: &settings, seed: Seed(1), folder: ".".as_ref() };
        let mut controller = context.build(&registry(), name).unwrap();
        let path = PathConfig::from_settings(&link).unwrap();
        let mut call = Simulation::new(&path, &settings, Seed(1), Time::ZERO);
        let end = Time::from_secs(10);
        while call.now < end {
            let (now, mut forged) = (call.now, Vec::new());
            let wakeup = call.endpoints.advance(now, &mut *controller, |from, datagram, ecn| {
                call.ports.send(from, datagram, ecn).unwrap();
                forged.extend(inject(datagram));
            });
            for datagram in &forged {
                call.endpoints.deliver(now, End::Sender, datagram, 0);
                call.endpoints.deliver(now, End::Receiver, datagram, 3);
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
        assert_eq!(
            call_with_injection("gcc", &[], garbage),
            call_with_injection("gcc", &[], |_| None)
        );
    }

    #[test]
    fn damaged_datagrams_neither_panic_nor_hang_either_end() {
        for (entry, seed) in registry().entries().iter().cycle().zip(0..14) {
            let settings: &[_] =
                if seed % 2 == 0 { &[] } else { &[("ecn", "true"), ("audio", "true")] };
            let mut rng = Seed(seed).rng();
            let log = call_with_injection(entry.name, settings, |real| {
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
