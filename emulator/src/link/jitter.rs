//! Random changes to each packet's delay.

use std::f64::consts::SQRT_2;
use std::time::Duration;

use base::{SeededRng, Time};
use rand::RngExt;
use rand_distr::StandardNormal;
use traces::Schedule;

use super::LinkConfig;
use super::change::Origin;

/// Where draws are cut off, in spreads. RFC 8868 gives the second.
const NORMAL_REACH: f64 = 4.0;
const HALF_NORMAL_REACH: f64 = 3.0;
const PARETO_REACH: f64 = 100.0;
/// The mean and the standard deviation of a Pareto distribution from 1 with netem's index, 3.
const PARETO_MEAN: f64 = 1.5;
const PARETO_DEVIATION: f64 = 0.866_025_403_784_438_6;

/// A random change to each packet's delay, around zero. The delay never goes below zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Jitter {
    pub shape: JitterShape,
    pub spread: Duration,
    /// Whether a packet may overtake. If not, it waits for the one before it.
    pub reorder: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JitterShape {
    /// Anything within the spread either way.
    Uniform,
    /// The spread is the standard deviation.
    Normal,
}

/// Any jitter that a setting can name. One with no spread is none.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(super) struct JitterModel {
    pub distribution: Distribution,
    pub spread: Duration,
    /// Between the normal scores behind the draws of neighbouring packets.
    pub correlation: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Distribution {
    #[default]
    Uniform,
    Normal,
    HalfNormal,
    Pareto,
    ParetoNormal,
}

pub(super) struct JitterProcess {
    models: Schedule<JitterModel>,
    origin: Origin,
    pub reorder: bool,
    /// Behind the last draw.
    score: Option<f64>,
}

impl JitterModel {
    /// The plain jitter that is most like it.
    pub fn plain(self, reorder: bool) -> Option<Jitter> {
        let shape = match self.distribution {
            Distribution::Uniform => JitterShape::Uniform,
            _ => JitterShape::Normal,
        };
        (!self.spread.is_zero()).then_some(Jitter { shape, spread: self.spread, reorder })
    }

    pub fn is_plain(self) -> bool {
        self.plain(false).is_none_or(|plain| JitterModel::from(plain) == self)
    }

    /// The most that it changes a delay by, a heavy tail aside, which only ever adds.
    fn reach(self) -> Duration {
        match self.distribution {
            Distribution::Uniform => self.spread,
            _ => self.spread.mul_f64(NORMAL_REACH),
        }
    }
}

impl From<Jitter> for JitterModel {
    fn from(Jitter { shape, spread, .. }: Jitter) -> JitterModel {
        let distribution = match shape {
            JitterShape::Uniform => Distribution::Uniform,
            JitterShape::Normal => Distribution::Normal,
        };
        JitterModel { distribution, spread, correlation: 0.0 }
    }
}

impl Distribution {
    /// The draw, in spreads, that is as rare as a normal `score`. So correlated scores give
    /// correlated draws of the very same distribution.
    fn at(self, score: f64) -> f64 {
        let share_above = || libm::erfc(score / SQRT_2) / 2.0;
        match self {
            Distribution::Uniform => 1.0 - 2.0 * share_above(),
            Distribution::Normal => score.clamp(-NORMAL_REACH, NORMAL_REACH),
            Distribution::HalfNormal => score.abs().min(HALF_NORMAL_REACH),
            Distribution::Pareto => ((1.0 / libm::cbrt(share_above()) - PARETO_MEAN)
                / PARETO_DEVIATION)
                .min(PARETO_REACH),
            Distribution::ParetoNormal => {
                0.25 * Distribution::Normal.at(score) + 0.75 * Distribution::Pareto.at(score)
            }
        }
    }
}

impl JitterProcess {
    /// `detail` replaces the shape and the spread of `jitter`.
    pub fn new(
        jitter: Jitter,
        detail: Option<&Schedule<JitterModel>>,
        origin: Time,
    ) -> JitterProcess {
        let models = detail.cloned().unwrap_or_else(|| Schedule::constant(jitter.into()));
        JitterProcess { models, origin: Origin(origin), reorder: jitter.reorder, score: None }
    }

    pub fn of(link: &LinkConfig) -> Option<JitterProcess> {
        Some(JitterProcess::new(link.jitter?, link.effects().jitter.as_ref(), Time::ZERO))
    }

    pub fn reach(&self) -> Duration {
        self.models.values().iter().map(|model| model.reach()).max().unwrap_or_default()
    }

    pub fn apply(&mut self, now: Time, delay: Duration, rng: &mut SeededRng) -> Duration {
        let JitterModel { distribution, spread, correlation } =
            self.models.at(self.origin.to_own(now));
        let draw = if distribution == Distribution::Uniform && correlation == 0.0 {
            rng.random_range(-1.0..1.0)
        } else {
            let fresh: f64 = rng.sample(StandardNormal);
            let follow =
                |last| correlation * last + (1.0 - correlation * correlation).sqrt() * fresh;
            distribution.at(*self.score.insert(self.score.map_or(fresh, follow)))
        };
        let change = spread.mul_f64(draw.abs());
        if draw < 0.0 { delay.saturating_sub(change) } else { delay + change }
    }
}
