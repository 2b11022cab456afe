//! Weighted round robin: the same shares at all times.

use crate::{Market, Scheduler, Split, StepStats};

/// Weights are searched in steps of one in this many.
const GRID: usize = 20;

#[derive(Debug, Clone, PartialEq)]
pub struct RoundRobin(Vec<f64>);

impl RoundRobin {
    pub fn even(providers: usize) -> RoundRobin {
        RoundRobin(vec![1.0 / providers as f64; providers])
    }

    /// With the weights that have the least penalty on the training days.
    pub fn best(market: &Market) -> RoundRobin {
        let tried: Vec<_> =
            (0..=GRID).map(|parts| weighted_penalties(market, weight(parts))).collect();
        let penalty = |provider: usize, parts: usize| tried[parts][provider];
        // For each number of parts, the least penalty of sharing it among the providers so far.
        let mut allocations: Vec<_> =
            (0..=GRID).map(|parts| (penalty(0, parts), vec![weight(parts)])).collect();
        for provider in 1..market.providers().len() {
            let allocate = |total: usize| {
                let sum = |own: usize| allocations[total - own].0 + penalty(provider, own);
                let own = (0..=total).min_by(|a, b| sum(*a).total_cmp(&sum(*b))).unwrap_or(0);
                (sum(own), [&allocations[total - own].1[..], &[weight(own)]].concat())
            };
            allocations = (0..=GRID).map(allocate).collect();
        }
        RoundRobin(allocations.swap_remove(GRID).1)
    }
}

impl Scheduler for RoundRobin {
    fn shares(&mut self, _: &[StepStats]) -> Vec<f64> {
        self.0.clone()
    }
}

fn weight(parts: usize) -> f64 {
    parts as f64 / GRID as f64
}

/// What each provider adds to the training days' penalty, times their traffic, when it carries
/// `share`. That does not depend on what the others carry, so one play tries it on them all.
fn weighted_penalties(market: &Market, share: f64) -> Vec<f64> {
    let mut each = RoundRobin(vec![share; market.providers().len()]);
    let totals = market.period(Split::Training).play_by_provider(&mut each);
    totals.iter().map(|totals| totals.gigabytes * market.penalty(totals)).collect()
}
