//! BBR version 1 (Cardwell et al., 2016), the version in Linux, with its constants.
//!
//! The modes, gains and path model here serve both transports. [`TcpBbr`] drives them from TCP's
//! states of recovery and with TCP's bursts.

mod filter;
mod path;
mod policer;
mod tcp;

use std::time::Duration;

use base::{Bitrate, DataSize, Seed, SeededRng, Time};
use rand::RngExt;

use self::path::PathModel;
pub use self::tcp::TcpBbr;
use super::INITIAL_PACKETS;
use super::delivery::{RateSample, Sampler};
use super::pacer::{Pacer, burst_size};

/// 2 / ln 2, the least gain that doubles the rate every round trip.
const STARTUP_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const WINDOW_GAIN: f64 = 2.0;
/// Pacing just under the estimate drains a standing queue.
const PACING_MARGIN: f64 = 0.99;
const MIN_PACKETS: u64 = 4;
const PROBE_RTT_TIME: Duration = Duration::from_millis(200);
/// The pipe is full after this many rounds without `FULL_GROWTH`.
const FULL_ROUNDS: u32 = 3;
const FULL_GROWTH: f64 = 1.25;

#[derive(Debug, Clone)]
pub struct Bbr {
    mtu: u64,
    /// Whether the window is counted in whole segments, and bursts are those of offload.
    is_tcp: bool,
    rng: SeededRng,
    path: PathModel,
    pacer: Pacer,
    mode: Mode,
    window: u64,
    pacing_rate: Bitrate,
    /// The window to return to after loss recovery or an RTT probe.
    prior_window: u64,
    /// When the loss being repaired was noticed.
    recovering_since: Option<Time>,
    lost_since_ack: bool,
    last_acked: u64,
    idle_restart: bool,
    full_bandwidth: Bitrate,
    rounds_without_growth: u32,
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
            is_tcp: false,
            rng: seed.rng(),
            path: PathModel::exact(),
            pacer: Pacer::default(),
            mode: Mode::Startup,
            window,
            pacing_rate: startup_rate(window, Duration::from_millis(1)),
            prior_window: 0,
            recovering_since: None,
            lost_since_ack: false,
            last_acked: 0,
            idle_restart: false,
            full_bandwidth: Bitrate::ZERO,
            rounds_without_growth: 0,
        }
    }

    pub fn window(&self) -> u64 {
        self.window
    }

    /// When the pacer lets the next packet go.
    pub fn next_send_time(&self) -> Time {
        self.pacer.release()
    }

    /// Call it before `sampler` hears of the packet. `bytes` is zero for a bare ACK, and
    /// `held_back` says that the packet had to wait for [`Self::next_send_time`].
    pub fn on_sent(&mut self, now: Time, bytes: u64, held_back: bool, sampler: &Sampler) {
        if sampler.in_flight() == 0 && sampler.is_app_limited() {
            self.on_restart(now);
        }
        // A bare ACK is sent whatever the window, and must not use up the pacer's turn.
        if bytes > 0 {
            self.pacer.on_sent(now, bytes, self.pacing_rate, self.mtu, held_back);
        }
    }

    fn is_probing_rtt(&self) -> bool {
        matches!(self.mode, Mode::ProbeRtt { .. })
    }

    /// Sending resumes with nothing in flight.
    fn on_restart(&mut self, now: Time) {
        self.idle_restart = true;
        match self.mode {
            Mode::ProbeBandwidth { .. } => self.pace(1.0),
            Mode::ProbeRtt { until: Some(until), .. } if now >= until => self.end_rtt_probe(now),
            _ => {}
        }
    }

    pub fn on_ack(&mut self, sample: &RateSample, sampler: &mut Sampler) {
        let first = self.path.min_rtt().is_none();
        let update = self.path.update(sample, self.window);
        if first {
            self.pacing_rate = startup_rate(self.window, sample.now - sample.sent);
        }
        if update.round_started && !sample.app_limited {
            self.check_full_pipe();
        }
        self.advance_mode(sample, sample.in_flight + sample.acked, update.round_started);
        if update.min_rtt_expired {
            self.start_rtt_probe();
        }
        (self.idle_restart, self.lost_since_ack) = (false, false);
        self.last_acked = sample.acked;
        self.pace(self.pacing_gain());
        self.update_window(sample);
        // The sender is holding back on purpose, so its rate says little of the path.
        if self.is_probing_rtt() {
            sampler.mark_app_limited();
        }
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
        self.window = self.window.min(if persistent { 0 } else { flight }).max(self.min_window());
    }

    fn pipe_is_full(&self) -> bool {
        self.rounds_without_growth >= FULL_ROUNDS
    }

    fn check_full_pipe(&mut self) {
        if self.pipe_is_full() {
            return;
        }
        if self.path.bandwidth() >= self.full_bandwidth * FULL_GROWTH {
            (self.full_bandwidth, self.rounds_without_growth) = (self.path.bandwidth(), 0);
        } else {
            self.rounds_without_growth += 1;
        }
    }

    fn start_rtt_probe(&mut self) {
        if !self.idle_restart && !self.is_probing_rtt() {
            self.save_window();
            self.mode = Mode::ProbeRtt { until: None, round_done: false };
        }
    }

    /// `flight` is what was in the network before this ACK.
    fn advance_mode(&mut self, sample: &RateSample, flight: u64, round_started: bool) {
        let now = sample.now;
        match self.mode {
            Mode::Startup if self.pipe_is_full() => self.mode = Mode::Drain,
            Mode::Drain if sample.in_flight <= self.target_in_flight(1.0) => self.start_cycle(now),
            Mode::ProbeBandwidth { phase, since }
                if self.phase_is_over(phase, now - since, flight) =>
            {
                self.mode = Mode::ProbeBandwidth { phase: (phase + 1) % CYCLE.len(), since: now };
            }
            Mode::ProbeRtt { until: None, .. } if sample.in_flight <= self.min_window() => {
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

    fn phase_is_over(&self, phase: usize, age: Duration, flight: u64) -> bool {
        let lasted = age > self.path.min_rtt().unwrap_or_default();
        match CYCLE[phase] {
            _ if self.path.policed.is_some() => lasted,
            gain if gain > 1.0 => {
                lasted && (self.lost_since_ack || flight >= self.target_in_flight(gain))
            }
            gain if gain < 1.0 => lasted || flight <= self.target_in_flight(1.0),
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
        self.window = self.window.max(self.prior_window);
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
            Mode::ProbeBandwidth { .. } if self.path.policed.is_some() => 1.0,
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

    fn update_window(&mut self, sample: &RateSample) {
        match self.recovering_since {
            Some(since) if sample.sent <= since => {
                self.window = self.window.max(sample.in_flight + sample.acked);
            }
            Some(_) => {
                self.recovering_since = None;
                self.window = self.window.max(self.prior_window);
                self.grow_window(sample);
            }
            None => self.grow_window(sample),
        }
        let most = if self.is_probing_rtt() { self.min_window() } else { u64::MAX };
        self.window = self.window.clamp(self.min_window(), most);
    }

    fn grow_window(&mut self, sample: &RateSample) {
        let starting = matches!(self.mode, Mode::Startup | Mode::Drain);
        let extra = if self.pipe_is_full() { self.path.aggregation_allowance() } else { 0 };
        let target = self.target_with(if starting { STARTUP_GAIN } else { WINDOW_GAIN }, extra);
        if self.pipe_is_full() {
            self.window = (self.window + sample.acked).min(target);
        } else if self.window < target || sample.delivered < INITIAL_PACKETS * self.mtu {
            self.window += sample.acked;
        }
    }

    /// `gain` times the path's volume, and room for the bursts that the two ends hold.
    fn target_in_flight(&self, gain: f64) -> u64 {
        self.target_with(gain, 0)
    }

    fn target_with(&self, gain: f64, extra: u64) -> u64 {
        let volume = (self.path.bdp() as f64 * gain) as u64;
        if !self.is_tcp {
            return volume + extra + 3 * burst_size(self.pacing_rate, self.mtu);
        }
        // An even number spares the wait for a delayed ACK, and a probe needs room on any path.
        let segments = volume.div_ceil(self.mtu) + extra / self.mtu + 3 * self.offload_segments();
        let is_probing = matches!(self.mode, Mode::ProbeBandwidth { phase: 0, .. });
        (segments.next_multiple_of(2) + if is_probing { 2 } else { 0 }) * self.mtu
    }

    fn min_window(&self) -> u64 {
        MIN_PACKETS * self.mtu
    }

    fn save_window(&mut self) {
        let reduced = self.recovering_since.is_some() || self.is_probing_rtt();
        self.prior_window = if reduced { self.prior_window.max(self.window) } else { self.window };
    }
}

fn startup_rate(window: u64, rtt: Duration) -> Bitrate {
    Bitrate::of(DataSize::from_bytes(window), rtt.max(Duration::from_micros(1))) * STARTUP_GAIN
}
