//! Reno and Cubic: a window that grows until a packet is lost.

use transport::{Cca, Protocol, TransportSettings};

use super::cubic::{self, Cubic};
use super::flight::{Backlog, Flight, Round, Rtt, SteadyState};
use super::{INITIAL_WINDOW, Sender};

const MIN_WINDOW: f64 = 2.0;
/// The time that Linux takes to put a packet on the link when nothing holds it back.
const BURST_PACKET_TIME: f64 = 0.5e-6;
/// quinn spreads a window over this share of the round trip, after a first burst.
const QUIC_PACING: f64 = 0.8;
const QUIC_BURST: f64 = 10.0;
/// The most rounds over which growth is taken to be even.
const MAX_SKIPPED_ROUNDS: f64 = 32.0;
/// HyStart leaves smaller windows alone, and breaks a train of acknowledgements at a longer gap.
const HYSTART_WINDOW: f64 = 16.0;
const HYSTART_GAP: f64 = 0.002;

#[derive(Debug, Clone, Copy)]
pub struct Window {
    protocol: Protocol,
    restarts_when_idle: bool,
    /// Absent for Reno.
    cubic: Option<Cubic>,
    /// Whether HyStart is still looking for the end of slow start.
    hystart: bool,
    size: f64,
    ssthresh: f64,
    recovery: Option<Recovery>,
    /// Whether the window has held this response back. It does not grow otherwise.
    is_cwnd_limited: bool,
}

#[derive(Debug, Clone, Copy)]
struct Recovery {
    /// Whether the flight now out was begun before the loss was noticed.
    is_fresh: bool,
}

impl Window {
    pub fn new(transport: &TransportSettings) -> Window {
        let (is_tcp, is_cubic) = (transport.protocol == Protocol::Tcp, transport.cca == Cca::Cubic);
        Window {
            protocol: transport.protocol,
            restarts_when_idle: is_tcp && transport.slow_start_after_idle,
            cubic: is_cubic.then(Cubic::default),
            hystart: is_tcp && is_cubic,
            size: INITIAL_WINDOW,
            ssthresh: f64::INFINITY,
            recovery: None,
            is_cwnd_limited: true,
        }
    }

    fn beta(&self) -> f64 {
        if self.cubic.is_some() { cubic::BETA } else { 0.5 }
    }

    /// Halves the window for each timeout's worth of idleness.
    fn restart(&mut self, idle: f64, timeout: f64) {
        self.ssthresh = self.ssthresh.max(0.75 * self.size);
        let halvings = (idle / timeout) as i32;
        self.size = (self.size * 0.5_f64.powi(halvings)).max(INITIAL_WINDOW.min(self.size));
    }

    #[inline]
    fn grow(&mut self, round: &Round, rtt: &Rtt, mut acked: f64, backlog: Backlog) {
        if self.protocol == Protocol::Quic {
            // quinn's window stops growing once there is nothing left to send.
            acked = acked.min(backlog.unsent / if self.size < self.ssthresh { 2.0 } else { 1.0 });
        }
        if self.size < self.ssthresh {
            if self.hystart {
                self.update_hystart(round, rtt);
            }
            // A window that is not being used grows to twice what is, and no further.
            let limit = self.ssthresh.min(self.size.max(2.0 * round.flight.packets));
            let step = acked.min(limit - self.size);
            self.size += step;
            acked -= step;
            if self.size < self.ssthresh {
                return;
            }
        } else if !self.is_cwnd_limited {
            return;
        }
        self.avoid_congestion(round.last_ack, rtt, acked);
    }

    #[inline]
    fn avoid_congestion(&mut self, now: f64, rtt: &Rtt, acked: f64) {
        self.size += match &mut self.cubic {
            Some(cubic) => {
                let rtt = if self.protocol == Protocol::Tcp { rtt.min } else { rtt.smoothed };
                cubic.growth(self.protocol, now, rtt, self.size, acked)
            }
            None => acked / self.size,
        };
    }

    /// HyStart ends slow start when a round begins with a longer RTT, or when closely spaced
    /// acknowledgements have kept coming for half of one.
    fn update_hystart(&mut self, round: &Round, rtt: &Rtt) {
        if self.size < HYSTART_WINDOW {
            return;
        }
        let train = round.last_ack - round.first_ack;
        let acked = if round.first_rtt() > rtt.min + (rtt.min / 8.0).clamp(0.004, 0.016) {
            HYSTART_WINDOW.min(round.delivered)
        } else if train > rtt.min / 2.0 && 2.0 * train < HYSTART_GAP * round.delivered {
            round.delivered * rtt.min / 2.0 / train
        } else {
            return;
        };
        self.ssthresh = self.ssthresh.min(self.size + acked);
        self.hystart = false;
    }

    fn reduce(&mut self, now: f64) {
        if let Some(cubic) = &mut self.cubic {
            cubic.on_loss(self.protocol, now, self.size);
        }
        self.ssthresh = (self.size * self.beta()).max(MIN_WINDOW);
        self.size = self.ssthresh;
    }

    /// The round of the first loss: sending goes on as before until the loss shows.
    #[cold]
    fn enter_recovery(&mut self, round: &Round, rtt: &Rtt, backlog: Backlog) -> (f64, f64) {
        self.grow(round, rtt, round.before_loss, backlog);
        let early =
            (self.size - (round.flight.packets - round.before_loss)).clamp(0.0, backlog.unsent);
        self.reduce(round.last_ack);
        self.recovery = Some(Recovery { is_fresh: true });
        let acks = round.after_loss();
        let late = match self.protocol {
            _ if acks < 1.0 => 0.0,
            // Proportional rate reduction (RFC 6937).
            Protocol::Tcp => (self.size - early).clamp(self.beta() * acks, acks).max(1.0),
            Protocol::Quic => (self.size - early).max(0.0),
        };
        (early + late, late)
    }

    #[cold]
    fn recover(&mut self, round: &Round, backlog: Backlog, recovery: Recovery) -> f64 {
        let sent_new_data = round.flight.packets > round.flight.resent;
        if round.lost > 0.0
            && !recovery.is_fresh
            && (sent_new_data || self.protocol == Protocol::Quic)
        {
            self.reduce(round.last_ack);
            self.recovery = Some(Recovery { is_fresh: true });
        } else {
            let goes_on =
                backlog.lost > 0.0 && (self.protocol == Protocol::Tcp || recovery.is_fresh);
            self.recovery = goes_on.then_some(Recovery { is_fresh: false });
        }
        match self.protocol {
            Protocol::Tcp if self.recovery.is_some() => {
                self.size.min(round.delivered + round.flight.resent).max(1.0)
            }
            _ => self.size,
        }
    }

    /// The earliest that a window's last packet can follow its first.
    #[inline]
    fn spread(&self, packets: f64, window: f64, rtt: &Rtt) -> f64 {
        match self.protocol {
            Protocol::Tcp => packets * BURST_PACKET_TIME,
            Protocol::Quic => (packets - QUIC_BURST).max(0.0) / window * QUIC_PACING * rtt.smoothed,
        }
    }
}

impl Sender for Window {
    fn start(&mut self, now: f64, idle: f64, rtt: &Rtt, backlog: Backlog) -> Flight {
        self.recovery = None;
        if self.restarts_when_idle && idle > rtt.timeout() {
            self.restart(idle, rtt.timeout());
        }
        if let (Some(cubic), Protocol::Tcp) = (&mut self.cubic, self.protocol) {
            cubic.pause(idle);
        }
        self.is_cwnd_limited = backlog.unsent >= self.size;
        Flight::fill(self.size, 0.0, now, now + self.spread(self.size, self.size, rtt), backlog)
    }

    #[inline(always)]
    fn next(&mut self, round: &Round, rtt: &Rtt, backlog: Backlog) -> Flight {
        let before = self.size;
        let (allowed, repairs) = match self.recovery {
            Some(recovery) => {
                let allowed = self.recover(round, backlog, recovery);
                (allowed, allowed)
            }
            None if round.lost > 0.0 => self.enter_recovery(round, rtt, backlog),
            None => {
                self.grow(round, rtt, round.delivered, backlog);
                (self.size, self.size)
            }
        };
        // The pace follows the window, which grows while the flight goes out.
        let window =
            if round.lost > 0.0 { before.max(allowed) } else { before.midpoint(self.size) };
        let start = round.first_ack.max(round.flight.end);
        let end = round.last_ack.max(start + self.spread(allowed, window, rtt));
        Flight::fill(allowed, repairs, start, end, backlog)
    }

    #[inline]
    fn fast_forward(&mut self, round: &Round, rtt: &Rtt, steady: SteadyState) -> (f64, f64) {
        if self.recovery.is_some() || self.size < self.ssthresh || !self.is_cwnd_limited {
            return (0.0, 0.0);
        }
        let mut rounds = steady.rounds.min(MAX_SKIPPED_ROUNDS) as u32;
        while rounds >= 2 {
            let (mut later, span) = (*self, f64::from(rounds));
            later.avoid_congestion(round.last_ack + span * steady.period, rtt, span * self.size);
            let growth = later.size - self.size;
            if growth <= steady.headroom {
                *self = later;
                return (span, growth);
            }
            rounds = (0.9 * span * steady.headroom / growth) as u32;
        }
        (0.0, 0.0)
    }

    fn time_out(&mut self) {
        if self.size > 1.0 {
            self.ssthresh = (self.size * self.beta()).max(MIN_WINDOW);
        }
        (self.size, self.recovery) = (1.0, None);
        self.cubic = self.cubic.map(|_| Cubic::default());
    }

    fn window(&self) -> f64 {
        self.size
    }
}
