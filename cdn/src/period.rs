//! A stretch of time, served step by step.

use std::ops::Range;

use base::{Bitrate, Seed, SeededRng};
use rand::RngExt;
use rand_distr::StandardNormal;

use crate::{Market, Workload};

/// How much of a provider's condition remains after a step: half of it after about four hours.
const PERSISTENCE: f64 = 0.97;

pub trait Scheduler {
    /// Each provider's share of the next step, given how each did in the last. They add up to one.
    fn shares(&mut self, last: &[StepStats]) -> Vec<f64>;
}

/// What one provider did in one step.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct StepStats {
    pub load: Bitrate,
    pub stall_ratio: f64,
    pub cost: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Totals {
    pub gigabytes: f64,
    /// Gigabytes, each weighted by the stall ratio it met.
    stalled: f64,
    pub cost: f64,
}

#[derive(Debug, Clone)]
pub struct Period {
    market: Market,
    steps: Range<usize>,
    rng: SeededRng,
    /// Each provider's condition, in standard deviations; schedulers see only its effects.
    conditions: Vec<f64>,
    last: Vec<StepStats>,
}

impl Period {
    pub fn new(market: &Market, steps: Range<usize>, seed: Seed) -> Period {
        let mut rng = seed.rng();
        let conditions = market.providers().iter().map(|_| rng.sample(StandardNormal)).collect();
        Period {
            market: market.clone(),
            steps,
            rng,
            conditions,
            last: vec![StepStats::default(); market.providers().len()],
        }
    }

    pub fn is_over(&self) -> bool {
        self.steps.is_empty()
    }

    /// How each provider did in the latest step; all zero before the first.
    pub fn last(&self) -> &[StepStats] {
        &self.last
    }

    /// Serves the next step, if there is one.
    pub fn serve(&mut self, shares: &[f64]) -> Totals {
        let load = self.steps.next().map_or(Bitrate::ZERO, |step| self.market.load(step));
        for (index, provider) in self.market.providers().iter().enumerate() {
            let shock: f64 = self.rng.sample(StandardNormal);
            let condition = &mut self.conditions[index];
            *condition =
                PERSISTENCE * *condition + (1.0 - PERSISTENCE * PERSISTENCE).sqrt() * shock;
            let load = load * shares[index];
            self.last[index] = StepStats {
                load,
                stall_ratio: provider.stall_ratio(load * (provider.variation * *condition).exp()),
                cost: provider.cost(load, Workload::STEP),
            };
        }
        self.last.iter().map(StepStats::totals).sum()
    }

    /// Serves every step that is left, and returns each provider's totals.
    pub fn play_by_provider(mut self, scheduler: &mut dyn Scheduler) -> Vec<Totals> {
        let mut totals = vec![Totals::default(); self.last.len()];
        while !self.is_over() {
            self.serve(&scheduler.shares(&self.last));
            totals
                .iter_mut()
                .zip(&self.last)
                .for_each(|(total, served)| *total = *total + served.totals());
        }
        totals
    }

    pub fn play(self, scheduler: &mut dyn Scheduler) -> Totals {
        self.play_by_provider(scheduler).into_iter().sum()
    }
}

impl StepStats {
    pub fn totals(&self) -> Totals {
        let gigabytes = self.load.bps() * Workload::STEP.as_secs_f64() / 8e9;
        Totals { gigabytes, stalled: gigabytes * self.stall_ratio, cost: self.cost }
    }
}

impl Totals {
    /// Weighted by traffic.
    pub fn stall_ratio(&self) -> f64 {
        self.stalled / self.gigabytes.max(f64::MIN_POSITIVE)
    }

    /// The mean price of a gigabyte.
    pub fn unit_cost(&self) -> f64 {
        self.cost / self.gigabytes.max(f64::MIN_POSITIVE)
    }
}

impl std::ops::Add for Totals {
    type Output = Totals;

    fn add(self, other: Totals) -> Totals {
        Totals {
            gigabytes: self.gigabytes + other.gigabytes,
            stalled: self.stalled + other.stalled,
            cost: self.cost + other.cost,
        }
    }
}

impl std::iter::Sum for Totals {
    fn sum<I: Iterator<Item = Totals>>(parts: I) -> Totals {
        parts.fold(Totals::default(), std::ops::Add::add)
    }
}
