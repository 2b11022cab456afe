//! SCReAM version 2, after Johansson and Westerlund's Internet-Draft (`draft-johansson-ccwg-
//! rfc8298bis-screamv2`), with its names and recommended values. Times are in seconds, sizes in bytes.
//!
//! The draft keeps changing. This is the revision with one gain for `l4s_alpha`, 1/16.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Spec};

use super::one_way::BaseDelay;
use super::{Context, Controller, ControllerError, Decision, Feedback, SentPacket};
use crate::{Ecn, RateLimits};

pub const ABOUT: &str =
    "SCReAM v2: a window that follows delay, loss and L4S marks (compensate=true)";

const QDELAY_TARGET_LO: f64 = 0.06;
const QDELAY_TARGET_HI: f64 = 0.4;
const QDELAY_AVG_G: f64 = 1.0 / 4.0;
const MIN_REF_WND: f64 = 3000.0;
const BYTES_IN_FLIGHT_HEAD_ROOM: f64 = 2.0;
const BETA_LOSS: f64 = 0.7;
const BETA_ECN: f64 = 0.8;
const REF_WND_OVERHEAD: f64 = 1.5;
const POST_CONGESTION_DELAY: f64 = 4.0;
/// After this long without congestion, the first mark takes at least `FIRST_BACKOFF`.
const LONG_CALM: f64 = 5.0;
const FIRST_BACKOFF: f64 = 0.25;
const REF_WND_I_INTERVAL: f64 = 0.25;
const MUL_INCREASE_FACTOR: f64 = 0.02;
const VIRTUAL_RTT: f64 = 0.025;
const L4S_AVG_G: f64 = 1.0 / 16.0;
const L4S_ALPHA_INTERVAL: f64 = 0.01;
const RATE_PACE_MIN: Bitrate = Bitrate::from_kbps(50.0);
const PACKET_PACING_HEADROOM: f64 = 1.5;
/// Feedback should take this share of the rate, in packets of this size.
const FEEDBACK_SHARE: f64 = 0.02;
const FEEDBACK_SIZE: DataSize = DataSize::from_bytes(100);
const LONGEST_FEEDBACK_INTERVAL: Duration = Duration::from_millis(100);
const BASE_HISTORY: Duration = Duration::from_secs(600);
/// The third quartile of a normal distribution's upper half, in standard deviations.
const HIGH_FRAME_DEVIATIONS: f64 = 1.15;
/// This revision leaves the rest open. The first two are from a later one.
const BYTES_IN_FLIGHT_LIMIT: f64 = 0.9;
const BYTES_IN_FLIGHT_LIMIT_COMPENSATION: f64 = 1.5;
const L4S_ACTIVE_FOR: f64 = 10.0;
const QDELAY_SAMPLE_INTERVAL: f64 = 0.05;
const LOSS_EVENT_RATE_G: f64 = 0.01;

#[derive(Default)]
struct State {
    ref_wnd: f64,
    ref_wnd_i: f64,
    s_rtt: f64,
    qdelay: f64,
    qdelay_avg: f64,
    l4s_alpha: f64,
    /// The packets delivered and marked since `l4s_alpha` was updated.
    delivered: u32,
    marked: u32,
    /// Since the last reaction.
    loss_detected: bool,
    mark_detected: bool,
    bytes_in_flight: f64,
    max_bytes_in_flight: f64,
    max_bytes_in_flight_prev: f64,
    loss_this_rtt: bool,
    loss_event_rate: f64,
    /// When each last happened.
    round_began: f64,
    alpha_updated: f64,
    qdelay_avg_updated: f64,
    ref_wnd_i_updated: f64,
    congestion_detected: f64,
    last_mark: Option<f64>,
}

struct Scream {
    limits: RateLimits,
    mss: f64,
    is_l4s: bool,
    frame_period: Duration,
    rel_framesize_high: f64,
    base: BaseDelay,
    /// `None` if the compensation for competing flows is off.
    compensation: Option<Compensation>,
    qdelay_target: f64,
    target: Bitrate,
    state: State,
}

/// Raises the delay target when the queue looks like another flow's.
#[derive(Default)]
struct Compensation {
    /// Queueing delays over `QDELAY_TARGET_LO`, the latest first.
    history: VecDeque<f64>,
    sampled: f64,
}

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let settings = context.settings;
    Ok(Box::new(Scream {
        limits: settings.limits(),
        mss: settings.packet_size as f64,
        is_l4s: matches!(settings.ecn(), Ecn::On | Ecn::L4s),
        frame_period: Duration::from_secs_f64(1.0 / settings.fps()),
        rel_framesize_high: 1.0 + HIGH_FRAME_DEVIATIONS * settings.frame_variation,
        base: BaseDelay::new(BASE_HISTORY),
        compensation: spec.take("compensate")?.unwrap_or(true).then(Compensation::default),
        qdelay_target: QDELAY_TARGET_LO,
        target: settings.limits().start,
        state: State { ref_wnd: MIN_REF_WND, ref_wnd_i: 1.0, ..State::default() },
    }))
}

impl Controller for Scream {
    fn on_sent(&mut self, packet: &SentPacket) {
        let it = &mut self.state;
        it.bytes_in_flight = packet.in_flight.bytes() as f64;
        it.max_bytes_in_flight = it.max_bytes_in_flight.max(it.bytes_in_flight);
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        if let Some(rtt) = feedback.packets.iter().rev().find_map(|packet| packet.rtt) {
            let now = feedback.now.as_secs_f64();
            let bytes_in_flight_ratio = self.state.bytes_in_flight / self.state.ref_wnd;
            let unmarked = self.record(feedback, rtt.as_secs_f64());
            self.reduce_window(now);
            self.increase_window(now, unmarked);
            self.update_target(now, bytes_in_flight_ratio);
        }
        let send_wnd = self.state.ref_wnd * REF_WND_OVERHEAD * self.rel_framesize_high;
        let feedback_interval = (self.target * FEEDBACK_SHARE).time_for(FEEDBACK_SIZE);
        Ok(Decision {
            pacing: Some(self.target.max(RATE_PACE_MIN) * PACKET_PACING_HEADROOM),
            window: Some(DataSize::from_bytes(send_wnd as u64)),
            scalable: true,
            feedback_interval: Some(
                feedback_interval.min(self.frame_period).min(LONGEST_FEEDBACK_INTERVAL),
            ),
            ..Decision::rate(self.target)
        })
    }
}

impl Scream {
    /// Updates the averages. Returns the bytes newly acknowledged without a mark, lost ones included.
    fn record(&mut self, feedback: &Feedback, rtt: f64) -> f64 {
        let (now, it) = (feedback.now.as_secs_f64(), &mut self.state);
        if it.s_rtt == 0.0 {
            (it.s_rtt, it.congestion_detected) = (rtt, now);
        }
        // On a link with no delay, the rate would otherwise be a division by zero.
        it.s_rtt = (it.s_rtt + (rtt - it.s_rtt) / 8.0).max(1e-4);
        it.bytes_in_flight = feedback.in_flight.bytes() as f64;
        let mut unmarked = 0.0;
        for packet in &feedback.packets {
            let is_lost = packet.received.is_none();
            it.qdelay = self.base.queueing(packet).unwrap_or(it.qdelay);
            it.delivered += u32::from(!is_lost);
            it.marked += u32::from(packet.marked);
            it.loss_detected |= is_lost;
            it.loss_this_rtt |= is_lost;
            it.mark_detected |= packet.marked;
            it.last_mark = packet.marked.then_some(now).or(it.last_mark);
            unmarked += if packet.marked { 0.0 } else { packet.sent.size.bytes() as f64 };
        }
        if now - it.alpha_updated >= L4S_ALPHA_INTERVAL.min(it.s_rtt) {
            let fraction = f64::from(it.marked) / f64::from(it.delivered);
            it.l4s_alpha += L4S_AVG_G * (fraction - it.l4s_alpha);
            (it.alpha_updated, it.delivered, it.marked) = (now, 0, 0);
        }
        if now - it.qdelay_avg_updated >= it.s_rtt {
            it.qdelay_avg =
                it.qdelay.min(it.qdelay_avg + QDELAY_AVG_G * (it.qdelay - it.qdelay_avg));
            it.qdelay_avg_updated = now;
        }
        if now - it.round_began >= it.s_rtt {
            it.max_bytes_in_flight_prev = std::mem::take(&mut it.max_bytes_in_flight);
            let was_lossy = f64::from(std::mem::take(&mut it.loss_this_rtt));
            it.loss_event_rate += LOSS_EVENT_RATE_G * (was_lossy - it.loss_event_rate);
            it.round_began = now;
        }
        if let Some(compensation) = &mut self.compensation {
            self.qdelay_target = compensation.adjust(now, self.qdelay_target, it);
        }
        unmarked
    }

    fn reduce_window(&mut self, now: f64) {
        let (ref_wnd_ratio, l4s_active) = (self.ref_wnd_ratio(), self.is_l4s_active(now));
        let it = &mut self.state;
        if now - it.congestion_detected < VIRTUAL_RTT.min(it.s_rtt) {
            return;
        }
        let is_loss = std::mem::take(&mut it.loss_detected);
        let is_ce = std::mem::take(&mut it.mark_detected);
        // Two marks a round trip are what an L4S queue would give. With fewer, delay stands in.
        let alpha_limit = 2.0 * self.mss * 8.0 / self.target.bps() / it.s_rtt;
        let threshold = self.qdelay_target / 2.0;
        let is_virtual_ce = it.qdelay > threshold && (it.l4s_alpha < alpha_limit || !l4s_active);
        if !(is_loss || is_ce || is_virtual_ce) {
            return;
        }
        if now - it.ref_wnd_i_updated > REF_WND_I_INTERVAL {
            (it.ref_wnd_i, it.ref_wnd_i_updated) = (it.ref_wnd, now);
        }
        if is_loss {
            it.ref_wnd *= BETA_LOSS;
        }
        if is_ce && self.is_l4s {
            let mut backoff = it.l4s_alpha / 2.0 * (1.0 - 2.0 * ref_wnd_ratio).max(0.8);
            if now - it.congestion_detected > LONG_CALM {
                it.ref_wnd = it.ref_wnd.min(it.max_bytes_in_flight_prev);
                (backoff, it.l4s_alpha) = (backoff.max(FIRST_BACKOFF), FIRST_BACKOFF);
            }
            it.ref_wnd *= 1.0 - backoff;
        } else if is_ce {
            it.ref_wnd *= BETA_ECN;
        }
        if is_virtual_ce {
            it.ref_wnd *= 1.0 - ((it.qdelay_avg - threshold) / threshold).clamp(0.0, 1.0) / 2.0;
        }
        it.ref_wnd = it.ref_wnd.max(MIN_REF_WND);
        it.congestion_detected = now;
    }

    fn increase_window(&mut self, now: f64, unmarked: f64) {
        let (ratio, it) = (self.ref_wnd_ratio(), &self.state);
        // Growth is slow near the window at which congestion last came, but not for a large L4S one.
        let least = if self.is_l4s_active(now) { (0.02 / ratio).clamp(0.1, 1.0) } else { 0.1 };
        let scale = (4.0 * (it.ref_wnd - it.ref_wnd_i) / it.ref_wnd_i).powi(2).clamp(least, 1.0);
        let post_congestion_scale =
            ((now - it.congestion_detected) / POST_CONGESTION_DELAY).min(1.0);
        let additive = unmarked * ratio * (it.s_rtt / VIRTUAL_RTT).min(1.0).powi(2) * scale;
        let factor =
            1.0 + MUL_INCREASE_FACTOR * it.ref_wnd / self.mss * post_congestion_scale * scale;
        let in_flight = it.max_bytes_in_flight.max(it.max_bytes_in_flight_prev);
        if it.ref_wnd + additive * factor <= self.mss + in_flight * BYTES_IN_FLIGHT_HEAD_ROOM {
            self.state.ref_wnd += additive * factor;
        }
    }

    fn update_target(&mut self, now: f64, bytes_in_flight_ratio: f64) {
        let mut scale = 1.0 - (self.ref_wnd_ratio() - 0.1).clamp(0.0, 0.8);
        if !self.is_l4s_active(now) {
            scale /= (bytes_in_flight_ratio / BYTES_IN_FLIGHT_LIMIT)
                .clamp(1.0, BYTES_IN_FLIGHT_LIMIT_COMPENSATION);
        }
        let rate = Bitrate::from_bps(scale * 8.0 * self.state.ref_wnd / self.state.s_rtt);
        self.target = self.limits.clamp(rate);
    }

    fn ref_wnd_ratio(&self) -> f64 {
        (self.mss / self.state.ref_wnd).min(1.0)
    }

    fn is_l4s_active(&self, now: f64) -> bool {
        self.is_l4s && self.state.last_mark.is_some_and(|time| now - time < L4S_ACTIVE_FOR)
    }
}

impl Compensation {
    fn adjust(&mut self, now: f64, target: f64, state: &State) -> f64 {
        if now - self.sampled < QDELAY_SAMPLE_INTERVAL {
            return target;
        }
        self.sampled = now;
        self.history.push_front(state.qdelay / QDELAY_TARGET_LO);
        self.history.truncate(200);
        let mean = |count: usize, power| {
            let latest = self.history.iter().take(count);
            latest.clone().map(|it| it.powi(power)).sum::<f64>() / latest.len() as f64
        };
        let variance = (mean(200, 2) - mean(200, 1).powi(2)).max(0.0);
        let new_target = (mean(50, 1) + variance.sqrt()) * QDELAY_TARGET_LO;
        let adjusted = if state.loss_event_rate > 0.002 {
            1.5 * new_target
        } else if variance < 0.2 {
            new_target
        } else if new_target < QDELAY_TARGET_LO {
            new_target.max(target * 0.5)
        } else {
            target * 0.9
        };
        adjusted.clamp(QDELAY_TARGET_LO, QDELAY_TARGET_HI)
    }
}
