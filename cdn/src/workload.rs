//! The traffic to be carried, in steps of ten minutes.

use std::f64::consts::TAU;
use std::time::Duration;

use base::{Bitrate, Seed, Time};
use rand::RngExt;
use rand_distr::StandardNormal;
use traces::Capacity;

/// The mean load of each step.
#[derive(Debug, Clone, PartialEq)]
pub struct Workload(pub(crate) Vec<Bitrate>);

impl Workload {
    pub const STEP: Duration = Duration::from_secs(600);
    pub const STEPS_A_DAY: usize = 144;
    pub const MAX_DAYS: usize = 3660;

    /// The whole days of a rate over time.
    pub fn recorded(rates: &Capacity) -> Workload {
        let days = (rates.period().as_secs_f64() / 86_400.0).min(Self::MAX_DAYS as f64) as usize;
        let start = |step: usize| Time::ZERO + Self::STEP * step as u32;
        Workload(
            (0..days * Self::STEPS_A_DAY)
                .map(|step| rates.mean_between(start(step), start(step + 1)))
                .collect(),
        )
    }

    /// Synthetic days with a trough before dawn, a bump at noon, and about `peak` in the evening.
    pub fn daily_cycle(peak: Bitrate, days: usize, seed: Seed) -> Workload {
        let mut rng = seed.rng();
        let mut normal = || rng.sample::<f64, _>(StandardNormal);
        let (mut loads, mut drift) = (Vec::new(), 0.0);
        for _ in 0..days.min(Self::MAX_DAYS) {
            let popularity = 0.08 * normal();
            for step in 0..Self::STEPS_A_DAY {
                let hour = 24.0 * step as f64 / Self::STEPS_A_DAY as f64;
                let bump = |at: f64, sharpness: f64| {
                    (sharpness * (((hour - at) / 24.0 * TAU).cos() - 1.0)).exp()
                };
                drift = 0.9 * drift + 0.02 * normal();
                loads.push(
                    peak * ((0.15 + 0.35 * bump(13.0, 4.0) + 0.85 * bump(21.0, 3.0))
                        * (popularity + drift).exp()),
                );
            }
        }
        Workload(loads)
    }

    pub fn days(&self) -> usize {
        self.0.len() / Self::STEPS_A_DAY
    }
}
