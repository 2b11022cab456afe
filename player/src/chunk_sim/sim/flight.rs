//! What is sent in one round trip, what becomes of it, and what that tells the sender.

/// Less than this is rounding, not a packet.
const EPSILON: f64 = 1e-6;
/// What Linux adds to the smoothed RTT, at the least, to get its timeout.
const TIMEOUT_MARGIN: f64 = 0.2;
/// An acknowledgement moves the estimate an eighth of the way, and covers about three packets.
const GAIN_PER_PACKET: f64 = 1.0 / 24.0;

/// Packets sent evenly from `start` to `end`.
#[derive(Debug, Clone, Copy)]
pub struct Flight {
    pub packets: f64,
    /// How many of them are retransmissions.
    pub resent: f64,
    pub start: f64,
    pub end: f64,
}

/// A flight as its acknowledgements show it to the sender.
#[derive(Debug, Clone, Copy)]
pub struct Round {
    pub flight: Flight,
    pub delivered: f64,
    pub lost: f64,
    /// How many were delivered before the first loss.
    pub before_loss: f64,
    /// The last acknowledgement of the flight before, or the start of this one if that is later.
    pub since: f64,
    pub first_ack: f64,
    pub last_ack: f64,
}

/// What is left of a response.
#[derive(Debug, Clone, Copy)]
pub struct Backlog {
    pub unsent: f64,
    pub lost: f64,
}

/// A stretch ahead in which each round would repeat the last, but for slow growth.
#[derive(Debug, Clone, Copy)]
pub struct SteadyState {
    pub rounds: f64,
    pub period: f64,
    /// How much the flight may grow in it, with no risk of overflow.
    pub headroom: f64,
}

impl Flight {
    /// As much of the backlog as `allowed` packets between `start` and `end` have room for.
    /// Of the allowance, `repairs` comes late enough to be spent on retransmissions.
    #[inline]
    pub fn fill(allowed: f64, repairs: f64, start: f64, end: f64, backlog: Backlog) -> Flight {
        if backlog.lost == 0.0 && backlog.unsent >= allowed {
            return Flight { packets: allowed, resent: 0.0, start, end };
        }
        let resent = backlog.lost.min(repairs);
        let packets = allowed.min(resent + backlog.unsent);
        let end = if resent > 0.0 { end } else { start + (end - start) * packets / allowed };
        Flight { packets, resent, start, end }
    }

    /// One retransmission, sent by a timer.
    pub fn probe(at: f64, backlog: Backlog) -> Flight {
        let packets = backlog.lost.min(1.0);
        Flight { packets, resent: packets, start: at, end: at }
    }
}

impl Round {
    #[inline]
    pub fn first_rtt(&self) -> f64 {
        self.first_ack - self.flight.start
    }

    #[inline]
    pub fn last_rtt(&self) -> f64 {
        self.last_ack - self.flight.end
    }

    /// The time in which `delivered` was acknowledged.
    #[inline]
    pub fn interval(&self) -> f64 {
        self.last_ack - self.since
    }

    /// The packets that were delivered after the first loss, and so revealed it.
    #[inline]
    pub fn after_loss(&self) -> f64 {
        self.delivered - self.before_loss
    }
}

impl Backlog {
    #[inline]
    pub fn take(&mut self, flight: &Flight) {
        let round_off = |packets: f64| if packets < EPSILON { 0.0 } else { packets };
        self.unsent = round_off(self.unsent - (flight.packets - flight.resent));
        self.lost = round_off(self.lost - flight.resent);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent + self.lost <= 0.0
    }
}

/// The sender's estimate of the round-trip time, and the timers that follow from it.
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
