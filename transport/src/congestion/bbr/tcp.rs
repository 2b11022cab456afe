//! BBR under TCP, which has states of recovery, its own pacer and a window of whole segments.

use std::time::Duration;

use base::{Bitrate, Seed, Time};

use super::path::PathModel;
use super::policer::PolicerDetector;
use super::{Bbr, Mode, PACING_MARGIN, startup_rate};
use crate::congestion::delivery::{RateSample, Sampler};
use crate::congestion::pacer::PAIRS_FROM;
use crate::congestion::{Phase, Window};

#[derive(Debug, Clone)]
pub struct TcpBbr {
    core: Bbr,
    policer: PolicerDetector,
    /// For the first round of a recovery, a packet is sent only as one leaves.
    is_conserving: bool,
    /// Bytes found lost that the policer's detector has yet to hear of.
    lost: u64,
}

impl Bbr {
    /// A millisecond's worth.
    pub(super) fn offload_segments(&self) -> u64 {
        let bytes = (self.pacing_rate.bps() / 8192.0) as u64;
        (bytes.min(u16::MAX.into()) / self.mtu).max(self.least_segments())
    }

    fn least_segments(&self) -> u64 {
        if self.pacing_rate < PAIRS_FROM { 1 } else { 2 }
    }
}

impl TcpBbr {
    pub fn new(mss: u64, seed: Seed) -> TcpBbr {
        let core = Bbr { is_tcp: true, path: PathModel::approximate(), ..Bbr::new(mss, seed) };
        TcpBbr { core, policer: PolicerDetector::default(), is_conserving: false, lost: 0 }
    }

    pub fn on_handshake(&mut self, now: Time, rtt: Duration) {
        self.core.path.update_min_rtt(now, Some(rtt));
        self.core.pacing_rate = startup_rate(self.core.window, rtt) * PACING_MARGIN;
    }

    pub fn pacing_rate(&self) -> Bitrate {
        self.core.pacing_rate
    }

    /// The smallest burst.
    pub fn least_segments(&self) -> u64 {
        self.core.least_segments()
    }

    /// The application sends again after a pause.
    pub fn on_restart(&mut self, now: Time, window: &mut Window) {
        self.core.path.restart_ack_epoch(now);
        self.with_window(window, |bbr| bbr.core.on_restart(now));
    }

    /// A loss or a mark is about to shrink `window`, which is restored afterwards.
    pub fn on_congestion(&mut self, window: &mut Window) {
        self.with_window(window, |bbr| bbr.core.save_window());
    }

    pub fn on_lost(&mut self, segments: u64) {
        self.lost += segments * self.core.mtu;
    }

    pub fn on_timeout(&mut self, now: Time) {
        self.core.recovering_since = Some(now);
        self.core.full_bandwidth = Bitrate::ZERO;
    }

    /// The loss was none.
    pub fn on_undo(&mut self) {
        if !self.core.pipe_is_full() {
            (self.core.full_bandwidth, self.core.rounds_without_growth) = (Bitrate::ZERO, 0);
        }
        (self.policer, self.core.path.policed) = Default::default();
    }

    /// Updates the model and the mode. `prior_flight` and `lost` are segments: those in flight
    /// before this ACK, and those that it showed lost. The pacer is busy for `pause` yet.
    pub fn on_ack(
        &mut self,
        sample: &RateSample,
        rtt: Option<Duration>,
        [prior_flight, lost]: [u64; 2],
        pause: Duration,
        window: &mut Window,
    ) {
        self.with_window(window, |bbr| {
            let core = &mut bbr.core;
            core.lost_since_ack = lost > 0;
            let round_started =
                sample.rate.is_some() && core.path.update_bandwidth(sample, core.window);
            bbr.is_conserving &= !round_started;
            if sample.rate.is_some() {
                bbr.watch_for_policer(sample, lost, round_started);
            }
            bbr.advance(sample, prior_flight, pause, round_started);
            let core = &mut bbr.core;
            if core.path.update_min_rtt(sample.now, rtt) {
                core.start_rtt_probe();
            }
            if core.is_probing_rtt() {
                core.advance_mode(sample, 0, round_started);
            }
            core.idle_restart = false;
            core.pace(core.pacing_gain());
        });
    }

    /// Moves `window`, after [`on_ack`](Self::on_ack).
    pub fn set_window(
        &mut self,
        sample: &RateSample,
        lost: u64,
        phase: Phase,
        sampler: &mut Sampler,
        window: &mut Window,
    ) {
        self.with_window(window, |TcpBbr { core, is_conserving, .. }| {
            let replaced = sample.in_flight + sample.acked;
            core.window = core.window.saturating_sub(lost * core.mtu).max(core.mtu);
            if phase == Phase::Recovery && core.recovering_since.is_none() {
                (core.recovering_since, *is_conserving) = (Some(sample.now), true);
                core.path.restart_round(sample);
                core.window = replaced;
            } else if phase < Phase::Recovery && core.recovering_since.take().is_some() {
                (core.window, *is_conserving) = (core.window.max(core.prior_window), false);
            }
            if *is_conserving {
                core.window = core.window.max(replaced);
            } else {
                core.grow_window(sample);
                core.window = core.window.max(core.min_window());
            }
            if core.is_probing_rtt() {
                core.window = core.window.min(core.min_window());
                sampler.mark_app_limited();
            }
        });
    }

    fn watch_for_policer(&mut self, sample: &RateSample, lost: u64, round_started: bool) {
        let lost = if lost > 0 { std::mem::take(&mut self.lost) } else { 0 };
        self.policer.update(sample, lost, round_started);
        let was_policed = std::mem::replace(&mut self.core.path.policed, self.policer.rate());
        let is_cycling = matches!(self.core.mode, Mode::ProbeBandwidth { .. });
        if was_policed.is_some() && self.core.path.policed.is_none() && is_cycling {
            self.core.start_cycle(sample.now);
        }
    }

    /// Through start-up, draining and the gain cycle, by what will be in the network when the
    /// next burst leaves.
    fn advance(&mut self, sample: &RateSample, prior: u64, pause: Duration, round_started: bool) {
        let core = &mut self.core;
        let burst = if core.pacing_gain() > 1.0 { core.offload_segments() } else { 0 };
        let leaving = core.path.bandwidth().over(pause).bytes() / core.mtu;
        let [before, after] = [prior, sample.in_flight / core.mtu]
            .map(|flight| (flight + burst).saturating_sub(leaving) * core.mtu);
        if round_started && !sample.app_limited {
            core.check_full_pipe();
        }
        if core.mode == Mode::Startup && core.pipe_is_full() {
            core.mode = Mode::Drain;
        }
        if !core.is_probing_rtt() {
            core.advance_mode(&RateSample { in_flight: after, ..*sample }, before, round_started);
        }
    }

    fn with_window(&mut self, window: &mut Window, work: impl FnOnce(&mut TcpBbr)) {
        self.core.window = window.size * self.core.mtu;
        work(self);
        window.size = self.core.window / self.core.mtu;
    }
}
