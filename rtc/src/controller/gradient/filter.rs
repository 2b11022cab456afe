//! The arrival filter: a Kalman estimate of how fast the queue grows.

use std::time::Duration;

use traces::Time;

/// Packets sent within this span count as one, which hides the pacer's and the link's bursts.
const GROUP_SPAN: Duration = Duration::from_millis(20);
/// The variance that the true gradient gains from one group to the next, in ms².
const PROCESS_NOISE: f64 = 0.04;
/// The weight of each sample in the variance of the measurements.
const NOISE_SMOOTHING: f64 = 0.02;
const LEAST_NOISE: f64 = 1.0;

pub struct ArrivalFilter {
    /// When the open group's first packet left.
    opened: Time,
    /// The departure and arrival of the last packet of the open group, and of the one before.
    open: Option<(Time, Time)>,
    closed: Option<(Time, Time)>,
    /// Milliseconds of queue gained from one group to the next.
    gradient: f64,
    error: f64,
    noise: f64,
}

impl ArrivalFilter {
    pub fn new() -> ArrivalFilter {
        let (open, closed) = (None, None);
        ArrivalFilter { opened: Time::ZERO, open, closed, gradient: 0.0, error: 0.1, noise: 10.0 }
    }

    /// Takes a packet. If it opens a group, returns the new estimate and the time it covers.
    pub fn update(&mut self, sent: Time, received: Time) -> Option<(f64, Duration)> {
        if self.open.is_some_and(|last| sent < last.0 || received < last.1) {
            return None;
        }
        let group = self.open.replace((sent, received));
        if group.is_some() && sent - self.opened < GROUP_SPAN {
            return None;
        }
        self.opened = sent;
        let (group, before) = group.zip(std::mem::replace(&mut self.closed, group))?;
        // Each difference is within one clock, so an offset between the two cancels.
        let (departures, arrivals) = (group.0 - before.0, group.1 - before.1);
        self.correct((arrivals.as_secs_f64() - departures.as_secs_f64()) * 1e3);
        Some((self.gradient, departures))
    }

    fn correct(&mut self, measured: f64) {
        let residual = measured - self.gradient;
        // An outlier is more likely a real change than more noise.
        let ordinary = residual.abs().min(3.0 * self.noise.sqrt());
        self.noise += NOISE_SMOOTHING * (ordinary * ordinary - self.noise);
        self.noise = self.noise.max(LEAST_NOISE);
        let uncertainty = self.error + PROCESS_NOISE;
        let gain = uncertainty / (uncertainty + self.noise);
        self.gradient += gain * residual;
        self.error = (1.0 - gain) * uncertainty;
    }
}
