//! The sender's estimate of the round-trip time, and the timers that follow from it.

use super::flight::Round;

/// What Linux adds to the smoothed RTT, at the least, to get its timeout.
const TIMEOUT_MARGIN: f64 = 0.2;
/// An acknowledgement moves the estimate an eighth of the way, and covers about three packets.
const GAIN_PER_PACKET: f64 = 1.0 / 24.0;

#[derive(Debug, Clone, Copy)]
pub struct Rtt {
    pub min: f64,
    pub smoothed: f64,
}

impl Rtt {
    pub fn new(sample: f64) -> Rtt {
        Rtt { min: sample, smoothed: sample }
    }

    #[inline]
    pub fn update(&mut self, round: &Round) {
        self.min = self.min.min(round.first_rtt());
        self.smoothed +=
            (round.last_rtt() - self.smoothed) * (round.delivered * GAIN_PER_PACKET).min(1.0);
    }

    #[inline]
    pub fn timeout(&self) -> f64 {
        self.smoothed + TIMEOUT_MARGIN
    }

    /// The silence after which the tail of a response is sent again.
    pub fn probe_timeout(&self) -> f64 {
        (2.0 * self.smoothed).min(self.timeout())
    }
}
