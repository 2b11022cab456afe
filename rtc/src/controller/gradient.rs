//! A small delay-gradient controller, after Carlucci, De Cicco, Holmer and Mascolo, "Analysis and
//! design of the Google congestion control for web real-time communication" (MMSys 2016).
//!
//! A filter estimates how fast the queue grows, a detector judges that, and
//! the rate rises, holds or falls to match. Unlike the paper's, it starts fast, speeds up while it
//! meets no queue, falls further the longer the queue is, and has a window for outages.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Spec, Time};

use super::{Context, Controller, ControllerError, Decision, Feedback, PacketReport};
use crate::RateLimits;

pub const ABOUT: &str = "a small delay-gradient controller after Carlucci et al. (decrease=0.93)";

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
    detector: OveruseDetector,
    delivery: Delivery,
    usage: Usage,
    rate: Bitrate,
    growth: f64,
    least_rtt: Duration,
    last_decrease: Time,
    last_update: Option<Time>,
}

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let limits = context.settings.limits();
    Ok(Box::new(Gradient {
        limits,
        decrease: spec.take_in("decrease", 0.1..=0.99)?.unwrap_or(0.93),
        filter: ArrivalFilter::new(),
        detector: OveruseDetector::new(),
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
            self.update_rate(feedback);
        }
        let window = feedback.rtt.map(|rtt| self.rate.over(rtt + WINDOW_SLACK));
        Ok(Decision { window, ..Decision::rate(self.rate) })
    }
}

impl Gradient {
    fn update_rate(&mut self, feedback: &Feedback) {
        let since = self.last_update.replace(feedback.now).unwrap_or(feedback.now);
        let elapsed = (feedback.now - since).as_secs_f64().min(0.5);
        let arriving = self.delivery.rate().unwrap_or(self.rate);
        // Packets sent before the last decrease cannot show whether it was enough.
        let is_fresh = feedback.packets.iter().any(|it| it.sent.time > self.last_decrease);
        let loss = self.delivery.loss();
        self.least_rtt = feedback.rtt.map_or(self.least_rtt, |rtt| rtt.min(self.least_rtt));
        let queue = feedback.rtt.unwrap_or_default().saturating_sub(self.least_rtt);
        if self.usage == Usage::Over || is_fresh && feedback.ecn_marked > 0.0 {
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

/// Packets sent within this span count as one, which hides the pacer's and the link's bursts.
const GROUP_SPAN: Duration = Duration::from_millis(20);
/// The variance that the true gradient gains from one group to the next, in ms².
const PROCESS_NOISE: f64 = 0.04;
/// The weight of each sample in the variance of the measurements.
const NOISE_SMOOTHING: f64 = 0.02;
const LEAST_NOISE: f64 = 1.0;

/// The arrival filter: a Kalman estimate of how fast the queue grows.
struct ArrivalFilter {
    /// When the open group's first packet left.
    opened: Time,
    /// The departure and arrival of the last packet of the open group, and of the one before.
    open: Option<(Time, Time)>,
    closed: Option<(Time, Time)>,
    /// Milliseconds of queue gained from one group to the next.
    gradient: f64,
    error: f64,
    noise: f64,
}

impl ArrivalFilter {
    fn new() -> ArrivalFilter {
        let (open, closed) = (None, None);
        ArrivalFilter { opened: Time::ZERO, open, closed, gradient: 0.0, error: 0.1, noise: 10.0 }
    }

    /// Takes a packet. If it opens a group, returns the new estimate and the time it covers.
    fn update(&mut self, sent: Time, received: Time) -> Option<(f64, Duration)> {
        if self.open.is_some_and(|last| sent < last.0 || received < last.1) {
            return None;
        }
        let group = self.open.replace((sent, received));
        if group.is_some() && sent - self.opened < GROUP_SPAN {
            return None;
        }
        self.opened = sent;
        let (group, before) = group.zip(std::mem::replace(&mut self.closed, group))?;
        // Each difference is within one clock, so an offset between the two cancels.
        let (departures, arrivals) = (group.0 - before.0, group.1 - before.1);
        self.correct((arrivals.as_secs_f64() - departures.as_secs_f64()) * 1e3);
        Some((self.gradient, departures))
    }

    fn correct(&mut self, measured: f64) {
        let residual = measured - self.gradient;
        // An outlier is more likely a real change than more noise.
        let ordinary = residual.abs().min(3.0 * self.noise.sqrt());
        self.noise += NOISE_SMOOTHING * (ordinary * ordinary - self.noise);
        self.noise = self.noise.max(LEAST_NOISE);
        let uncertainty = self.error + PROCESS_NOISE;
        let gain = uncertainty / (uncertainty + self.noise);
        self.gradient += gain * residual;
        self.error = (1.0 - gain) * uncertainty;
    }
}

/// How fast the threshold follows a gradient above it and one below it, per second. Rising with
/// the gradient is what keeps a loss-based flow from starving the call.
const RISE: f64 = 2.0;
const FALL: f64 = 0.5;
/// In milliseconds a group.
const LEAST_THRESHOLD: f64 = 0.9;
const GREATEST_THRESHOLD: f64 = 10.0;
/// How long the gradient must stay above the threshold.
const PERSISTENCE: Duration = Duration::from_millis(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Usage {
    /// A queue is growing.
    Over,
    Normal,
    /// A queue is draining.
    Under,
}

/// The overuse detector: the gradient against a threshold that adapts to it.
struct OveruseDetector {
    threshold: f64,
    above_for: Duration,
}

impl OveruseDetector {
    fn new() -> OveruseDetector {
        OveruseDetector { threshold: LEAST_THRESHOLD, above_for: Duration::ZERO }
    }

    /// Judges an estimate that covers `span`.
    fn update(&mut self, gradient: f64, span: Duration) -> Usage {
        self.above_for =
            if gradient > self.threshold { self.above_for + span } else { Duration::ZERO };
        let usage = if self.above_for >= PERSISTENCE {
            Usage::Over
        } else if gradient < -self.threshold {
            Usage::Under
        } else {
            Usage::Normal
        };
        let excess = gradient.abs() - self.threshold;
        let speed = if excess > 0.0 { RISE } else { FALL };
        self.threshold += (speed * span.as_secs_f64()).min(1.0) * excess;
        self.threshold = self.threshold.clamp(LEAST_THRESHOLD, GREATEST_THRESHOLD);
        usage
    }
}

const RATE_WINDOW: Duration = Duration::from_millis(300);
/// Fewer packets than this say little about a rate.
const FEWEST_ARRIVALS: usize = 5;
/// The weight of each packet in the loss.
const LOSS_SMOOTHING: f64 = 0.02;

/// The rate and the loss among the packets reported lately.
#[derive(Default)]
struct Delivery {
    /// By the receiver's clock, with the bytes that had come by then.
    arrivals: VecDeque<(Time, DataSize)>,
    loss: f64,
}

impl Delivery {
    fn record(&mut self, packet: &PacketReport) {
        self.loss += LOSS_SMOOTHING * (f64::from(packet.received.is_none()) - self.loss);
        let Some(received) = packet.received else { return };
        let (latest, total) = self.arrivals.back().copied().unwrap_or_default();
        self.arrivals.push_back((received.max(latest), total + packet.sent.size));
        while self.arrivals.len() > FEWEST_ARRIVALS && received - self.arrivals[1].0 >= RATE_WINDOW
        {
            self.arrivals.pop_front();
        }
    }

    /// `None` until enough has arrived.
    fn rate(&self) -> Option<Bitrate> {
        let (first, last) = (self.arrivals.front()?, self.arrivals.back()?);
        let span = last.0 - first.0;
        (span >= RATE_WINDOW).then(|| Bitrate::of(last.1 - first.1, span))
    }

    fn loss(&self) -> f64 {
        self.loss
    }
}
