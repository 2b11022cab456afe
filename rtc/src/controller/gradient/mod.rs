//! A small delay-gradient controller, after Carlucci, De Cicco, Holmer and Mascolo, "Analysis and
//! design of the Google congestion control for web real-time communication" (MMSys 2016).
//!
//! A [filter] estimates how fast the queue grows, a [detector] judges that, and
//! the rate rises, holds or falls to match. Unlike the paper's, it starts fast, speeds up while it
//! meets no queue, falls further the longer the queue is, and has a window for outages.

mod delivery;
mod detector;
mod filter;

use std::time::Duration;

use traces::{Bitrate, Spec, Time};

use self::delivery::Delivery;
use self::detector::{Detector, Usage};
use self::filter::ArrivalFilter;
use super::{Context, Controller, ControllerError, Decision, Entry, Feedback};
use crate::RateLimits;

pub const ENTRY: Entry = Entry {
    name: "gradient",
    about: "a small delay-gradient controller after Carlucci et al. (decrease=0.93)",
    build,
};

/// Mbit/s gained each second at 1 Mbit/s: right after a decrease, and at most. In between it
/// doubles every `DOUBLING_SECS`.
const SLOWEST_GROWTH: f64 = 0.02;
const FASTEST_GROWTH: f64 = 0.6;
const DOUBLING_SECS: f64 = 1.5;
/// The target stays within this many times what arrives.
const HEADROOM: f64 = 1.5;
/// A decrease is deep enough to drain the queue in this long, within a limit.
const DRAIN_SECS: f64 = 1.0;
const DEEPEST_DECREASE: f64 = 0.7;
/// Above this share of loss the rate falls, whatever the delay does.
const HEAVY_LOSS: f64 = 0.1;
/// The window is the target over the round trip and this much more.
const WINDOW_SLACK: Duration = Duration::from_millis(300);

struct Gradient {
    limits: RateLimits,
    decrease: f64,
    filter: ArrivalFilter,
    detector: Detector,
    delivery: Delivery,
    usage: Usage,
    rate: Bitrate,
    growth: f64,
    least_rtt: Duration,
    last_decrease: Time,
    last_update: Option<Time>,
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let limits = context.settings.limits();
    Ok(Box::new(Gradient {
        limits,
        decrease: spec.take_in("decrease", 0.1..=0.99)?.unwrap_or(0.93),
        filter: ArrivalFilter::new(),
        detector: Detector::new(),
        delivery: Delivery::default(),
        usage: Usage::Normal,
        rate: limits.start,
        growth: FASTEST_GROWTH,
        least_rtt: Duration::MAX,
        last_decrease: Time::ZERO,
        last_update: None,
    }))
}

impl Controller for Gradient {
    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        for packet in &feedback.packets {
            self.delivery.record(packet);
            if let Some(received) = packet.received
                && let Some((gradient, span)) = self.filter.update(packet.sent.time, received)
            {
                self.usage = self.detector.update(gradient, span);
            }
        }
        if !feedback.packets.is_empty() {
            self.steer(feedback);
        }
        let window = feedback.rtt.map(|rtt| self.rate.over(rtt + WINDOW_SLACK));
        Ok(Decision { window, ..Decision::rate(self.rate) })
    }
}

impl Gradient {
    fn steer(&mut self, feedback: &Feedback) {
        let since = self.last_update.replace(feedback.now).unwrap_or(feedback.now);
        let elapsed = (feedback.now - since).as_secs_f64().min(0.5);
        let arriving = self.delivery.rate().unwrap_or(self.rate);
        // Packets sent before the last decrease cannot show whether it was enough.
        let is_fresh = feedback.packets.iter().any(|it| it.sent.time > self.last_decrease);
        let loss = self.delivery.loss();
        self.least_rtt = feedback.rtt.map_or(self.least_rtt, |rtt| rtt.min(self.least_rtt));
        let queue = feedback.rtt.unwrap_or_default().saturating_sub(self.least_rtt);
        if self.usage == Usage::Over {
            // A full queue has no gradient, so the fall must be deep enough to drain this one.
            let draining = (1.0 - queue.as_secs_f64() / DRAIN_SECS).max(DEEPEST_DECREASE);
            self.lower(feedback.now, arriving * self.decrease.min(draining));
        } else if loss > HEAVY_LOSS && is_fresh && feedback.loss > 0.0 {
            self.lower(feedback.now, self.rate * (1.0 - loss / 2.0));
        } else if self.usage == Usage::Normal && loss <= HEAVY_LOSS {
            self.growth = (self.growth * (elapsed / DOUBLING_SECS).exp2()).min(FASTEST_GROWTH);
            // Growing with the root of the rate lets a slower call catch up with a faster one.
            let raised =
                self.rate + Bitrate::from_mbps(self.rate.mbps().sqrt() * self.growth * elapsed);
            self.rate = raised.min(arriving * HEADROOM).max(self.rate);
        }
        self.rate = self.limits.clamp(self.rate);
    }

    fn lower(&mut self, now: Time, rate: Bitrate) {
        self.rate = self.rate.min(rate);
        self.growth = SLOWEST_GROWTH;
        self.last_decrease = now;
    }
}
