//! Congestion control as quinn wants it, and the sender's statistics.
//!
//! Reno and Cubic are quinn's, with quinn's pacer. BBR and Prague are ours: quinn's BBR never
//! lowers its bandwidth estimate, and quinn's pacer takes no rate from a controller. To pace, the
//! window that quinn is told is zero until the next packet is due.

use std::any::Any;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use base::{DataSize, Seed, Time};
use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, CubicConfig, NewRenoConfig};

use super::l4s::Marks;
use crate::congestion::{Acked, Bbr, INITIAL_PACKETS, Prague, Sampler};
use crate::task::lock;
use crate::{Cca, TransportStats};

/// A window this large turns quinn's own pacer off.
const UNPACED: u64 = 1 << 40;
/// quinn reports packets that only acknowledge like any other, but they are not in flight.
const LARGEST_BARE_ACK: u64 = 80;

/// Builds the controller of each of an endpoint's connections.
pub struct Factory {
    pub cca: Cca,
    pub seed: Seed,
    /// The instant that stands for time zero.
    pub epoch: Instant,
    pub handle: SenderHandle,
    pub marks: Marks,
}

struct Sender {
    factory: Arc<Factory>,
    mtu: u64,
    algorithm: Algorithm,
    sampler: Sampler,
    stats: TransportStats,
    /// Whether the pacer is what keeps the next packet waiting.
    held_back: AtomicBool,
}

enum Algorithm {
    Quinn(Box<dyn Controller>),
    Bbr(Box<Bbr>),
    /// With what the ACK that is being read has acknowledged so far.
    Prague(Box<Prague>, Acked),
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let window = INITIAL_PACKETS * u64::from(mtu);
        let algorithm = match self.cca {
            Cca::Bbr => {
                let seed = self.seed.nth((now - self.epoch).as_nanos() as u64);
                Algorithm::Bbr(Box::new(Bbr::new(mtu.into(), seed)))
            }
            _ if self.cca.is_prague() => {
                Algorithm::Prague(Box::new(Prague::new(mtu.into())), Acked::default())
            }
            Cca::Reno => {
                let mut config = NewRenoConfig::default();
                config.initial_window(window);
                Algorithm::Quinn(Arc::new(config).build(now, mtu))
            }
            _ => {
                let mut config = CubicConfig::default();
                config.initial_window(window);
                Algorithm::Quinn(Arc::new(config).build(now, mtu))
            }
        };
        let (sampler, stats, held_back) = Default::default();
        Box::new(Sender { factory: self, mtu: mtu.into(), algorithm, sampler, stats, held_back })
    }
}

impl Sender {
    fn time_of(&self, instant: Instant) -> Time {
        Time::ZERO + (instant - self.factory.epoch)
    }

    fn publish(&mut self) {
        self.stats.in_flight = DataSize::from_bytes(self.sampler.in_flight());
        self.stats.delivery_rate = self.sampler.delivery_rate();
        self.stats.cwnd = DataSize::from_bytes(match &self.algorithm {
            Algorithm::Quinn(controller) => controller.window(),
            Algorithm::Bbr(bbr) => bbr.window(),
            Algorithm::Prague(prague, _) => prague.window(),
        });
        self.factory.handle.publish(self.stats);
    }
}

impl Controller for Sender {
    fn on_sent(&mut self, now: Instant, bytes: u64, packet: u64) {
        let time = self.time_of(now);
        let bytes = if bytes > LARGEST_BARE_ACK { bytes } else { 0 };
        match &mut self.algorithm {
            Algorithm::Quinn(controller) => controller.on_sent(now, bytes, packet),
            Algorithm::Bbr(bbr) => {
                let held_back = bytes > 0 && std::mem::take(self.held_back.get_mut());
                bbr.on_sent(time, bytes, held_back, &self.sampler);
            }
            Algorithm::Prague(prague, _) => {
                let held_back = bytes > 0 && std::mem::take(self.held_back.get_mut());
                prague.on_sent(time, bytes, held_back, self.stats.smoothed_rtt);
            }
        }
        self.sampler.on_sent(time, bytes);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        let sent_at = self.time_of(sent);
        match &mut self.algorithm {
            Algorithm::Quinn(controller) => controller.on_ack(now, sent, bytes, app_limited, rtt),
            Algorithm::Bbr(_) => {}
            Algorithm::Prague(_, acked) => {
                acked.packets += 1;
                acked.bytes += bytes;
                acked.sent = acked.sent.max(sent_at);
            }
        }
        self.sampler.on_acked(sent_at, bytes);
        // quinn's estimate is a guess until the first ACK has been through here.
        let (first, sample) = (self.stats.min_rtt.is_zero(), now - sent);
        self.stats.smoothed_rtt = if first { sample } else { rtt.get() };
        self.stats.min_rtt = if first { sample } else { self.stats.min_rtt.min(sample) };
        self.stats.min_rtt = self.stats.min_rtt.max(Duration::from_nanos(1));
    }

    fn on_end_acks(
        &mut self,
        now: Instant,
        in_flight: u64,
        app_limited: bool,
        largest: Option<u64>,
    ) {
        let time = self.time_of(now);
        let sample = self.sampler.sample(time, in_flight, app_limited, self.stats.min_rtt);
        match (&mut self.algorithm, &sample) {
            (Algorithm::Quinn(controller), _) => {
                controller.on_end_acks(now, in_flight, app_limited, largest);
            }
            (Algorithm::Bbr(bbr), Some(sample)) => bbr.on_ack(sample, &mut self.sampler),
            (Algorithm::Bbr(_), None) => {}
            (Algorithm::Prague(prague, acked), _) => {
                let acked = Acked { marks: self.factory.marks.take(), ..std::mem::take(acked) };
                prague.on_ack(time, acked, self.stats.smoothed_rtt, app_limited);
            }
        }
        self.publish();
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        let (time, sent_at) = (self.time_of(now), self.time_of(sent));
        self.sampler.on_lost(lost);
        self.stats.retransmissions += lost.div_ceil(self.mtu);
        match &mut self.algorithm {
            Algorithm::Quinn(controller) => {
                controller.on_congestion_event(now, sent, persistent, lost);
            }
            // ECN marks come with nothing lost. BBR ignores them, and Prague has counted them.
            _ if lost == 0 => {}
            Algorithm::Prague(prague, _) => prague.on_loss(time, sent_at, persistent),
            Algorithm::Bbr(bbr) => bbr.on_loss(time, lost, self.sampler.in_flight(), persistent),
        }
        self.publish();
    }

    /// The MTU is fixed.
    fn on_mtu_update(&mut self, _: u16) {}

    fn window(&self) -> u64 {
        let (window, next_send_time) = match &self.algorithm {
            Algorithm::Quinn(controller) => return controller.window(),
            Algorithm::Bbr(bbr) => (bbr.window(), bbr.next_send_time()),
            Algorithm::Prague(prague, _) => (prague.window(), prague.next_send_time()),
        };
        let handle = &self.factory.handle;
        if next_send_time > handle.time() {
            handle.set_alarm(next_send_time);
            self.held_back.store(true, Ordering::Relaxed);
            0
        } else if self.sampler.in_flight() + self.mtu <= window {
            UNPACED
        } else {
            self.held_back.store(false, Ordering::Relaxed);
            // Our count of the flight may be high, so quinn decides, by its own exact one.
            window
        }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        let algorithm = match &self.algorithm {
            Algorithm::Quinn(controller) => Algorithm::Quinn(controller.clone_box()),
            Algorithm::Bbr(bbr) => Algorithm::Bbr(bbr.clone()),
            Algorithm::Prague(prague, acked) => Algorithm::Prague(prague.clone(), *acked),
        };
        let (factory, sampler) = (self.factory.clone(), self.sampler.clone());
        Box::new(Sender { factory, algorithm, sampler, held_back: false.into(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        INITIAL_PACKETS * self.mtu
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

/// What an endpoint and its controllers tell each other, since quinn has no way to. Clones share it.
#[derive(Clone, Default)]
pub struct SenderHandle(Arc<State>);

#[derive(Default)]
struct State {
    nanos: AtomicU64,
    /// In nanoseconds; zero for none.
    alarm: AtomicU64,
    stats: Mutex<Option<TransportStats>>,
}

impl SenderHandle {
    /// The time at which the endpoint is trying to send.
    fn time(&self) -> Time {
        Time::from_nanos(self.0.nanos.load(Ordering::Relaxed))
    }

    pub fn set_time(&self, now: Time) {
        self.0.nanos.store(now.as_nanos(), Ordering::Relaxed);
    }

    /// Asks the endpoint to try again at `time`, unless another connection has asked for sooner.
    fn set_alarm(&self, time: Time) {
        let earliest = self.take_alarm().min(time);
        self.0.alarm.store(earliest.as_nanos(), Ordering::Relaxed);
    }

    /// `Time::MAX` if none was set.
    pub fn take_alarm(&self) -> Time {
        let nanos = self.0.alarm.load(Ordering::Relaxed);
        self.0.alarm.store(0, Ordering::Relaxed);
        if nanos == 0 { Time::MAX } else { Time::from_nanos(nanos) }
    }

    /// The state of the sender that last heard from its peer.
    pub fn stats(&self) -> Option<TransportStats> {
        *lock(&self.0.stats)
    }

    fn publish(&self, stats: TransportStats) {
        *lock(&self.0.stats) = Some(stats);
    }
}
