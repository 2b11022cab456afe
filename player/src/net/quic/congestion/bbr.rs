//! BBR version 1 (Cardwell et al., 2016), the version in Linux, with its constants.

use std::time::Duration;

use rand::RngExt;
use traces::{Bitrate, DataSize, Seed, SeededRng, Time};

use super::INITIAL_PACKETS;
use super::delivery::Sample;
use super::pacer::burst_size;
use super::path_model::PathModel;

/// 2 / ln 2, the least gain that doubles the rate every round trip.
const STARTUP_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const WINDOW_GAIN: f64 = 2.0;
/// Pacing just under the estimate drains a standing queue.
const PACING_MARGIN: f64 = 0.99;
const LEAST_PACKETS: u64 = 4;
const PROBE_RTT_TIME: Duration = Duration::from_millis(200);
/// The pipe is full after this many rounds without `FULL_GROWTH`.
const FULL_ROUNDS: u32 = 3;
const FULL_GROWTH: f64 = 1.25;

#[derive(Debug, Clone)]
pub struct Bbr {
    mtu: u64,
    rng: SeededRng,
    path: PathModel,
    mode: Mode,
    window: u64,
    pacing_rate: Bitrate,
    /// The window to return to after loss recovery or an RTT probe.
    saved_window: u64,
    /// When the loss being repaired was noticed.
    recovering_since: Option<Time>,
    lost_since_ack: bool,
    last_acked: u64,
    back_from_idle: bool,
    plateau: Bitrate,
    rounds_on_plateau: u32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Mode {
    Startup,
    Drain,
    ProbeBandwidth {
        phase: usize,
        since: Time,
    },
    /// `until` is set once the flight has shrunk.
    ProbeRtt {
        until: Option<Time>,
        round_done: bool,
    },
}

impl Bbr {
    pub fn new(mtu: u64, seed: Seed) -> Bbr {
        let window = INITIAL_PACKETS * mtu;
        Bbr {
            mtu,
            rng: seed.rng(),
            path: PathModel::default(),
            mode: Mode::Startup,
            window,
            pacing_rate: startup_rate(window, Duration::from_millis(1)),
            saved_window: 0,
            recovering_since: None,
            lost_since_ack: false,
            last_acked: 0,
            back_from_idle: false,
            plateau: Bitrate::ZERO,
            rounds_on_plateau: 0,
        }
    }

    pub fn window(&self) -> u64 {
        self.window
    }

    pub fn pacing_rate(&self) -> Bitrate {
        self.pacing_rate
    }

    /// Whether the sender is holding back on purpose, so that its rate says little of the path.
    pub fn is_probing_rtt(&self) -> bool {
        matches!(self.mode, Mode::ProbeRtt { .. })
    }

    /// Sending resumes with nothing in flight.
    pub fn on_restart(&mut self, now: Time) {
        self.back_from_idle = true;
        match self.mode {
            Mode::ProbeBandwidth { .. } => self.pace(1.0),
            Mode::ProbeRtt { until: Some(until), .. } if now >= until => self.end_rtt_probe(now),
            _ => {}
        }
    }

    pub fn on_ack(&mut self, sample: &Sample) {
        let first = self.path.min_rtt().is_none();
        let update = self.path.update(sample, self.window);
        if first {
            self.pacing_rate = startup_rate(self.window, sample.now - sample.sent);
        }
        if update.round_started && !sample.app_limited {
            self.look_for_plateau();
        }
        self.advance_mode(sample, update.round_started);
        if update.min_rtt_expired && !self.back_from_idle && !self.is_probing_rtt() {
            self.save_window();
            self.mode = Mode::ProbeRtt { until: None, round_done: false };
        }
        (self.back_from_idle, self.lost_since_ack) = (false, false);
        self.last_acked = sample.acked;
        self.pace(self.pacing_gain());
        self.update_window(sample);
    }

    /// Loss does not change the model. For one round trip a packet is sent only as one leaves.
    pub fn on_loss(&mut self, now: Time, lost: u64, in_flight: u64, persistent: bool) {
        self.lost_since_ack = true;
        let flight = if self.recovering_since.is_none() {
            self.save_window();
            self.recovering_since = Some(now);
            in_flight + self.last_acked
        } else {
            self.window.saturating_sub(lost).max(in_flight + self.last_acked)
        };
        self.window = self.window.min(if persistent { 0 } else { flight }).max(self.least_window());
    }

    fn pipe_is_full(&self) -> bool {
        self.rounds_on_plateau >= FULL_ROUNDS
    }

    fn look_for_plateau(&mut self) {
        if self.pipe_is_full() {
            return;
        }
        if self.path.bandwidth() >= self.plateau * FULL_GROWTH {
            (self.plateau, self.rounds_on_plateau) = (self.path.bandwidth(), 0);
        } else {
            self.rounds_on_plateau += 1;
        }
    }

    fn advance_mode(&mut self, sample: &Sample, round_started: bool) {
        let now = sample.now;
        match self.mode {
            Mode::Startup if self.pipe_is_full() => self.mode = Mode::Drain,
            Mode::Drain if sample.in_flight <= self.flight_for(1.0) => self.start_cycle(now),
            Mode::ProbeBandwidth { phase, since } if self.phase_is_over(phase, since, sample) => {
                self.mode = Mode::ProbeBandwidth { phase: (phase + 1) % CYCLE.len(), since: now };
            }
            Mode::ProbeRtt { until: None, .. } if sample.in_flight <= self.least_window() => {
                self.path.restart_round(sample);
                self.mode = Mode::ProbeRtt { until: Some(now + PROBE_RTT_TIME), round_done: false };
            }
            Mode::ProbeRtt { until: Some(until), round_done } if round_done || round_started => {
                self.mode = Mode::ProbeRtt { until: Some(until), round_done: true };
                if now >= until {
                    self.end_rtt_probe(now);
                }
            }
            _ => {}
        }
    }

    fn phase_is_over(&self, phase: usize, since: Time, sample: &Sample) -> bool {
        let lasted = sample.now - since > self.path.min_rtt().unwrap_or_default();
        let flight = sample.in_flight + sample.acked;
        match CYCLE[phase] {
            gain if gain > 1.0 => {
                lasted && (self.lost_since_ack || flight >= self.flight_for(gain))
            }
            gain if gain < 1.0 => lasted || flight <= self.flight_for(1.0),
            _ => lasted,
        }
    }

    /// Starts at a random phase, but not the draining one, so that flows probe at different times.
    fn start_cycle(&mut self, now: Time) {
        let phase = self.rng.random_range(2..=CYCLE.len()) % CYCLE.len();
        self.mode = Mode::ProbeBandwidth { phase, since: now };
    }

    fn end_rtt_probe(&mut self, now: Time) {
        self.path.renew_min_rtt(now);
        self.window = self.window.max(self.saved_window);
        if self.pipe_is_full() {
            self.start_cycle(now);
        } else {
            self.mode = Mode::Startup;
        }
    }

    fn pacing_gain(&self) -> f64 {
        match self.mode {
            Mode::Startup => STARTUP_GAIN,
            Mode::Drain => 1.0 / STARTUP_GAIN,
            Mode::ProbeBandwidth { phase, .. } => CYCLE[phase],
            Mode::ProbeRtt { .. } => 1.0,
        }
    }

    fn pace(&mut self, gain: f64) {
        let rate = self.path.bandwidth() * (gain * PACING_MARGIN);
        if rate > self.pacing_rate || (self.pipe_is_full() && rate > Bitrate::ZERO) {
            self.pacing_rate = rate;
        }
    }

    fn update_window(&mut self, sample: &Sample) {
        match self.recovering_since {
            Some(since) if sample.sent <= since => {
                self.window = self.window.max(sample.in_flight + sample.acked);
            }
            Some(_) => {
                self.recovering_since = None;
                self.window = self.window.max(self.saved_window);
                self.grow_window(sample);
            }
            None => self.grow_window(sample),
        }
        let most = if self.is_probing_rtt() { self.least_window() } else { u64::MAX };
        self.window = self.window.clamp(self.least_window(), most);
    }

    fn grow_window(&mut self, sample: &Sample) {
        let starting = matches!(self.mode, Mode::Startup | Mode::Drain);
        let target = self.flight_for(if starting { STARTUP_GAIN } else { WINDOW_GAIN });
        if self.pipe_is_full() {
            self.window = (self.window + sample.acked).min(target + self.path.bunching());
        } else if self.window < target || sample.delivered < INITIAL_PACKETS * self.mtu {
            self.window += sample.acked;
        }
    }

    /// `gain` times the path's volume, and room for the bursts that the two ends hold.
    fn flight_for(&self, gain: f64) -> u64 {
        (self.path.bdp() as f64 * gain) as u64 + 3 * burst_size(self.pacing_rate, self.mtu)
    }

    fn least_window(&self) -> u64 {
        LEAST_PACKETS * self.mtu
    }

    fn save_window(&mut self) {
        let reduced = self.recovering_since.is_some() || self.is_probing_rtt();
        self.saved_window = if reduced { self.saved_window.max(self.window) } else { self.window };
    }
}

fn startup_rate(window: u64, rtt: Duration) -> Bitrate {
    Bitrate::of(DataSize::from_bytes(window), rtt.max(Duration::from_micros(1))) * STARTUP_GAIN
}
