//! Exploration and exploitation, after Pytheas: traffic goes to the provider with the highest upper
//! confidence bound on its recent reward.

use std::collections::VecDeque;

use crate::{Market, Scheduler, Split, StepStats};

/// A step's requests are placed in this many batches, each by the bounds as they then stand.
const BATCHES: usize = 50;
const DISCOUNT: f64 = 0.5;
/// The settings that are tried on the training days.
const WINDOWS: [usize; 3] = [2, 5, 12];
const EXPLORATIONS: [f64; 7] = [0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2];

#[derive(Debug, Clone)]
pub struct E2 {
    market: Market,
    window: usize,
    exploration: f64,
    arms: Vec<Arm>,
}

#[derive(Debug, Clone, Default)]
struct Arm {
    /// A reward is the inverse of a penalty.
    penalties: VecDeque<f64>,
    batches: f64,
}

impl E2 {
    /// With the window and the weight of exploration that do best on the training days.
    pub fn best(market: &Market) -> E2 {
        let arms = vec![Arm::default(); market.providers().len()];
        let settings = WINDOWS
            .into_iter()
            .flat_map(|window| EXPLORATIONS.map(|exploration| (window, exploration)));
        let candidates = settings.map(|(window, exploration)| E2 {
            market: market.clone(),
            window,
            exploration,
            arms: arms.clone(),
        });
        let penalty =
            |e2: &E2| market.penalty(&market.period(Split::Training).play(&mut e2.clone()));
        let scored = candidates.map(|e2| (penalty(&e2), e2));
        scored.min_by(|a, b| a.0.total_cmp(&b.0)).expect("there are settings to try").1
    }
}

impl Scheduler for E2 {
    fn shares(&mut self, last: &[StepStats]) -> Vec<f64> {
        for (arm, served) in self.arms.iter_mut().zip(last) {
            arm.batches *= DISCOUNT;
            if served.load.bps() > 0.0 {
                arm.penalties.push_front(self.market.penalty(&served.totals()));
                arm.penalties.truncate(self.window);
            }
        }
        let mut shares = vec![0.0; self.arms.len()];
        for _ in 0..BATCHES {
            let log_batches = self.arms.iter().map(|arm| arm.batches).sum::<f64>().ln_1p();
            let bound = |arm: &Arm| {
                arm.harmonic_mean_reward()
                    + self.exploration * (log_batches / (arm.batches + 1e-9)).sqrt()
            };
            let best = (0..shares.len())
                .max_by(|a, b| bound(&self.arms[*a]).total_cmp(&bound(&self.arms[*b])))
                .unwrap_or(0);
            self.arms[best].batches += 1.0;
            shares[best] += 1.0 / BATCHES as f64;
        }
        shares
    }
}

impl Arm {
    fn harmonic_mean_reward(&self) -> f64 {
        self.penalties.len() as f64 / self.penalties.iter().sum::<f64>().max(1e-9)
    }
}
