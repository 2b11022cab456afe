//! BBR version 1 (Cardwell et al., 2016), the version in Linux, with its constants.

use std::time::Duration;

use base::{Bitrate, DataSize, Seed, SeededRng, Time};
use rand::RngExt;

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
/// How many round trips a maximum is remembered for.
const FILTER_ROUNDS: usize = 10;
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(10);
const LONGEST_AGGREGATION: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
pub struct Bbr {
    mtu: u64,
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
            rng: seed.rng(),
            path: PathModel::default(),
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
        self.advance_mode(sample, update.round_started);
        if update.min_rtt_expired && !self.idle_restart && !self.is_probing_rtt() {
            self.save_window();
            self.mode = Mode::ProbeRtt { until: None, round_done: false };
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

    fn advance_mode(&mut self, sample: &RateSample, round_started: bool) {
        let now = sample.now;
        match self.mode {
            Mode::Startup if self.pipe_is_full() => self.mode = Mode::Drain,
            Mode::Drain if sample.in_flight <= self.target_in_flight(1.0) => self.start_cycle(now),
            Mode::ProbeBandwidth { phase, since } if self.phase_is_over(phase, since, sample) => {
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

    fn phase_is_over(&self, phase: usize, since: Time, sample: &RateSample) -> bool {
        let lasted = sample.now - since > self.path.min_rtt().unwrap_or_default();
        let flight = sample.in_flight + sample.acked;
        match CYCLE[phase] {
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
        let target = self.target_in_flight(if starting { STARTUP_GAIN } else { WINDOW_GAIN });
        if self.pipe_is_full() {
            self.window =
                (self.window + sample.acked).min(target + self.path.aggregation_allowance());
        } else if self.window < target || sample.delivered < INITIAL_PACKETS * self.mtu {
            self.window += sample.acked;
        }
    }

    /// `gain` times the path's volume, and room for the bursts that the two ends hold.
    fn target_in_flight(&self, gain: f64) -> u64 {
        (self.path.bdp() as f64 * gain) as u64 + 3 * burst_size(self.pacing_rate, self.mtu)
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

/// The path's bandwidth, its round-trip time and how it aggregates ACKs.
#[derive(Debug, Clone, Default)]
struct PathModel {
    round: u64,
    /// The round trip ends when a packet sent with this much delivered is acknowledged.
    round_ends_at: u64,
    bandwidth: WindowedMax,
    /// The least round-trip time, and when it was seen.
    min_rtt: Option<(Duration, Time)>,
    /// Bytes acknowledged beyond what the bandwidth explains.
    extra_acked: WindowedMax,
    ack_epoch_start: Time,
    ack_epoch_bytes: u64,
}

/// What a sample brought besides new estimates.
struct Update {
    round_started: bool,
    min_rtt_expired: bool,
}

impl PathModel {
    fn bandwidth(&self) -> Bitrate {
        Bitrate::from_bps(self.bandwidth.max)
    }

    fn min_rtt(&self) -> Option<Duration> {
        self.min_rtt.map(|(rtt, _)| rtt)
    }

    /// The bandwidth-delay product in bytes.
    fn bdp(&self) -> u64 {
        self.bandwidth().over(self.min_rtt().unwrap_or_default()).bytes()
    }

    /// The bytes it takes to keep sending through a pause in the ACKs.
    fn aggregation_allowance(&self) -> u64 {
        (self.extra_acked.max as u64).min(self.bandwidth().over(LONGEST_AGGREGATION).bytes())
    }

    fn update(&mut self, sample: &RateSample, window: u64) -> Update {
        let round_started = sample.prior_delivered >= self.round_ends_at;
        if round_started {
            self.round += 1;
            self.restart_round(sample);
        }
        if let Some(rate) = sample.rate
            && (!sample.app_limited || rate >= self.bandwidth())
        {
            self.bandwidth.add(self.round, rate.bps());
        }
        self.update_aggregation(sample, window);

        let rtt = sample.now - sample.sent;
        let min_rtt_expired =
            self.min_rtt.is_some_and(|(_, seen)| sample.now - seen > MIN_RTT_LIFETIME);
        if min_rtt_expired || self.min_rtt().is_none_or(|least| rtt < least) {
            self.min_rtt = Some((rtt, sample.now));
        }
        Update { round_started, min_rtt_expired }
    }

    fn restart_round(&mut self, sample: &RateSample) {
        self.round_ends_at = sample.delivered;
    }

    /// Counts the least round-trip time as measured at `now`.
    fn renew_min_rtt(&mut self, now: Time) {
        self.min_rtt = self.min_rtt().map(|rtt| (rtt, now));
    }

    fn update_aggregation(&mut self, sample: &RateSample, window: u64) {
        let mut expected = self.bandwidth().over(sample.now - self.ack_epoch_start).bytes();
        if self.ack_epoch_bytes <= expected {
            (self.ack_epoch_start, self.ack_epoch_bytes, expected) = (sample.now, 0, 0);
        }
        self.ack_epoch_bytes += sample.acked;
        self.extra_acked.add(self.round, (self.ack_epoch_bytes - expected).min(window) as f64);
    }
}

/// The largest value of the last [`FILTER_ROUNDS`] rounds. It ages only when a value is added, so an
/// idle sender forgets nothing.
#[derive(Debug, Clone, Default)]
struct WindowedMax {
    by_round: [f64; FILTER_ROUNDS],
    round: u64,
    max: f64,
}

impl WindowedMax {
    fn add(&mut self, round: u64, value: f64) {
        if round > self.round {
            for passed in (self.round + 1..=round).take(FILTER_ROUNDS) {
                self.by_round[passed as usize % FILTER_ROUNDS] = 0.0;
            }
            self.round = round;
            self.max = self.by_round.into_iter().fold(0.0, f64::max);
        }
        let slot = &mut self.by_round[round as usize % FILTER_ROUNDS];
        *slot = slot.max(value);
        self.max = self.max.max(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_maximum_is_forgotten_after_ten_rounds() {
        let mut recent = WindowedMax::default();
        recent.add(1, 30.0);
        recent.add(10, 5.0);
        assert_eq!(recent.max, 30.0);
        recent.add(11, 4.0);
        assert_eq!(recent.max, 5.0);
        recent.add(1_000_000, 1.0);
        assert_eq!(recent.max, 1.0);
    }
}
