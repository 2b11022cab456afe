//! What is sent in one round trip, and what becomes of it.

/// Less than this is rounding, not a packet.
const CRUMB: f64 = 1e-6;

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
    pub intact: f64,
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
pub struct Calm {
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
        self.delivered - self.intact
    }
}

impl Backlog {
    #[inline]
    pub fn take(&mut self, flight: &Flight) {
        let tidy = |packets: f64| if packets < CRUMB { 0.0 } else { packets };
        self.unsent = tidy(self.unsent - (flight.packets - flight.resent));
        self.lost = tidy(self.lost - flight.resent);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent + self.lost <= 0.0
    }
}
