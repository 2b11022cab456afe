//! LinkLab's own controller: it measures the capacity with every frame, and sends just under it.
//!
//! `meter` gives the capacity, the standing queue and the jitter. The rate falls to a share of that
//! capacity at once and rises to it smoothly, and the target is lower still while a queue drains.
//! `cross_traffic` and `loss` each find out, by sending less, whether a queue or a loss is the
//! call's own doing. Times are in seconds and rates in bit/s. The constants were fitted on training
//! traces and on synthetic links.

mod cross_traffic;
mod loss;
mod meter;

use base::{Bitrate, DataSize, Spec, Time};

use self::cross_traffic::{CrossTraffic, Sending};
use self::loss::LossLimit;
use self::meter::Meter;
use super::{Context, Controller, ControllerError, Decision, Feedback};
use crate::RateLimits;

pub const ABOUT: &str = "ours: measures the capacity with every frame, and sends just under it";

/// The share of the capacity to use on a steady link. It falls as the capacity keeps falling short.
const USE: f64 = 0.93;
const CAUTION: f64 = 2.5;
const USUAL_MEMORY: f64 = 1.0;
const SHORTFALL_MEMORY: f64 = 4.0;
/// Added to that, up to a share of the capacity. It lets a slower call gain on a faster one.
const BONUS: f64 = 45e3;
const LARGEST_BONUS: f64 = 0.155;
/// The rate aims at no more than this many times what is delivered.
const REACH: f64 = 1.8;
/// The time constant of a rise: until the link is first met, later, and in round trips at least.
const FIRST_RISE: f64 = 0.1;
const RISE: f64 = 0.35;
const RISE_RTTS: f64 = 2.4;
/// The target drains a queue in this long, or in two round trips, down to a share of the rate.
const DRAIN: f64 = 0.17;
const DEEPEST_DRAIN: f64 = 0.22;
/// What waits in the pacer counts this many times.
const PACER_WEIGHT: f64 = 1.35;
/// Feedback that is later than this means a queue.
const LATENESS: f64 = 0.014;
/// The window has room for this much queue, at a rate that follows a fall with this time constant.
const WINDOW_SLACK: f64 = 0.2;
const WINDOW_MEMORY: f64 = 0.4;
/// Frames leave fast, which measures the link, but not near a rate that brought loss.
const PACING: f64 = 2.0;
const PACING_NEAR_LOSS: f64 = 1.2;
const PACING_ON_TRIAL: f64 = 1.08;
/// Against another flow's queue the rate moves as Reno's does, but gains at least this share a
/// second. A loss then, or a mark at any time, leaves `BACKOFF` of it.
const LEAST_GAIN: f64 = 0.05;
const BACKOFF: f64 = 0.8;
const FIRST_RTT: f64 = 0.3;
/// A longer silence counts as this long, so that no average jumps after an outage.
const LONGEST_STEP: f64 = 0.2;

struct Linklab {
    limits: RateLimits,
    feedback_interval: f64,
    frame_time: f64,
    packet_bits: f64,
    meter: Meter,
    cross_traffic: CrossTraffic,
    loss: LossLimit,
    /// What to send while no queue stands.
    rate: f64,
    window_rate: f64,
    has_met_link: bool,
    /// The round trip without the media's queue. It includes any on the way back.
    empty_rtt: f64,
    usual_capacity: Option<f64>,
    /// The mean share by which the capacity was below the usual.
    shortfall: f64,
    last_update: Option<Time>,
    last_backoff: Time,
}

pub fn build(_: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let settings = context.settings;
    let (limits, frame_time) = (settings.limits(), 1.0 / settings.fps());
    Ok(Box::new(Linklab {
        limits,
        feedback_interval: settings.feedback_interval().as_secs_f64(),
        frame_time,
        packet_bits: settings.packet_size as f64 * 8.0,
        meter: Meter::new(frame_time),
        cross_traffic: CrossTraffic::default(),
        loss: LossLimit::default(),
        rate: limits.start.bps(),
        window_rate: limits.start.bps(),
        has_met_link: false,
        empty_rtt: FIRST_RTT,
        usual_capacity: None,
        shortfall: 0.0,
        last_update: None,
        last_backoff: Time::ZERO,
    }))
}

impl Controller for Linklab {
    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.update(feedback);
        let tolerated = self.meter.quiet().max(self.cross_traffic.tolerated()) - self.meter.least();
        let answer_time = self.empty_rtt + self.feedback_interval + tolerated;
        // In an outage, the lack of feedback is the only sign of the queue.
        let overdue = feedback.unanswered.as_secs_f64() - answer_time - LATENESS;
        let in_pacer = (feedback.pacer_queue.bits() / self.rate - self.frame_time).max(0.0);
        let queue =
            self.cross_traffic.own_queue(&self.meter).max(overdue) + PACER_WEIGHT * in_pacer;
        let share = (1.0 - queue / DRAIN.max(2.0 * self.empty_rtt)).max(DEEPEST_DRAIN);
        let window = (self.window_rate * (answer_time + WINDOW_SLACK)).max(2.0 * self.packet_bits);
        Ok(Decision {
            pacing: Some(Bitrate::from_bps(self.rate * self.pacing(feedback.now.as_secs_f64()))),
            window: Some(DataSize::from_bytes((window / 8.0) as u64)),
            ..Decision::rate(Bitrate::from_bps(self.rate * share))
        })
    }
}

impl Linklab {
    fn update(&mut self, feedback: &Feedback) {
        let now = feedback.now.as_secs_f64();
        let restored = self.loss.update(now, &feedback.packets, self.rate);
        self.rate = restored.map_or(self.rate, |rate| rate.max(self.rate));
        if let Some(empty_rtt) =
            self.meter.record(&feedback.packets, self.cross_traffic.tolerated())
        {
            let last = self.last_update.replace(feedback.now);
            let step =
                last.map_or(0.0, |last| (feedback.now - last).as_secs_f64().min(LONGEST_STEP));
            let faded = self.empty_rtt + (empty_rtt - self.empty_rtt) * step;
            self.empty_rtt = if last.is_some() { faded.max(empty_rtt) } else { empty_rtt };
            self.follow_capacity(feedback, step);
            self.window_rate += (self.rate - self.window_rate) * (step / WINDOW_MEMORY).min(1.0);
        }
        let is_competing = self.cross_traffic.is_present();
        let mut fresh = feedback.packets.iter().filter(|it| it.sent.time > self.last_backoff);
        if fresh.any(|it| it.marked || is_competing && it.received.is_none()) {
            self.rate *= BACKOFF;
            (self.last_backoff, self.has_met_link) = (feedback.now, true);
        }
        self.has_met_link |= self.loss.is_on_trial();
        self.rate =
            self.limits.clamp(Bitrate::from_bps(self.rate.min(self.loss.ceiling(now)))).bps();
        self.window_rate = self.window_rate.max(self.rate);
    }

    fn follow_capacity(&mut self, feedback: &Feedback, step: f64) {
        let reach = REACH * self.meter.delivered() / USE / (1.0 - self.loss.background());
        let capacity = self.meter.capacity().min(reach);
        // On a link that is mostly idle, the busy time is too short to go by.
        let is_measured = self.meter.busy_share() > 0.5;
        let usual = self.usual_capacity.get_or_insert(capacity);
        let shortfall = if is_measured { (1.0 - capacity / *usual).max(0.0) } else { 0.0 };
        *usual += (capacity - *usual) * step / USUAL_MEMORY;
        self.shortfall += (shortfall - self.shortfall) * step / SHORTFALL_MEMORY;

        let load = (feedback.target > self.limits.min).then(|| feedback.target.bps() / capacity);
        let call = Sending { since_last: step, rate: self.rate, load, empty_rtt: self.empty_rtt };
        if let Some(rate) = self.cross_traffic.update(&self.meter, call) {
            // The capacity that seemed to be missing was only the other flow's queue.
            self.shortfall = 0.0;
            self.rate = self.rate.max(rate);
            return self.meter.forget_busy_time();
        }
        let wanted =
            capacity * USE / (1.0 + CAUTION * self.shortfall) + BONUS.min(LARGEST_BONUS * capacity);
        if wanted > self.rate {
            let rise =
                if self.has_met_link { RISE.max(RISE_RTTS * self.empty_rtt) } else { FIRST_RISE };
            let gain = (wanted - self.rate) * (step / rise).min(1.0);
            self.rate += gain.min(self.fair_gain(feedback) * step);
        } else if is_measured {
            (self.rate, self.has_met_link) = (wanted, true);
        }
    }

    /// The most that the rate may gain in a second.
    fn fair_gain(&self, feedback: &Feedback) -> f64 {
        if !self.cross_traffic.is_present() {
            return f64::MAX;
        }
        let rtt = feedback.rtt.unwrap_or_default().as_secs_f64().max(self.feedback_interval);
        (self.packet_bits / rtt.powi(2)).max(LEAST_GAIN * self.rate)
    }

    fn pacing(&self, now: f64) -> f64 {
        if self.loss.is_on_trial() {
            PACING_ON_TRIAL
        } else if self.rate > 0.8 * self.loss.ceiling(now) {
            PACING_NEAR_LOSS
        } else {
            PACING
        }
    }
}
