//! MPC's search for the best sequence of levels, by branch and bound.
//!
//! A plan stalls for at least its total download time less the video it has to play meanwhile.
//! So charging each second of download a price, anywhere from nothing to the stall weight, and
//! refunding that price for the playing time, overrates every plan. Such a score does not depend
//! on the buffer's course, and dynamic programming finds its maximum. A branch whose bound at any
//! price is no better than the best plan so far is cut, which never changes the answer.

use traces::Bitrate;

use super::Observation;
use crate::qoe::Qoe;

/// Plans closer than this are equal, and the one with the higher levels wins.
const TIE: f64 = 1e-9;
const PRICES: usize = 4;

pub(super) struct Problem<'a> {
    pub observation: &'a Observation<'a>,
    pub horizon: usize,
    pub throughput: Bitrate,
    /// What the plan's last chunk should find in the buffer; a shortfall counts as a stall.
    pub reserve_s: f64,
}

/// Keeps its tables between decisions, so that it allocates only once.
#[derive(Default)]
pub(super) struct Search {
    /// A row of levels for each step of the plan.
    choices: Vec<Choice>,
    levels: usize,
    prices: [f64; PRICES],
    qoe: Qoe,
    chunk_s: f64,
    cap_s: f64,
    reserve_s: f64,
    horizon: usize,
    /// The score to beat, and the first level of the plan that set it.
    best: (f64, usize),
}

#[derive(Clone, Copy)]
struct Choice {
    utility: f64,
    download_s: f64,
    /// At each price, the most that the later steps can score.
    to_go: [f64; PRICES],
}

/// Where a plan stands after some steps.
#[derive(Clone, Copy)]
struct Partial {
    score: f64,
    buffer_s: f64,
    utility: f64,
}

impl Search {
    pub fn first_level(&mut self, problem: &Problem) -> usize {
        let start = self.prepare(problem);
        self.bound();
        // The best plan that holds one level is a bar to start from, which it will itself clear.
        let held =
            |level| (0..self.horizon).fold(start, |plan, step| self.extend(plan, step, level));
        let bar = (0..self.levels).map(|level| held(level).score).fold(f64::MIN, f64::max);
        self.best = (bar - 1e-6 * (1.0 + bar.abs()), 0);
        self.descend(start, 0, None);
        self.best.1
    }

    fn prepare(&mut self, problem: &Problem) -> Partial {
        let Problem { observation, horizon, throughput, reserve_s } = *problem;
        let video = observation.video;
        (self.levels, self.horizon, self.reserve_s) = (video.levels(), horizon, reserve_s);
        self.qoe = *observation.qoe;
        self.chunk_s = video.chunk_duration().as_secs_f64();
        self.cap_s = observation.max_buffer.as_secs_f64();
        self.choices.clear();
        for step in 0..horizon {
            let sizes = video.sizes(observation.chunk + step).iter().enumerate();
            self.choices.extend(sizes.map(|(level, size)| Choice {
                utility: observation.utility(step, level),
                download_s: size.bits() / throughput.bps(),
                to_go: [0.0; PRICES],
            }));
        }
        let buffer_s = observation.buffer.as_secs_f64();
        self.prices = self.prices_for(buffer_s);
        Partial { score: 0.0, buffer_s, utility: observation.last_utility() }
    }

    /// The tightest bound comes from about what a second of download buys at the level that the
    /// buffer can just afford.
    fn prices_for(&self, buffer_s: f64) -> [f64; PRICES] {
        let row = &self.choices[..self.levels];
        let budget_s =
            self.chunk_s + (buffer_s - self.chunk_s - self.reserve_s) / self.horizon as f64;
        let above = row.iter().position(|choice| choice.download_s > budget_s).unwrap_or(row.len());
        let (low, high) = (row[above.saturating_sub(2)], row[(above + 1).min(row.len() - 1)]);
        let gain =
            self.qoe.quality * (high.utility - low.utility) / (high.download_s - low.download_s);
        [0.0, 0.75 * gain, 1.2 * gain, f64::MAX].map(|price| price.min(self.qoe.stall).max(0.0))
    }

    fn bound(&mut self) {
        for step in (1..self.horizon).rev() {
            let (earlier, later) = self.choices.split_at_mut(step * self.levels);
            for choice in &mut earlier[(step - 1) * self.levels..] {
                choice.to_go = [f64::MIN; PRICES];
                for next in &later[..self.levels] {
                    let reward = self.qoe.reward(next.utility, choice.utility, 0.0);
                    for (index, most) in choice.to_go.iter_mut().enumerate() {
                        let cost = self.prices[index] * next.download_s;
                        *most = most.max(reward - cost + next.to_go[index]);
                    }
                }
            }
        }
    }

    #[inline]
    fn extend(&self, plan: Partial, step: usize, level: usize) -> Partial {
        let choice = &self.choices[step * self.levels + level];
        let reserve_s = if step + 1 == self.horizon { self.reserve_s } else { 0.0 };
        let stall_s = (choice.download_s + reserve_s - plan.buffer_s).max(0.0);
        Partial {
            score: plan.score + self.qoe.reward(choice.utility, plan.utility, stall_s),
            buffer_s: ((plan.buffer_s - choice.download_s).max(0.0) + self.chunk_s).min(self.cap_s),
            utility: choice.utility,
        }
    }

    fn descend(&mut self, plan: Partial, step: usize, first: Option<usize>) {
        let later_steps = self.horizon - step - 1;
        for level in (0..self.levels).rev() {
            let (plan, first) = (self.extend(plan, step, level), first.unwrap_or(level));
            if later_steps == 0 {
                if plan.score > self.best.0 + TIE {
                    self.best = (plan.score, first);
                }
                continue;
            }
            let playing_s =
                plan.buffer_s + (later_steps - 1) as f64 * self.chunk_s - self.reserve_s;
            let to_go = self.choices[step * self.levels + level].to_go;
            let mut bounds =
                to_go.iter().zip(self.prices).map(|(most, price)| most + price * playing_s);
            if bounds.all(|bound| plan.score + bound > self.best.0 + TIE / 2.0) {
                self.descend(plan, step + 1, Some(first));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::RngExt;
    use traces::Seed;

    use super::*;
    use crate::playback::{Playback, PlaybackSettings};
    use crate::video::synthetic;

    /// Scores every plan, from the highest levels down.
    fn exhaustive(search: &Search, start: Partial) -> usize {
        let digit = |plan: usize, step| {
            plan / search.levels.pow((search.horizon - 1 - step) as u32) % search.levels
        };
        let mut best = (f64::MIN, 0);
        for plan in (0..search.levels.pow(search.horizon as u32)).rev() {
            let end = (0..search.horizon)
                .fold(start, |partial, step| search.extend(partial, step, digit(plan, step)));
            if end.score > best.0 + TIE {
                best = (end.score, digit(plan, 0));
            }
        }
        best.1
    }

    #[test]
    fn pruning_never_changes_the_answer() {
        let mut rng = Seed(3).rng();
        let mut search = Search::default();
        for case in 0..1500 {
            let ladder: Vec<_> = (0..rng.random_range(1..=7))
                .map(|level| Bitrate::from_kbps(300.0 * 1.6_f64.powi(level)))
                .collect();
            let video = synthetic(&ladder, Duration::from_secs(4), 8, Seed(case)).unwrap();
            let qoe = Qoe::NAMED[case as usize % Qoe::NAMED.len()].1;
            let playback = Playback::new(video, qoe, PlaybackSettings::default()).unwrap();
            let mut observation = playback.observation();
            observation.buffer = Duration::from_secs_f64(rng.random_range(0.0..25.0));
            observation.max_buffer = Duration::from_secs(rng.random_range(3..40));
            observation.last_level = rng.random_range(0..ladder.len());
            let problem = Problem {
                observation: &observation,
                horizon: rng.random_range(1..=5),
                throughput: Bitrate::from_kbps(rng.random_range(100.0..5000.0)),
                reserve_s: rng.random_range(-4.0..8.0_f64).max(0.0),
            };
            let pruned = search.first_level(&problem);
            let start = search.prepare(&problem);
            assert_eq!(pruned, exhaustive(&search, start), "case {case}");
        }
    }
}
