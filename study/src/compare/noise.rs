//! Whether a figure's change from one run to another is more than noise.

use serde::Serialize;
use statrs::statistics::Statistics;

use crate::presentation::Merit;
use crate::report::stats::{holm, is_constant, paired_p, two_sided};

/// The chance that noise alone makes any test of a comparison find a change.
pub const LEVEL: f64 = 0.05;
/// The least change that counts where the noise is unknown.
pub const TOLERANCE: f64 = 0.05;
/// Repeats share a machine and a moment, so two runs differ by a little more than their spread.
pub const LEAST_TESTED: f64 = 0.01;
/// With fewer traces than this, their spread says too little about the noise.
pub const MIN_TRACES: usize = 5;

/// One figure of one cell in both runs.
#[derive(Debug, Clone, Copy)]
pub struct Pair {
    pub old: f64,
    pub new: f64,
    /// Whether both ran on one deterministic engine, with one seed.
    pub is_exact: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    Worse,
    /// Worse by more than the tolerance, but within the noise.
    Unclear,
    Better,
    Same,
}

/// What is known of the noise.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Basis {
    /// The engine has none.
    Exact,
    /// The spread of repeats or seeds.
    Runs,
    /// The spread of the change over the traces.
    Traces,
    /// Nothing, or too little for a test.
    Tolerance,
}

/// A figure's change, which can be judged once its p-value allows for all the others.
#[derive(Debug, Clone)]
pub struct Change {
    pub old: f64,
    pub new: f64,
    /// How many runs or traces those are the means of.
    pub samples: usize,
    pub p: Option<f64>,
    basis: Basis,
    merit: Merit,
    /// How far the nearest old and new runs are apart; negative if their ranges overlap.
    clearance: f64,
    /// Whether it is one of many traces, and tested against the others.
    is_among_traces: bool,
}

impl Change {
    /// Of the runs on one trace.
    pub fn of_runs(pairs: &[Pair], merit: Merit) -> Change {
        let (old, new): (Vec<f64>, Vec<f64>) = pairs.iter().map(|it| (it.old, it.new)).unzip();
        let size = old.iter().chain(&new).abs_max();
        let gap =
            |it: &Pair| if is_constant(&[it.old, it.new], size) { 0.0 } else { it.new - it.old };
        let gaps: Vec<f64> = pairs.iter().map(gap).collect();
        let all_agree = gaps.iter().all(|gap| *gap >= 0.0) || gaps.iter().all(|gap| *gap <= 0.0);
        let (basis, p) = if all_agree && pairs.iter().all(|it| it.is_exact) {
            (Basis::Exact, None)
        } else if is_constant(&gaps, size) {
            (Basis::Tolerance, None)
        } else {
            (Basis::Runs, paired_p(&gaps))
        };
        let above = |high: &[f64], low: &[f64]| Statistics::min(high) - Statistics::max(low);
        let clearance = above(&new, &old).max(above(&old, &new));
        let (old, new, samples) = (old.mean(), new.mean(), pairs.len());
        Change { old, new, samples, p, basis, merit, clearance, is_among_traces: false }
    }

    /// Of all the traces together, if they are enough and have noise. Each that ran only once is
    /// from then on judged against the others.
    pub fn of_traces(traces: &mut [Change]) -> Option<Change> {
        if traces.len() < MIN_TRACES || traces.iter().all(|it| it.basis == Basis::Exact) {
            return None;
        }
        // As shares, so that the fastest trace does not drown the rest.
        let share = |it: &Change| {
            (it.new - it.old)
                / it.old.abs().max(it.new.abs()).max(it.merit.negligible).max(f64::MIN_POSITIVE)
        };
        let shares: Vec<f64> = traces.iter().map(share).collect();
        if is_constant(&shares, 1.0) {
            return None;
        }
        let (count, mean) = (shares.len() as f64, (&shares).mean());
        let squares = (&shares).variance() * (count - 1.0);
        for (trace, share) in traces.iter_mut().zip(&shares).filter(|it| it.0.samples == 1) {
            if trace.basis == Basis::Tolerance {
                // The studentised residual: its distance from the others, by their spread alone.
                let own = (share - mean).powi(2) * count / (count - 1.0);
                let others = ((squares - own) / (count - 2.0)).max(f64::EPSILON);
                trace.p = two_sided((own / others).sqrt(), count - 2.0);
                (trace.basis, trace.is_among_traces) = (Basis::Traces, true);
            }
        }
        let (old, new) =
            (traces.iter().map(|it| it.old).mean(), traces.iter().map(|it| it.new).mean());
        // The test speaks for the means only if they moved the way that the shares did.
        let p = paired_p(&shares).filter(|_| mean * (new - old) > 0.0);
        let (samples, merit) = (traces.len(), traces[0].merit);
        Some(Change {
            old,
            new,
            samples,
            p,
            basis: Basis::Traces,
            merit,
            clearance: 0.0,
            is_among_traces: false,
        })
    }

    /// Makes each p-value allow for the number of tests.
    pub fn adjust<'a>(changes: impl Iterator<Item = &'a mut Change>) {
        let p_values: Vec<&mut f64> = changes.filter_map(|it| it.p.as_mut()).collect();
        let tests = p_values.len();
        holm(p_values, tests);
    }

    /// A `tolerance` takes the place of each least change that counts.
    pub fn judge(&self, tolerance: Option<f64>) -> (Verdict, Basis) {
        let gap = (self.new - self.old).abs();
        let share = |usual: f64| tolerance.unwrap_or(usual) * self.old.abs();
        let least = |usual: f64| share(usual).max(self.merit.negligible);
        let is_better = (self.new > self.old) == self.merit.higher_is_better;
        let changed = if is_better { Verdict::Better } else { Verdict::Worse };
        let least_tested = least(if self.is_among_traces { TOLERANCE } else { LEAST_TESTED });
        if self.basis == Basis::Exact {
            let is_same = is_constant(&[self.old, self.new], self.old.abs()) || gap <= share(0.0);
            (if is_same { Verdict::Same } else { changed }, Basis::Exact)
        } else if self.p.is_some_and(|p| p < LEVEL) && gap > least_tested {
            (changed, self.basis)
        } else if !self.is_among_traces && self.clearance > least(TOLERANCE) {
            // Otherwise two repeats would let through what one run does not.
            (changed, Basis::Tolerance)
        } else if !is_better && gap > least(TOLERANCE) {
            (Verdict::Unclear, self.basis)
        } else {
            (Verdict::Same, self.basis)
        }
    }
}

#[cfg(test)]
mod tests {
    use base::Seed;
    use rand::RngExt;

    use super::*;

    const RATE: Merit = Merit { higher_is_better: true, negligible: 0.0 };

    fn change(old: &[f64], new: &[f64], is_exact: bool) -> Change {
        let pairs = old.iter().zip(new).map(|(&old, &new)| Pair { old, new, is_exact });
        Change::of_runs(&pairs.collect::<Vec<_>>(), RATE)
    }

    #[test]
    fn each_kind_of_evidence_has_its_own_bar() {
        use {Basis::*, Verdict::*};
        for (old, new, is_exact, expected) in [
            (&[100.0][..], &[99.9][..], true, (Worse, Exact)),
            (&[100.0], &[100.0], true, (Same, Exact)),
            (&[100.0, 90.0], &[100.0, 91.0], true, (Better, Exact)),
            (&[100.0, 90.0, 95.0], &[98.0, 91.0, 94.0], true, (Same, Runs)),
            (&[100.0], &[96.0], false, (Same, Tolerance)),
            (&[100.0], &[94.0], false, (Worse, Tolerance)),
            (&[100.0, 101.0, 99.0], &[97.0, 98.1, 95.9], false, (Worse, Runs)),
            (&[100.0, 101.0, 99.0], &[99.7, 100.71, 98.69], false, (Same, Runs)),
            (&[100.0, 60.0, 80.0], &[60.0, 90.0, 70.0], false, (Unclear, Runs)),
            (&[100.0, 90.0], &[40.0, 60.0], false, (Worse, Tolerance)),
        ] {
            assert_eq!(change(old, new, is_exact).judge(None), expected, "{old:?} to {new:?}");
        }
        assert_eq!(change(&[100.0], &[99.0], true).judge(Some(0.02)).0, Same);
        assert_eq!(change(&[100.0], &[97.0], false).judge(Some(0.02)).0, Worse);
    }

    /// In how many of 400 comparisons of 12 noisy traces something is worse.
    fn alarms(factor: impl Fn(usize) -> f64) -> usize {
        let mut rng = Seed(1).rng();
        let is_worse = |_: &usize| {
            // Nearly normal, with a deviation of 4 %.
            let mut noise = || 0.76 + 0.04 * (0..12).map(|_| rng.random::<f64>()).sum::<f64>();
            let trace = |at: usize| {
                let rate = (1 << at) as f64;
                change(&[rate * noise()], &[rate * noise() * factor(at)], false)
            };
            let mut changes: Vec<Change> = (0..12).map(trace).collect();
            let all = Change::of_traces(&mut changes);
            changes.extend(all);
            Change::adjust(changes.iter_mut());
            changes.iter().any(|it| it.judge(None).0 == Verdict::Worse)
        };
        (0..400).filter(is_worse).count()
    }

    #[test]
    fn traces_tell_noise_from_a_loss_on_all_or_on_one() {
        let counts =
            [alarms(|_| 1.0), alarms(|_| 0.85), alarms(|at| if at == 3 { 0.5 } else { 1.0 })];
        assert!(counts[0] <= 20 && counts[1] >= 380 && counts[2] >= 380, "{counts:?}");
    }
}
