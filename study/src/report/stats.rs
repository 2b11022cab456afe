//! Intervals, tests and rankings.

use rand::RngExt;
use rand::seq::SliceRandom;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;
use traces::Seed;

const RESAMPLES: usize = 2000;
/// A bootstrap cannot reach past the values it is given, so with fewer its intervals are too narrow.
const MIN_BOOTSTRAPPED: usize = 30;
/// A study keeps its figures in single precision.
const ROUNDING: f64 = 4.0 * f32::EPSILON as f64;
const ELO_START: f64 = 1000.0;
const ELO_STEP: f64 = 10.0;
const ELO_ORDERS: usize = 20;

/// A mean, with its 95 % interval if the values vary.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    pub interval: Option<[f64; 2]>,
}

/// A game between two players, and the first one's score: 1, a half or 0.
pub type Game = (usize, usize, f64);

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Estimate> {
        let interval = match values.len() {
            0 => return None,
            _ if is_constant(values, values.abs_max()) => None,
            1..MIN_BOOTSTRAPPED => student_interval(values),
            _ => Some(bootstrap_interval(values)),
        };
        Some(Estimate { mean: values.mean(), interval })
    }
}

fn student_interval(values: &[f64]) -> Option<[f64; 2]> {
    let count = values.len() as f64;
    let t = StudentsT::new(0.0, 1.0, count - 1.0).ok()?.inverse_cdf(0.975);
    let reach = t * (values.variance() / count).sqrt();
    Some([values.mean() - reach, values.mean() + reach])
}

fn bootstrap_interval(values: &[f64]) -> [f64; 2] {
    let (count, mut rng) = (values.len(), Seed(0).rng());
    let mut resampled_mean =
        || (0..count).map(|_| values[rng.random_range(0..count)]).sum::<f64>() / count as f64;
    let mut means: Vec<f64> = (0..RESAMPLES).map(|_| resampled_mean()).collect();
    means.sort_by(f64::total_cmp);
    [means[RESAMPLES / 40], means[RESAMPLES - 1 - RESAMPLES / 40]]
}

/// Whether the values differ by no more than the rounding of figures of this size.
pub fn is_constant(values: &[f64], size: f64) -> bool {
    values.iter().all(|value| (value - values[0]).abs() <= ROUNDING * size)
}

/// Holm's correction of some p-values out of `comparisons`; the others are taken to be larger.
pub fn holm(mut p_values: Vec<&mut f64>, comparisons: usize) {
    p_values.sort_by(|a, b| a.total_cmp(b));
    let mut highest: f64 = 0.0;
    for (rank, p) in p_values.into_iter().enumerate() {
        highest = highest.max(*p * (comparisons - rank) as f64).min(1.0);
        *p = highest;
    }
}

/// The two-sided p-value of Welch's t-test; `None` without variation to judge by.
pub fn welch_p(a: &[f64], b: &[f64]) -> Option<f64> {
    let [(spread_a, count_a), (spread_b, count_b)] =
        [a, b].map(|values| (values.variance() / values.len() as f64, values.len() as f64));
    let freedom = (spread_a + spread_b).powi(2)
        / (spread_a.powi(2) / (count_a - 1.0) + spread_b.powi(2) / (count_b - 1.0));
    two_sided((a.mean() - b.mean()) / (spread_a + spread_b).sqrt(), freedom)
}

/// The two-sided p-value of the paired t-test.
pub fn paired_p(differences: &[f64]) -> Option<f64> {
    let count = differences.len() as f64;
    two_sided(differences.mean() / (differences.variance() / count).sqrt(), count - 1.0)
}

pub fn two_sided(t: f64, freedom: f64) -> Option<f64> {
    let distribution = StudentsT::new(0.0, 1.0, freedom).ok().filter(|_| t.is_finite())?;
    Some(2.0 * distribution.sf(t.abs()))
}

/// Elo ratings. They depend on the order of the games, so they are averaged over several.
pub fn elo(players: usize, mut games: Vec<Game>) -> Vec<f64> {
    let mut rng = Seed(0).rng();
    let mut means = vec![0.0; players];
    for _ in 0..ELO_ORDERS {
        games.shuffle(&mut rng);
        let mut ratings = vec![ELO_START; players];
        for &(first, second, score) in &games {
            let expected = 1.0 / (1.0 + 10f64.powf((ratings[second] - ratings[first]) / 400.0));
            ratings[first] += ELO_STEP * (score - expected);
            ratings[second] -= ELO_STEP * (score - expected);
        }
        means
            .iter_mut()
            .zip(ratings)
            .for_each(|(mean, rating)| *mean += rating / ELO_ORDERS as f64);
    }
    means
}

#[cfg(test)]
mod tests {
    use super::*;

    // Student's sleep data, as in R's `sleep`, for which R gives p = 0.07939 and 0.002833.
    const FIRST: [f64; 10] = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0];
    const SECOND: [f64; 10] = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4];

    #[test]
    fn t_tests_match_the_textbook() {
        let differences: Vec<f64> = FIRST.iter().zip(SECOND).map(|(a, b)| a - b).collect();
        assert!((welch_p(&FIRST, &SECOND).unwrap() - 0.07939).abs() < 1e-5);
        assert!((paired_p(&differences).unwrap() - 0.002833).abs() < 1e-6);
        assert_eq!(paired_p(&[1.0]), None);
        assert_eq!(welch_p(&[1.0, 1.0], &[1.0, 1.0]), None);
    }

    #[test]
    fn an_interval_of_few_values_holds_the_true_mean_19_times_in_20() {
        let mut rng = Seed(1).rng();
        for count in 2..=5 {
            let mut holds = || {
                // Nearly normal, with a mean of 6.
                let mut draw = || (0..12).map(|_| rng.random::<f64>()).sum::<f64>();
                let values: Vec<f64> = (0..count).map(|_| draw()).collect();
                let [low, high] = Estimate::of(&values).unwrap().interval.unwrap();
                low < 6.0 && 6.0 < high
            };
            let held = (0..2000).filter(|_| holds()).count();
            assert!((1865..1935).contains(&held), "{held} of 2000 with {count} values");
        }
    }

    #[test]
    fn one_value_has_no_interval_however_often_it_comes() {
        for count in [1, 3, 50] {
            assert_eq!(Estimate::of(&vec![0.1; count]).unwrap().interval, None);
        }
    }

    #[test]
    fn holms_correction_keeps_the_order_and_counts_what_is_not_shown() {
        let adjusted = |comparisons| {
            let mut p_values = [0.25, 0.0625, 0.1875];
            holm(p_values.iter_mut().collect(), comparisons);
            p_values
        };
        assert_eq!(adjusted(3), [0.375, 0.1875, 0.375]);
        assert_eq!(adjusted(8), [1.0, 0.5, 1.0]);
    }

    #[test]
    fn the_bootstrap_agrees_with_the_normal_interval() {
        let values: Vec<f64> = (0..400).map(|index| f64::from(index % 2)).collect();
        let [low, high] = Estimate::of(&values).unwrap().interval.unwrap();
        assert!((low - 0.451).abs() < 0.006 && (high - 0.549).abs() < 0.006, "{low} {high}");
    }

    #[test]
    fn winning_three_games_in_four_is_worth_191_points() {
        let games = (0..2000).map(|game| (0, 1, f64::from(game % 4 != 0))).collect();
        let ratings = elo(2, games);
        assert!((ratings[0] - ratings[1] - 191.0).abs() < 25.0, "{ratings:?}");
    }
}
