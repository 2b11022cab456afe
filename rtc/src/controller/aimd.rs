//! TCP Reno's window, turned into a rate: the loss-based baseline of the Zwei paper.

use std::time::Duration;

use base::{Bitrate, Spec, Time};

use super::{Context, Controller, ControllerError, Decision, Feedback};
use crate::RateLimits;

pub const ABOUT: &str = "Reno's window as a rate: grows until packets are lost (decrease=0.5)";

/// Reno's shortest retransmission timeout.
const TIMEOUT: Duration = Duration::from_secs(1);
/// On a shorter path the window would move faster than feedback and the encoder can follow.
const SHORTEST_RTT_SECS: f64 = 0.05;

struct Aimd {
    limits: RateLimits,
    feedback_interval: Duration,
    decrease: f64,
    /// In bytes, like the window and the threshold.
    segment: f64,
    window: f64,
    slow_start_threshold: f64,
    smoothed_rtt: Option<f64>,
    /// Fast recovery: the packets sent before the last cut cannot cause another.
    last_cut: Time,
}

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    Ok(Box::new(Aimd {
        limits: context.settings.limits(),
        feedback_interval: context.settings.feedback_interval(),
        decrease: spec.take_in("decrease", 0.1..=0.99)?.unwrap_or(0.5),
        segment: context.settings.packet_size as f64,
        window: 0.0,
        slow_start_threshold: f64::INFINITY,
        smoothed_rtt: None,
        last_cut: Time::ZERO,
    }))
}

impl Controller for Aimd {
    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        let Some(rtt) = self.update_rtt(feedback) else {
            let timed_out = feedback.unanswered > TIMEOUT;
            return Ok(Decision::rate(if timed_out { self.limits.min } else { self.limits.start }));
        };
        for packet in &feedback.packets {
            let size = packet.sent.size.bytes() as f64;
            match packet.received {
                _ if packet.sent.time < self.last_cut => {}
                None => self.cut(feedback.now),
                Some(_) if packet.marked => self.cut(feedback.now),
                Some(_) if self.window < self.slow_start_threshold => self.window += size,
                Some(_) => self.window += self.segment * size / self.window.max(self.segment),
            }
        }
        if feedback.unanswered > TIMEOUT.max(Duration::from_secs_f64(2.0 * rtt)) {
            if self.last_cut <= feedback.now - feedback.unanswered {
                self.cut(feedback.now);
            }
            self.window = 0.0;
        }
        // A window that the call's limits keep it from using would not be cut in time.
        let rate = self.limits.clamp(Bitrate::from_bps(self.window * 8.0 / rtt));
        self.window = rate.bps() * rtt / 8.0;
        // Packets also count as in flight while the receiver holds their report.
        let window = rate.over(Duration::from_secs_f64(rtt) + self.feedback_interval);
        Ok(Decision { window: Some(window), ..Decision::rate(rate) })
    }
}

impl Aimd {
    /// The smoothed round trip in seconds. The first sets the window from the starting rate.
    fn update_rtt(&mut self, feedback: &Feedback) -> Option<f64> {
        for rtt in feedback.packets.iter().filter_map(|packet| packet.rtt) {
            let sample = rtt.as_secs_f64().max(SHORTEST_RTT_SECS);
            if self.smoothed_rtt.is_none() {
                self.window = self.limits.start.bps() * sample / 8.0;
            }
            let smoothed = self.smoothed_rtt.get_or_insert(sample);
            *smoothed += (sample - *smoothed) / 8.0;
        }
        self.smoothed_rtt
    }

    fn cut(&mut self, now: Time) {
        self.window *= self.decrease;
        self.slow_start_threshold = self.window;
        self.last_cut = now;
    }
}
