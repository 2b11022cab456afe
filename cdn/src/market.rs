//! Providers and a workload, split into days to learn from and days to be judged on.

use std::ops::Range;
use std::sync::Arc;

use base::{Bitrate, Seed};

use crate::{Period, Provider, RoundRobin, Totals, Workload};

/// Clones share the data.
#[derive(Debug, Clone)]
pub struct Market {
    providers: Arc<[Provider]>,
    workload: Arc<Workload>,
    test_days: usize,
    seed: Seed,
    cost_weight: f64,
    even_split: Totals,
}

/// In the order of their days.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Split {
    Training,
    Validation,
    Test,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum MarketError {
    #[error("there are {0} providers; describe from 2 to {max}", max = Market::MAX_PROVIDERS)]
    Providers(usize),
    #[error(
        "the workload has {days} whole days and test_days is {test_days}; it needs at least one \
         day to test on and two more to learn from"
    )]
    Days { days: usize, test_days: usize },
    #[error("the training days or the test days have no traffic; give a workload that covers both")]
    Idle,
}

impl Market {
    /// As many as [`RoundRobin::best`] can each give a share.
    pub const MAX_PROVIDERS: usize = 20;

    /// The last `test_days` are unseen. `cost_weight` is for [`Market::penalty`].
    pub fn new(
        providers: Vec<Provider>,
        workload: Workload,
        test_days: usize,
        cost_weight: f64,
        seed: Seed,
    ) -> Result<Market, MarketError> {
        let (count, days) = (providers.len(), workload.days());
        if !(2..=Self::MAX_PROVIDERS).contains(&count) {
            return Err(MarketError::Providers(count));
        }
        if test_days == 0 || days.saturating_sub(test_days) < 2 {
            return Err(MarketError::Days { days, test_days });
        }
        let (providers, workload) = (providers.into(), Arc::new(workload));
        let mut market = Market {
            providers,
            workload,
            test_days,
            seed,
            cost_weight,
            even_split: Totals::default(),
        };
        if [Split::Training, Split::Test].iter().any(|split| market.peak(*split) == Bitrate::ZERO) {
            return Err(MarketError::Idle);
        }
        market.even_split = market.period(Split::Training).play(&mut RoundRobin::even(count));
        Ok(market)
    }

    pub fn providers(&self) -> &[Provider] {
        &self.providers
    }

    /// The steps of a split. A fifth of the days before the test are for validation.
    pub fn steps(&self, split: Split) -> Range<usize> {
        let seen = self.workload.days() - self.test_days;
        let training = seen - seen.div_ceil(5);
        let days = match split {
            Split::Training => 0..training,
            Split::Validation => training..seen,
            Split::Test => seen..self.workload.days(),
        };
        days.start * Workload::STEPS_A_DAY..days.end * Workload::STEPS_A_DAY
    }

    pub fn peak(&self, split: Split) -> Bitrate {
        self.steps(split).map(|step| self.load(step)).fold(Bitrate::ZERO, Bitrate::max)
    }

    /// A whole split. The providers fare the same in it whoever schedules.
    pub fn period(&self, split: Split) -> Period {
        Period::new(self, self.steps(split), self.seed.derive("providers").nth(split as u64))
    }

    /// The stall ratio and the cost of a gigabyte, each relative to an even split of the training days.
    pub fn relative(&self, totals: &Totals) -> [f64; 2] {
        let share = |ours: f64, even: f64| if even > 0.0 { ours / even } else { ours };
        [
            share(totals.stall_ratio(), self.even_split.stall_ratio()),
            share(totals.unit_cost(), self.even_split.unit_cost()),
        ]
    }

    /// The linear objective that every scheduler but Zwei minimises.
    pub fn penalty(&self, totals: &Totals) -> f64 {
        let [stall, cost] = self.relative(totals);
        stall + self.cost_weight * cost
    }

    pub(crate) fn load(&self, step: usize) -> Bitrate {
        self.workload.0[step]
    }
}
