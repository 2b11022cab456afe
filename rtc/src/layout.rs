//! [`Feedback`] as an array, and a number as a rate, for policies that are trained elsewhere. The
//! Gymnasium environment and `onnx:` controllers both read them from here.
//!
//! Users' weights depend on every number, so this layout, `v1`, never changes: add a version.
//! docs/gymnasium.md gives each number.

use std::time::Duration;

use base::Bitrate;

use crate::{Feedback, RateLimits};

/// How often the policy decides.
pub const INTERVAL: Duration = Duration::from_millis(100);
/// A row for each of the latest intervals, oldest first.
pub const SHAPE: [usize; 2] = [10, COLUMNS];
/// No number is further from zero.
pub const BOUND: f32 = 10.0;

const COLUMNS: usize = 7;
/// Where silence is on the scale of actions.
const SILENCE: f64 = -2.0;

/// Keeps the array of one call.
#[derive(Debug, Clone)]
pub struct Observer {
    limits: RateLimits,
    least_rtt: Duration,
    rows: [[f32; COLUMNS]; SHAPE[0]],
    has_begun: bool,
}

impl Observer {
    pub fn new(limits: RateLimits) -> Observer {
        Observer { limits, least_rtt: Duration::MAX, rows: Default::default(), has_begun: false }
    }

    /// Takes the feedback of each decision. The first stands in for those before it.
    pub fn push(&mut self, feedback: &Feedback) {
        let rtts = feedback.packets.iter().filter_map(|packet| packet.rtt);
        self.least_rtt = rtts.fold(self.least_rtt, Duration::min);
        let rtt = feedback.rtt.unwrap_or_default();
        let delay = |span: Duration| (span.as_secs_f64() * 10.0).ln_1p();
        let row = [
            action_of(feedback.target, self.limits),
            action_of(feedback.sending_rate, self.limits),
            action_of(feedback.receiving_rate, self.limits),
            delay(rtt),
            delay(rtt.saturating_sub(self.least_rtt)),
            delay(feedback.unanswered),
            feedback.loss,
        ];
        let row = row.map(|number| (number as f32).clamp(-BOUND, BOUND));
        if !std::mem::replace(&mut self.has_begun, true) {
            self.rows.fill(row);
        }
        self.rows.rotate_left(1);
        self.rows[SHAPE[0] - 1] = row;
    }

    pub fn observation(&self) -> &[f32] {
        self.rows.as_flattened()
    }
}

/// From the call's least rate at -1 to its greatest at 1, in equal ratios and whole bit/s.
pub fn rate_of(action: f32, limits: RateLimits) -> Bitrate {
    let share = (f64::from(action.clamp(-1.0, 1.0)) + 1.0) / 2.0;
    Bitrate::from_bps(
        (limits.min.bps() * (limits.max.bps() / limits.min.bps()).powf(share)).round(),
    )
}

/// The inverse of [`rate_of`], which goes on beyond the limits.
fn action_of(rate: Bitrate, limits: RateLimits) -> f64 {
    let span = (limits.max.bps() / limits.min.bps()).ln().max(1e-9);
    (2.0 * (rate.bps() / limits.min.bps()).ln() / span - 1.0).max(SILENCE)
}
