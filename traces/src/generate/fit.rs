//! Fits the networks to their training sets, and holds the generator to those sets' statistics.
//!
//! Recordings are averaged over seconds and divided by their own mean, so the spread is the one
//! within a recording, which is what one run meets.

use std::path::Path;

use super::network::{BLOCK_SECONDS, Memory, Network};
use super::networks;
use crate::{Seed, Time};

/// A second under this share of the recording's mean is an outage.
const OUTAGE_LEVEL: f64 = 0.01;
const LAGS: [usize; 3] = [1, 5, 30];
/// The share of a normal distribution below each score from -2.5 to 2.5.
const SHARES: [f64; 11] =
    [0.0062, 0.0228, 0.0668, 0.1587, 0.3085, 0.5, 0.6915, 0.8413, 0.9332, 0.9772, 0.9938];

/// Each network, its folder under `traces/`, and the statistics of that folder.
const FITTED: [(Network, &str, Statistics); 4] = [
    (
        networks::HSDPA,
        "norway/train",
        Statistics {
            seconds: 600,
            mean_mbps: 1.33,
            spread: 0.58,
            autocorrelation: [0.89, 0.72, 0.42],
            outages_per_hour: 0.0,
            outage_seconds: 0.0,
        },
    ),
    (
        networks::LTE,
        "ghent-4g/train",
        Statistics {
            seconds: 482,
            mean_mbps: 30.37,
            spread: 0.52,
            autocorrelation: [0.81, 0.66, 0.32],
            outages_per_hour: 14.65,
            outage_seconds: 2.5,
        },
    ),
    (
        networks::MMWAVE,
        "lumos5g/train",
        Statistics {
            seconds: 600,
            mean_mbps: 475.43,
            spread: 0.87,
            autocorrelation: [0.91, 0.67, 0.17],
            outages_per_hour: 64.29,
            outage_seconds: 2.22,
        },
    ),
    (
        networks::BROADBAND,
        "luu-fcc/train",
        Statistics {
            seconds: 320,
            mean_mbps: 3.64,
            spread: 0.19,
            autocorrelation: [0.93, 0.64, 0.0],
            outages_per_hour: 0.0,
            outage_seconds: 0.0,
        },
    ),
];

#[derive(Debug, PartialEq)]
struct Statistics {
    /// The median length of a recording, up to one block: short ones seem to forget sooner.
    seconds: usize,
    mean_mbps: f64,
    /// The standard deviation as a share of the mean.
    spread: f64,
    autocorrelation: [f64; 3],
    outages_per_hour: f64,
    outage_seconds: f64,
}

impl Statistics {
    fn of(recordings: &[Vec<f64>]) -> Statistics {
        let levels = levels(recordings);
        let covariance = |lag: usize| {
            let pairs = levels.iter().flat_map(|levels| levels.iter().zip(&levels[lag..]));
            mean(pairs.map(|(a, b)| (a - 1.0) * (b - 1.0)))
        };
        let is_out = |level: &f64| *level < OUTAGE_LEVEL;
        let runs = levels.iter().flat_map(|levels| levels.chunk_by(|a, b| is_out(a) == is_out(b)));
        let outages: Vec<f64> =
            runs.filter(|run| is_out(&run[0])).map(|run| run.len() as f64).collect();
        let hours = levels.iter().map(Vec::len).sum::<usize>() as f64 / 3600.0;
        let variance = covariance(0);
        let mut lengths: Vec<usize> = levels.iter().map(Vec::len).collect();
        lengths.sort();
        Statistics {
            seconds: lengths[lengths.len() / 2].min(BLOCK_SECONDS),
            mean_mbps: rounded(mean(recordings.iter().map(|rates| mean(rates.iter().copied())))),
            spread: rounded(variance.sqrt()),
            autocorrelation: LAGS.map(|lag| rounded(covariance(lag) / variance)),
            outages_per_hour: rounded(outages.len() as f64 / hours),
            outage_seconds: rounded(mean(outages.iter().copied())),
        }
    }

    /// The largest miss in spread or autocorrelation, where 1 is the most that is accepted.
    fn distance(&self, real: &Statistics) -> f64 {
        let lags = self.autocorrelation.iter().zip(real.autocorrelation);
        let misses = lags.map(|(drawn, real)| rounded((drawn - real).abs()) / 0.06);
        misses.fold((self.spread / real.spread - 1.0).abs() / 0.1, f64::max)
    }

    fn of_model(network: Network, seconds: usize, recordings: u64) -> Statistics {
        let draw = |seed| network.draw(Seed(seed)).rates.take(seconds).map(|r| r.mbps()).collect();
        Statistics::of(&(0..recordings).map(draw).collect::<Vec<_>>())
    }
}

fn fit(recordings: &[Vec<f64>]) -> Network {
    let wanted = Statistics::of(recordings);
    let mut up: Vec<f64> = levels(recordings).concat();
    up.retain(|level| *level >= OUTAGE_LEVEL);
    up.sort_by(f64::total_cmp);
    let place = |share: f64| (share * up.len() as f64) as usize;
    let mut quantiles = SHARES.map(|share| rounded(up[place(share)]));
    // The outermost two stand for all that lies beyond them.
    quantiles[0] = rounded(mean(up[..place(SHARES[0])].iter().copied()));
    quantiles[10] = rounded(mean(up[place(SHARES[10])..].iter().copied()));
    let with = |memory| Network {
        mean_mbps: wanted.mean_mbps,
        quantiles,
        memory,
        outages_per_hour: wanted.outages_per_hour,
        outage_seconds: wanted.outage_seconds,
    };
    let error =
        |network: &Network| Statistics::of_model(*network, wanted.seconds, 100).distance(&wanted);
    let mut candidates = Vec::new();
    for slow_share in [0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95] {
        for slow in [0.9, 0.93, 0.95, 0.96, 0.975, 0.985, 0.99] {
            for fast in [0.2, 0.4, 0.6, 0.75, 0.85, 0.9, 0.93] {
                let network = with(Memory { slow_share, slow, fast });
                candidates.push((error(&network), network));
            }
        }
    }
    candidates.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
}

/// Mbit/s for each second of each recording.
fn recordings(folder: &str) -> Vec<Vec<f64>> {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    let base = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join("traces");
    let mut traces = crate::open_all(folder, &base).unwrap();
    // Pensieve mixed broadband traces in with the Norwegian ones.
    traces.retain(|(source, _)| !source.starts_with("norway/train/trace_"));
    let seconds = |capacity: &crate::Capacity| {
        let second =
            |at| capacity.mean_between(Time::from_secs(at), Time::from_secs(at + 1)).mbps();
        (0..capacity.period().as_secs()).map(second).collect()
    };
    traces.iter().map(|(_, opened)| seconds(&opened.trace.capacity)).collect()
}

fn levels(recordings: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let relative = |rates: &Vec<f64>| {
        let mean = mean(rates.iter().copied());
        rates.iter().map(|rate| rate / mean).collect()
    };
    recordings.iter().map(relative).collect()
}

/// Zero for no values.
fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

#[test]
fn drawn_traces_have_the_statistics_of_the_training_sets() {
    for (network, folder, real) in FITTED {
        let drawn = Statistics::of_model(network, real.seconds, 1000);
        println!("{folder}\n   real {real:?}\n  drawn {drawn:?}");
        let near = |drawn: f64, real: f64, share: f64| (drawn - real).abs() <= share * real;
        assert!(near(drawn.mean_mbps, real.mean_mbps, 0.01));
        assert!(drawn.distance(&real) <= 1.0);
        assert!(near(drawn.outages_per_hour, real.outages_per_hour, 0.15));
        assert!(near(drawn.outage_seconds, real.outage_seconds, 0.15));
    }
}

#[test]
#[ignore = "needs the real traces in LAB_DATA"]
fn the_networks_are_what_fitting_the_training_sets_gives() {
    let refitted = FITTED.map(|(_, folder, _)| {
        let recordings = recordings(folder);
        (fit(&recordings), folder, Statistics::of(&recordings))
    });
    assert_eq!(refitted, FITTED);
}
