//! The model of a network, one rate a second.
//!
//! A hidden normal score, the sum of a slow and a fast autoregressive part, is mapped to a rate
//! through the network's quantiles. So the spread is that of the recordings whatever its shape,
//! and the two parts set how long highs and fades last. Outages come and go at random on top.

use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Draw;
use crate::{Bitrate, Seed, SeededRng};

/// Every stretch of this length is scaled to the network's mean.
pub(super) const BLOCK_SECONDS: usize = 600;
/// Quantiles are kept for scores this far either side of zero, in steps of a half.
pub(super) const MAX_SCORE: f64 = 2.5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Network {
    pub mean_mbps: f64,
    /// Rates outside outages as multiples of the mean, at scores of -2.5, -2, ... 2.5.
    pub quantiles: [f64; 11],
    pub memory: Memory,
    pub outages_per_hour: f64,
    pub outage_seconds: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Memory {
    /// The slow part's share of the variance.
    pub slow_share: f64,
    /// Each part's correlation with itself a second earlier.
    pub slow: f64,
    pub fast: f64,
}

impl Network {
    pub fn draw(self, seed: Seed) -> Draw {
        let mut rng = seed.rng();
        let (slow, fast) = (rng.sample(StandardNormal), rng.sample(StandardNormal));
        let mut walk = Walk { network: self, rng, slow, fast, is_out: false };
        let blocks = std::iter::repeat_with(move || {
            let block: Vec<f64> = (0..BLOCK_SECONDS).map(|_| walk.next_second()).collect();
            let scale = self.mean_mbps * BLOCK_SECONDS as f64 / block.iter().sum::<f64>();
            block.into_iter().map(move |level| Bitrate::from_mbps(level * scale))
        });
        Draw {
            step: Duration::from_secs(1),
            usual_length: Duration::from_secs(BLOCK_SECONDS as u64),
            rates: Box::new(blocks.flatten()),
        }
    }

    fn level_at(&self, score: f64) -> f64 {
        let place = (score.clamp(-MAX_SCORE, MAX_SCORE) + MAX_SCORE) * 2.0;
        let below = (place as usize).min(self.quantiles.len() - 2);
        let (low, high) = (self.quantiles[below], self.quantiles[below + 1]);
        low + (high - low) * (place - below as f64)
    }
}

struct Walk {
    network: Network,
    rng: SeededRng,
    slow: f64,
    fast: f64,
    is_out: bool,
}

impl Walk {
    fn next_second(&mut self) -> f64 {
        let Memory { slow_share, slow, fast } = self.network.memory;
        for (part, correlation) in [(&mut self.slow, slow), (&mut self.fast, fast)] {
            let noise: f64 = self.rng.sample(StandardNormal);
            *part = correlation * *part + (1.0 - correlation * correlation).sqrt() * noise;
        }
        let score = slow_share.sqrt() * self.slow + (1.0 - slow_share).sqrt() * self.fast;
        let level = if self.is_out { 0.0 } else { self.network.level_at(score) };
        let Network { outages_per_hour, outage_seconds, .. } = self.network;
        let seconds_up_per_hour = 3600.0 - outages_per_hour * outage_seconds;
        let change =
            if self.is_out { 1.0 / outage_seconds } else { outages_per_hour / seconds_up_per_hour };
        self.is_out ^= self.rng.random::<f64>() < change;
        level
    }
}
