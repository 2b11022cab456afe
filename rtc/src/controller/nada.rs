//! NADA (RFC 8698), with the RFC's names and default values. Times are in seconds.
//!
//! The receiver's calculations are done at the sender, as its section 6.4 allows.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Spec, Time};

use super::one_way::BaseDelay;
use super::{Context, Controller, ControllerError, Decision, Feedback, PacketReport};
use crate::RateLimits;

pub const ABOUT: &str = "RFC 8698: delay, loss and marks as one signal (priority=1)";

const XREF: f64 = 0.01;
const KAPPA: f64 = 0.5;
const ETA: f64 = 2.0;
const TAU: f64 = 0.5;
const DELTA: Duration = Duration::from_millis(100);
const LOGWIN: Duration = Duration::from_millis(500);
const QEPS: f64 = 0.01;
const DFILT: f64 = 0.12;
const GAMMA_MAX: f64 = 0.5;
const QBOUND: f64 = 0.05;
const MULTILOSS: f64 = 7.0;
const QTH: f64 = 0.05;
const LAMBDA: f64 = 0.5;
const PLRREF: f64 = 0.01;
const PMRREF: f64 = 0.01;
const DLOSS: f64 = 0.01;
const DMARK: f64 = 0.002;
/// Both BETA_S and BETA_V.
const BETA: f64 = 0.1;
const ALPHA: f64 = 0.1;
/// The most that the pacer's queue moves the encoder's rate and the sending rate by.
const LARGEST_SHAPING: f64 = 0.05;
const MINIMUM_FILTER_TAPS: usize = 15;
const BASE_HISTORY: Duration = Duration::from_secs(600);
/// From the authors' `ns3-rmcat`. Without it, the end of heavy loss multiplies the rate.
const XMAX: f64 = 0.5;
/// RFC 5348, section 5.4, from the latest interval back.
const LOSS_INTERVAL_WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];

struct Nada {
    limits: RateLimits,
    fps: f64,
    priority: f64,
    base: BaseDelay,
    /// The packets sent within LOGWIN of the latest, each with its queueing delay.
    recent: VecDeque<(PacketReport, Option<f64>)>,
    filter: VecDeque<f64>,
    loss_intervals: LossIntervals,
    p_loss: f64,
    p_mark: f64,
    x_prev: f64,
    r_ref: Bitrate,
    last_update: Option<Time>,
}

/// Counts of packets from one loss event to the next.
#[derive(Default)]
struct LossIntervals {
    /// The latest first.
    closed: VecDeque<f64>,
    open: f64,
    since_loss: f64,
    event_began: Option<Time>,
}

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let limits = context.settings.limits();
    Ok(Box::new(Nada {
        limits,
        fps: context.settings.fps(),
        priority: spec.take_in("priority", 0.01..=100.0)?.unwrap_or(1.0),
        base: BaseDelay::new(BASE_HISTORY),
        recent: VecDeque::new(),
        filter: VecDeque::new(),
        loss_intervals: LossIntervals::default(),
        p_loss: 0.0,
        p_mark: 0.0,
        x_prev: 0.0,
        r_ref: limits.start,
        last_update: None,
    }))
}

impl Controller for Nada {
    fn interval(&self) -> Option<Duration> {
        Some(DELTA)
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        let rtt = feedback.rtt.unwrap_or_default();
        feedback.packets.iter().for_each(|packet| self.record(packet, rtt));
        if !feedback.packets.is_empty() {
            self.update_reference_rate(feedback.now, rtt);
        }
        // Equations 11 to 14, which drain the pacer's queue from both ends.
        let r_ref = self.r_ref.bps();
        let r_diff = (BETA * feedback.pacer_queue.bits() * self.fps).min(LARGEST_SHAPING * r_ref);
        let [r_vin, r_send] =
            [-r_diff, r_diff].map(|it| self.limits.clamp(Bitrate::from_bps(r_ref + it)));
        Ok(Decision { pacing: Some(r_send), ..Decision::rate(r_vin) })
    }
}

impl Nada {
    fn record(&mut self, packet: &PacketReport, rtt: Duration) {
        let d_queue = self.base.queueing(packet);
        self.filter.extend(d_queue);
        if self.filter.len() > MINIMUM_FILTER_TAPS {
            self.filter.pop_front();
        }
        self.loss_intervals.record(packet, rtt);
        self.recent.push_back((*packet, d_queue));
        while self.recent.front().is_some_and(|old| packet.sent.time - old.0.sent.time > LOGWIN) {
            self.recent.pop_front();
        }
    }

    /// Equations 3 to 9.
    fn update_reference_rate(&mut self, now: Time, rtt: Duration) {
        let delta = self.last_update.replace(now).map_or(DELTA, |last| now - last).as_secs_f64();
        let x_curr = self.congestion_signal();
        let is_underused = self.recent.iter().all(|(_, delay)| delay.is_some_and(|it| it < QEPS));
        let r_ref = if is_underused {
            let gamma = GAMMA_MAX.min(QBOUND / ((rtt + DELTA).as_secs_f64() + DFILT));
            self.r_ref.max(self.receiving_rate() * (1.0 + gamma))
        } else {
            let x_offset = x_curr - self.priority * XREF * self.limits.max.bps() / self.r_ref.bps();
            let x_diff = x_curr - self.x_prev;
            let change = KAPPA * (delta / TAU * x_offset / TAU + ETA * x_diff / TAU);
            self.r_ref * (1.0 - change).max(0.0)
        };
        (self.r_ref, self.x_prev) = (self.limits.clamp(r_ref), x_curr);
    }

    /// Equations 1, 2 and 10.
    fn congestion_signal(&mut self) -> f64 {
        let share = |is: fn(&PacketReport) -> bool| {
            self.recent.iter().filter(|it| is(&it.0)).count() as f64 / self.recent.len() as f64
        };
        self.p_loss += ALPHA * (share(|it| it.received.is_none()) - self.p_loss);
        self.p_mark += ALPHA * (share(|it| it.marked) - self.p_mark);
        let d_queue = self.filter.iter().copied().reduce(f64::min).unwrap_or(0.0);
        let warped =
            if d_queue < QTH { d_queue } else { QTH * (-LAMBDA * (d_queue - QTH) / QTH).exp() };
        let d_tilde = d_queue + self.loss_intervals.recency() * (warped - d_queue);
        let penalties =
            DMARK * (self.p_mark / PMRREF).powi(2) + DLOSS * (self.p_loss / PLRREF).powi(2);
        (d_tilde + penalties).min(XMAX)
    }

    fn receiving_rate(&self) -> Bitrate {
        let arrivals =
            || self.recent.iter().filter_map(|(it, _)| Some((it.received?, it.sent.size)));
        let last = arrivals().map(|it| it.0).max().unwrap_or(Time::ZERO);
        let within = arrivals().filter(|(time, _)| last - *time < LOGWIN);
        Bitrate::of(within.map(|it| it.1).sum::<DataSize>(), LOGWIN)
    }
}

impl LossIntervals {
    fn record(&mut self, packet: &PacketReport, rtt: Duration) {
        self.open += 1.0;
        self.since_loss += 1.0;
        if packet.received.is_some() {
            return;
        }
        self.since_loss = 0.0;
        if self.event_began.is_none_or(|began| packet.sent.time > began + rtt) {
            self.event_began = Some(packet.sent.time);
            self.closed.push_front(std::mem::take(&mut self.open));
            self.closed.truncate(LOSS_INTERVAL_WEIGHTS.len());
        }
    }

    /// One while the last loss has not expired, and then down to zero over one more interval.
    fn recency(&self) -> f64 {
        if self.closed.is_empty() {
            return 0.0;
        }
        let weighted =
            self.closed.iter().zip(LOSS_INTERVAL_WEIGHTS).map(|(it, weight)| it * weight);
        let loss_int =
            weighted.sum::<f64>() / LOSS_INTERVAL_WEIGHTS[..self.closed.len()].iter().sum::<f64>();
        (MULTILOSS + 1.0 - self.since_loss / loss_int).clamp(0.0, 1.0)
    }
}
