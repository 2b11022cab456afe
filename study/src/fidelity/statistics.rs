//! Summaries of errors, and agreement between rankings.

use statrs::statistics::{Data, OrderStatistics, Statistics};

/// How far a set of results is from the truth.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Spread {
    /// The size of a usual error.
    pub typical: f64,
    /// The size that nine errors in ten stay within.
    pub p90: f64,
    /// The usual error with its sign.
    pub bias: f64,
}

impl Spread {
    /// By medians, for relative errors, where a small true value makes an outlier.
    pub fn of_ratios(errors: &[f64]) -> Option<Spread> {
        let mut sizes = Data::new(errors.iter().map(|error| error.abs()).collect::<Vec<_>>());
        (!errors.is_empty()).then(|| Spread {
            typical: sizes.median(),
            p90: sizes.percentile(90),
            bias: Data::new(errors.to_vec()).median(),
        })
    }

    /// By means, for differences, where most are zero and the rest are what matters.
    pub fn of_differences(errors: &[f64]) -> Option<Spread> {
        let typical = errors.iter().map(|error| error.abs()).mean();
        Some(Spread { typical, bias: errors.mean(), ..Spread::of_ratios(errors)? })
    }
}

/// Kendall's tau-b of two scores: 1 for the same order and -1 for the reverse. `None` if either
/// puts everything level.
pub fn kendall_tau(scores: &[(f64, f64)]) -> Option<f64> {
    let order = |a: f64, b: f64| f64::from(i8::from(a > b) - i8::from(a < b));
    let (mut agreement, mut ordered_first, mut ordered_second) = (0.0, 0.0, 0.0);
    for (index, a) in scores.iter().enumerate() {
        for b in &scores[..index] {
            let (first, second) = (order(a.0, b.0), order(a.1, b.1));
            agreement += first * second;
            ordered_first += first.abs();
            ordered_second += second.abs();
        }
    }
    Some(agreement / (ordered_first * ordered_second).sqrt()).filter(|tau| tau.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tau_counts_pairs_and_allows_for_ties() {
        assert_eq!(kendall_tau(&[(1.0, 10.0), (2.0, 20.0), (3.0, 30.0)]), Some(1.0));
        assert_eq!(kendall_tau(&[(1.0, 30.0), (2.0, 20.0), (3.0, 10.0)]), Some(-1.0));
        assert_eq!(kendall_tau(&[(1.0, 20.0), (2.0, 10.0), (3.0, 30.0)]), Some(1.0 / 3.0));
        assert_eq!(kendall_tau(&[(1.0, 5.0), (2.0, 5.0), (3.0, 6.0)]), Some(2.0 / 6f64.sqrt()));
        assert_eq!(kendall_tau(&[(1.0, 5.0), (2.0, 5.0)]), None);
        assert_eq!(kendall_tau(&[(1.0, 5.0)]), None);
    }

    #[test]
    fn errors_of_both_signs_have_size_but_no_bias() {
        let spread = Spread::of_ratios(&[-0.3, -0.1, 0.0, 0.1, 0.3]).unwrap();
        assert_eq!((spread.typical, spread.p90, spread.bias), (0.1, 0.3, 0.0));
        let spread = Spread::of_differences(&[0.0, 0.0, 0.0, -8.0]).unwrap();
        assert!((spread.typical - 2.0).abs() < 1e-12 && (spread.bias + 2.0).abs() < 1e-12);
        assert_eq!(Spread::of_ratios(&[]), None);
    }
}
