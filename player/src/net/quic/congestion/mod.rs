//! The sender's congestion control, and its statistics.
//!
//! Reno and Cubic are quinn's, with quinn's pacer. BBR is ours: quinn's never lowers its
//! bandwidth estimate, and quinn's pacer takes no rate from a controller. To pace, the window
//! that quinn is told is zero until the next packet is due.

mod bbr;
mod delivery;
mod pacer;
mod path_model;
mod shared;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bbr::Bbr;
use delivery::Sampler;
use pacer::Pacer;
use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, CubicConfig, NewRenoConfig};
pub use shared::Shared;
use traces::{DataSize, Seed, Time};

use crate::transport::{Cca, TransportStats};

const INITIAL_PACKETS: u64 = 10;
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
    pub shared: Shared,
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
    Bbr(Box<Bbr>, Pacer),
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let window = INITIAL_PACKETS * u64::from(mtu);
        let algorithm = match self.cca {
            Cca::Bbr => {
                let seed = self.seed.nth((now - self.epoch).as_nanos() as u64);
                Algorithm::Bbr(Box::new(Bbr::new(mtu.into(), seed)), Pacer::default())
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
        self.stats.cwnd = DataSize::from_bytes(match &self.algorithm {
            Algorithm::Quinn(controller) => controller.window(),
            Algorithm::Bbr(bbr, _) => bbr.window(),
        });
        self.factory.shared.publish(self.stats);
    }
}

impl Controller for Sender {
    fn on_sent(&mut self, now: Instant, bytes: u64, packet: u64) {
        let time = self.time_of(now);
        let bytes = if bytes > LARGEST_BARE_ACK { bytes } else { 0 };
        match &mut self.algorithm {
            Algorithm::Quinn(controller) => controller.on_sent(now, bytes, packet),
            Algorithm::Bbr(bbr, pacer) => {
                if self.sampler.in_flight() == 0 && self.sampler.is_app_limited() {
                    bbr.on_restart(time);
                }
                // A bare ACK is sent whatever the window, and must not use up the pacer's turn.
                if bytes > 0 {
                    let held_back = std::mem::take(self.held_back.get_mut());
                    pacer.on_sent(time, bytes, bbr.pacing_rate(), self.mtu, held_back);
                }
            }
        }
        self.sampler.on_sent(time, bytes);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        starved: bool,
        rtt: &RttEstimator,
    ) {
        if let Algorithm::Quinn(controller) = &mut self.algorithm {
            controller.on_ack(now, sent, bytes, starved, rtt);
        }
        self.sampler.on_acked(self.time_of(sent), bytes);
        // quinn's estimate is a guess until the first ACK has been through here.
        let (first, sample) = (self.stats.min_rtt.is_zero(), now - sent);
        self.stats.smoothed_rtt = if first { sample } else { rtt.get() };
        self.stats.min_rtt = if first { sample } else { self.stats.min_rtt.min(sample) };
        self.stats.min_rtt = self.stats.min_rtt.max(Duration::from_nanos(1));
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, starved: bool, largest: Option<u64>) {
        let sample = self.sampler.sample(self.time_of(now), in_flight, starved, self.stats.min_rtt);
        match (&mut self.algorithm, &sample) {
            (Algorithm::Quinn(controller), _) => {
                controller.on_end_acks(now, in_flight, starved, largest);
            }
            (Algorithm::Bbr(bbr, _), Some(sample)) => {
                bbr.on_ack(sample);
                if bbr.is_probing_rtt() {
                    self.sampler.mark_app_limited();
                }
            }
            (Algorithm::Bbr(..), None) => {}
        }
        // As in `tcp_info`, a sender that had little to send cannot lower the rate.
        if let Some(sample) = sample
            && let Some(rate) = sample.rate
            && (!sample.app_limited || rate > self.stats.delivery_rate)
        {
            self.stats.delivery_rate = rate;
        }
        self.publish();
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        let time = self.time_of(now);
        self.sampler.on_lost(lost);
        self.stats.retransmissions += lost.div_ceil(self.mtu);
        match &mut self.algorithm {
            Algorithm::Quinn(controller) => {
                controller.on_congestion_event(now, sent, persistent, lost);
            }
            // BBR takes no notice of ECN marks, which come with nothing lost.
            Algorithm::Bbr(..) if lost == 0 => {}
            Algorithm::Bbr(bbr, _) => bbr.on_loss(time, lost, self.sampler.in_flight(), persistent),
        }
        self.publish();
    }

    /// The MTU is fixed.
    fn on_mtu_update(&mut self, _: u16) {}

    fn window(&self) -> u64 {
        let (bbr, pacer) = match &self.algorithm {
            Algorithm::Quinn(controller) => return controller.window(),
            Algorithm::Bbr(bbr, pacer) => (bbr, pacer),
        };
        let shared = &self.factory.shared;
        if pacer.release() > shared.time() {
            shared.set_alarm(pacer.release());
            self.held_back.store(true, Ordering::Relaxed);
            0
        } else if self.sampler.in_flight() + self.mtu <= bbr.window() {
            UNPACED
        } else {
            self.held_back.store(false, Ordering::Relaxed);
            // Our count of the flight may be high, so quinn decides, by its own exact one.
            bbr.window()
        }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        let algorithm = match &self.algorithm {
            Algorithm::Quinn(controller) => Algorithm::Quinn(controller.clone_box()),
            Algorithm::Bbr(bbr, pacer) => Algorithm::Bbr(bbr.clone(), pacer.clone()),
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
