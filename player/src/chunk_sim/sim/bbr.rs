//! BBR version 1, with Linux's constants: packets are paced at a measured rate.

use super::flight::{Backlog, Flight, Round, Rtt, SteadyState};
use super::{INITIAL_WINDOW, Sender};

const STARTUP_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const PACING_MARGIN: f64 = 0.99;
const BANDWIDTH_ROUNDS: usize = 10;
const MIN_RTT_LIFE: f64 = 10.0;
const PROBE_RTT_TIME: f64 = 0.2;
const MIN_WINDOW: f64 = 4.0;
/// While losses go on, a new recovery begins about this often.
const RECOVERY_ROUNDS: u32 = 3;
/// The estimate moves while a flight goes out, so the flight feels only this share of the change.
const ESTIMATE_SHARE: f64 = 0.3;

#[derive(Debug, Clone, Copy)]
pub struct Bbr {
    mode: Mode,
    /// The delivery rate of each recent round, and the highest of them.
    samples: [f32; BANDWIDTH_ROUNDS],
    slot: usize,
    bandwidth: f64,
    pacing_rate: f64,
    window: f64,
    min_rtt: f64,
    min_rtt_at: f64,
    /// The bandwidth when it last grew by a quarter, and the rounds since.
    full_bandwidth: (f64, u32),
    /// Whether the flight now out is the first of its response.
    after_idle: bool,
    /// How many rounds in a row have lost packets.
    lossy_rounds: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Mode {
    Startup,
    Drain,
    Cycle(usize),
    ProbeRtt { until: f64 },
}

impl Mode {
    /// BBR joins its cycle at a random phase; this is the middle one.
    const CRUISE: Mode = Mode::Cycle(4);
}

impl Bbr {
    pub fn new() -> Bbr {
        Bbr {
            mode: Mode::Startup,
            samples: [0.0; BANDWIDTH_ROUNDS],
            slot: 0,
            bandwidth: 0.0,
            pacing_rate: 0.0,
            window: INITIAL_WINDOW,
            min_rtt: f64::INFINITY,
            min_rtt_at: 0.0,
            full_bandwidth: (0.0, 0),
            after_idle: false,
            lossy_rounds: 0,
        }
    }

    fn pipe_is_full(&self) -> bool {
        self.full_bandwidth.1 >= 3
    }

    /// `gain` times the path's volume, and three of the sender's bursts of a millisecond.
    #[inline]
    fn target_in_flight(&self, gain: f64) -> f64 {
        gain * self.bandwidth * self.min_rtt + 3.0 * (self.pacing_rate * 0.001).clamp(2.0, 45.0)
    }

    #[inline]
    fn measure_bandwidth(&mut self, round: &Round) {
        let sample = (round.delivered / round.interval().max(self.min_rtt)) as f32;
        self.slot = if self.slot + 1 == BANDWIDTH_ROUNDS { 0 } else { self.slot + 1 };
        let expired = std::mem::replace(&mut self.samples[self.slot], sample);
        if f64::from(sample) >= self.bandwidth {
            self.bandwidth = sample.into();
        } else if f64::from(expired) >= self.bandwidth {
            if self.after_idle || matches!(self.mode, Mode::ProbeRtt { .. }) {
                // A sender that held back has learnt nothing about the path.
                self.samples[self.slot] = expired;
            }
            self.bandwidth = self.samples.into_iter().fold(0.0, f32::max).into();
        }
        if !self.pipe_is_full() && !self.after_idle {
            let grew = self.bandwidth >= 1.25 * self.full_bandwidth.0;
            self.full_bandwidth = if grew {
                (self.bandwidth, 0)
            } else {
                (self.full_bandwidth.0, self.full_bandwidth.1 + 1)
            };
        }
    }

    #[inline]
    fn measure_rtt(&mut self, round: &Round) {
        let expired = round.last_ack > self.min_rtt_at + MIN_RTT_LIFE;
        let on_return = self.after_idle && round.first_ack > self.min_rtt_at + MIN_RTT_LIFE;
        if expired || round.first_rtt() < self.min_rtt - 1e-6 {
            (self.min_rtt, self.min_rtt_at) = (round.first_rtt(), round.first_ack);
        }
        if expired && !on_return {
            self.mode = Mode::ProbeRtt { until: round.last_ack + PROBE_RTT_TIME };
        }
    }

    #[inline]
    fn advance_mode(&mut self, round: &Round) {
        let in_flight = round.flight.packets;
        self.mode = match self.mode {
            Mode::Startup if self.pipe_is_full() => Mode::Drain,
            Mode::Drain if in_flight <= self.target_in_flight(1.0) => Mode::CRUISE,
            Mode::Cycle(0) if round.lost == 0.0 && in_flight < self.target_in_flight(CYCLE[0]) => {
                Mode::Cycle(0)
            }
            Mode::Cycle(phase) => Mode::Cycle((phase + 1) % CYCLE.len()),
            Mode::ProbeRtt { until } if round.last_ack >= until => {
                self.min_rtt_at = round.last_ack;
                if self.pipe_is_full() { Mode::CRUISE } else { Mode::Startup }
            }
            mode => mode,
        };
    }

    #[inline]
    fn pace(&mut self, rate: f64) {
        if self.pipe_is_full() || rate > self.pacing_rate {
            self.pacing_rate = rate * PACING_MARGIN;
        }
    }
}

impl Sender for Bbr {
    fn start(&mut self, now: f64, _idle: f64, rtt: &Rtt, backlog: Backlog) -> Flight {
        self.after_idle = true;
        match self.mode {
            _ if self.pacing_rate == 0.0 => {
                (self.min_rtt, self.min_rtt_at) = (rtt.min, now);
                self.pacing_rate = STARTUP_GAIN * INITIAL_WINDOW / rtt.min;
            }
            Mode::ProbeRtt { until } if now >= until => {
                self.mode = if self.pipe_is_full() { Mode::CRUISE } else { Mode::Startup };
                self.min_rtt_at = now;
                self.pace(self.bandwidth);
            }
            Mode::Cycle(_) => self.pace(self.bandwidth),
            _ => {}
        }
        let allowed = self.window().min(self.pacing_rate * rtt.min + 1.0);
        Flight::fill(allowed, 0.0, now, now + (allowed - 1.0) / self.pacing_rate, backlog)
    }

    #[inline(always)]
    fn next(&mut self, round: &Round, _: &Rtt, backlog: Backlog) -> Flight {
        let (old_rate, was_held) = (self.bandwidth, round.flight.packets >= self.window() - 1.0);
        self.measure_bandwidth(round);
        self.advance_mode(round);
        self.measure_rtt(round);
        self.after_idle = false;

        let (pacing_gain, window_gain) = match self.mode {
            Mode::Startup => (STARTUP_GAIN, STARTUP_GAIN),
            Mode::Drain => (STARTUP_GAIN.recip(), STARTUP_GAIN),
            Mode::Cycle(phase) => (CYCLE[phase], 2.0),
            Mode::ProbeRtt { .. } => (1.0, 2.0),
        };

        self.pace(pacing_gain * (old_rate + (self.bandwidth - old_rate) * ESTIMATE_SHARE));
        let (grown, target) = (self.window + round.delivered, self.target_in_flight(window_gain));
        if self.pipe_is_full() {
            self.window = grown.min(target);
        } else if self.window < target || self.window < 2.0 * INITIAL_WINDOW {
            self.window = grown;
        }

        let start = if was_held { round.first_ack.max(round.flight.end) } else { round.flight.end };
        let paced = self.pacing_rate * (round.last_ack - start);
        let mut allowed = self.window().min(paced);
        self.lossy_rounds = if round.lost > 0.0 { self.lossy_rounds + 1 } else { 0 };
        if self.lossy_rounds % RECOVERY_ROUNDS == 1 {
            // Recovery opens with a round in which a packet is sent only for one that has arrived.
            allowed = allowed
                .min(allowed * round.before_loss / round.flight.packets + round.after_loss())
                .max(1.0);
        }
        let (allowed, end) = if paced < 1.0 {
            (1.0, start + self.pacing_rate.recip())
        } else {
            (allowed, round.last_ack)
        };
        let repairs = if round.lost > 0.0 && round.after_loss() < 1.0 { 0.0 } else { allowed };
        Flight::fill(allowed, repairs, start, end, backlog)
    }

    /// Cruises on until the next probe, or until the estimate is about to fall.
    #[inline]
    fn fast_forward(&mut self, round: &Round, _: &Rtt, steady: SteadyState) -> (f64, f64) {
        let Mode::Cycle(phase @ 3..) = self.mode else { return (0.0, 0.0) };
        let until_rtt_probe = (self.min_rtt_at + MIN_RTT_LIFE - round.last_ack) / steady.period;
        let most = (steady.rounds.min(until_rtt_probe) as usize).min(CYCLE.len() - 1 - phase);
        let (sample, mut rounds) = (self.samples[self.slot], 0);
        while rounds < most {
            let slot = (self.slot + 1) % BANDWIDTH_ROUNDS;
            if f64::from(self.samples[slot]) >= self.bandwidth && self.samples[slot] > sample {
                break;
            }
            (self.samples[slot], self.slot, rounds) = (sample, slot, rounds + 1);
        }
        self.mode = Mode::Cycle(phase + rounds);
        (rounds as f64, 0.0)
    }

    fn time_out(&mut self) {
        self.window = MIN_WINDOW;
    }

    #[inline]
    fn window(&self) -> f64 {
        if matches!(self.mode, Mode::ProbeRtt { .. }) { MIN_WINDOW } else { self.window }
    }
}
