//! What a provider charges, and how it fares under load.

use std::time::Duration;

use base::Bitrate;

#[derive(Debug, Clone, PartialEq)]
pub struct Provider {
    pub name: String,
    /// The share of viewing time that is stalled, at each load.
    pub stall: Curve,
    /// The price of a gigabyte, for the part of the load above each rate.
    pub price: Curve,
    /// How much its capacity wanders: the standard deviation of its logarithm.
    pub variation: f64,
}

/// Values at rising loads, the first at zero.
#[derive(Debug, Clone, PartialEq)]
pub struct Curve(Vec<(Bitrate, f64)>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CurveError {
    #[error("the first point must be at a load of \"0\"")]
    Start,
    #[error("the loads must rise from each point to the next")]
    Order,
    #[error("a value must be a number of zero or more")]
    Value,
}

impl Curve {
    pub fn new(points: Vec<(Bitrate, f64)>) -> Result<Curve, CurveError> {
        if points.first().is_none_or(|(load, _)| *load != Bitrate::ZERO) {
            Err(CurveError::Start)
        } else if !points.is_sorted_by(|a, b| a.0 < b.0) {
            Err(CurveError::Order)
        } else if !points.iter().all(|(_, value)| value.is_finite() && *value >= 0.0) {
            Err(CurveError::Value)
        } else {
            Ok(Curve(points))
        }
    }

    pub fn highest(&self) -> f64 {
        self.0.iter().map(|(_, value)| *value).fold(0.0, f64::max)
    }
}

impl Provider {
    /// Straight lines between the points, and past the last the last line goes on.
    pub fn stall_ratio(&self, load: Bitrate) -> f64 {
        let points = &self.stall.0;
        let next = points.partition_point(|(at, _)| *at <= load).min(points.len() - 1);
        let ((from, low), (to, high)) = (points[next.saturating_sub(1)], points[next]);
        let along =
            if to > from { (load.bps() - from.bps()) / (to.bps() - from.bps()) } else { 0.0 };
        (low + (high - low) * along).clamp(0.0, 1.0)
    }

    /// The bill for carrying `load` for `span`.
    pub fn cost(&self, load: Bitrate, span: Duration) -> f64 {
        let tiers = &self.price.0;
        let tops = tiers.iter().skip(1).map(|(top, _)| *top).chain([load]);
        let priced_bps: f64 = tiers
            .iter()
            .zip(tops)
            .map(|((from, price), top)| (top.min(load).bps() - from.bps()).max(0.0) * price)
            .sum();
        priced_bps * span.as_secs_f64() / 8e9
    }
}
