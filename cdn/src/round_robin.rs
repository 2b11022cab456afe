//! Weighted round robin: the same shares at all times.

use crate::{Market, Scheduler, Served};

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
        let candidates = splits(GRID, market.providers().len()).into_iter();
        market.best_of(
            candidates.map(|parts| {
                RoundRobin(parts.iter().map(|part| *part as f64 / GRID as f64).collect())
            }),
        )
    }
}

impl Scheduler for RoundRobin {
    fn shares(&mut self, _: &[Served]) -> Vec<f64> {
        self.0.clone()
    }
}

/// Every way to deal `total` into `hands`.
fn splits(total: usize, hands: usize) -> Vec<Vec<usize>> {
    if hands == 1 {
        return vec![vec![total]];
    }
    let with_first = |first: usize| {
        splits(total - first, hands - 1).into_iter().map(move |rest| [vec![first], rest].concat())
    };
    (0..=total).flat_map(with_first).collect()
}
