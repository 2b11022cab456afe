//! The overuse detector: the gradient against a threshold that adapts to it.

use std::time::Duration;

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
pub enum Usage {
    /// A queue is growing.
    Over,
    Normal,
    /// A queue is draining.
    Under,
}

pub struct Detector {
    threshold: f64,
    above_for: Duration,
}

impl Detector {
    pub fn new() -> Detector {
        Detector { threshold: LEAST_THRESHOLD, above_for: Duration::ZERO }
    }

    /// Judges an estimate that covers `span`.
    pub fn update(&mut self, gradient: f64, span: Duration) -> Usage {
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
