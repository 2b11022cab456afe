//! Intervals, tests and rankings.

use rand::RngExt;
use rand::seq::SliceRandom;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;
use traces::Seed;

const RESAMPLES: usize = 2000;
const ELO_START: f64 = 1000.0;
const ELO_STEP: f64 = 10.0;
const ELO_ORDERS: usize = 20;

/// A mean, with its 95 % percentile-bootstrap interval if there is more than one value.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    pub interval: Option<[f64; 2]>,
}

/// A game between two players, and the first one's score: 1, a half or 0.
pub type Game = (usize, usize, f64);

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Estimate> {
        let count = values.len();
        let interval = (count > 1).then(|| {
            let mut rng = Seed(0).rng();
            let mut resampled_mean = || {
                (0..count).map(|_| values[rng.random_range(0..count)]).sum::<f64>() / count as f64
            };
            let mut means: Vec<f64> = (0..RESAMPLES).map(|_| resampled_mean()).collect();
            means.sort_by(f64::total_cmp);
            [means[RESAMPLES / 40], means[RESAMPLES - 1 - RESAMPLES / 40]]
        });
        (count > 0).then(|| Estimate { mean: values.mean(), interval })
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

fn two_sided(t: f64, freedom: f64) -> Option<f64> {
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
