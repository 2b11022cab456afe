//! Weighted round robin: the same shares at all times.

use crate::{Market, Part, Scheduler, Served};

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
        let tried: Vec<_> = (0..=GRID).map(|parts| burdens(market, weight(parts))).collect();
        let burden = |provider: usize, parts: usize| tried[parts][provider];
        // For each number of parts, the least burden of dealing it among the providers so far.
        let mut deals: Vec<_> =
            (0..=GRID).map(|parts| (burden(0, parts), vec![weight(parts)])).collect();
        for provider in 1..market.providers().len() {
            let deal = |total: usize| {
                let sum = |own: usize| deals[total - own].0 + burden(provider, own);
                let own = (0..=total).min_by(|a, b| sum(*a).total_cmp(&sum(*b))).unwrap_or(0);
                (sum(own), [&deals[total - own].1[..], &[weight(own)]].concat())
            };
            deals = (0..=GRID).map(deal).collect();
        }
        RoundRobin(deals.swap_remove(GRID).1)
    }
}

impl Scheduler for RoundRobin {
    fn shares(&mut self, _: &[Served]) -> Vec<f64> {
        self.0.clone()
    }
}

fn weight(parts: usize) -> f64 {
    parts as f64 / GRID as f64
}

/// What each provider adds to the training days' penalty, times their traffic, when it carries
/// `share`. That does not depend on what the others carry, so one play tries it on them all.
fn burdens(market: &Market, share: f64) -> Vec<f64> {
    let mut each = RoundRobin(vec![share; market.providers().len()]);
    let totals = market.period(Part::Training).play_by_provider(&mut each);
    totals.iter().map(|totals| totals.gigabytes * market.penalty(totals)).collect()
}
