//! Starlink, which hands its terminal over every 15 s.
//!
//! A handover is a short outage and a spike of delay. Then the rate climbs to a new level, and the
//! delay has a new level too. Both waver around their levels. The figures are fitted to the one
//! recording that comes with LeoCC's replayer: 120 s of one direction, with eight handovers.

use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Model;
use crate::{Bitrate, RateTrace, Schedule, Seed, SeededRng, Trace, TraceError};

/// The delay has a value for each tick, and the rate one for every ten.
const TICK: Duration = Duration::from_millis(10);
const TICKS_PER_RATE: u32 = 10;
const TICKS_PER_PERIOD: u32 = 1500;
const FIRST_HANDOVER: u32 = 1200;

/// Medians, and the standard deviations of their logarithms.
const LEVEL_MBPS: (f64, f64) = (48.6, 0.17);
const LEVEL_DELAY_MS: (f64, f64) = (10.55, 0.07);
const OUTAGE_MS: (f64, f64) = (80.0, 0.28);
const SPIKE_MS: (f64, f64) = (33.0, 0.07);
/// The last tick of a spike.
const PEAK_MS: (f64, f64) = (43.0, 0.26);
/// A spike begins this long into the outage, and lasts for that share of its length.
const SPIKE_AFTER_MS: f64 = 45.0;
const SPIKE_SHARE: f64 = 0.7;
/// The share of the rate that is missing after an outage, and the time in which that falls to 1/e.
const SHORTFALL: f64 = 0.69;
const RECOVERY_MS: f64 = 170.0;
/// Standard deviations, and the correlation with the value before.
const RATE_NOISE: (f64, f64) = (0.095, 0.35);
const RATE_DRIFT: (f64, f64) = (0.05, 0.97);
const DELAY_NOISE_MS: (f64, f64) = (1.2, 0.42);

pub(super) fn model(seed: Seed) -> Model {
    let make =
        Box::new(move |length: Duration| draw(seed, length.div_duration_f64(TICK).ceil() as u32));
    Model { step: TICK, usual_length: Duration::from_secs(600), make }
}

fn draw(seed: Seed, ticks: u32) -> Result<Trace, TraceError> {
    let rng = &mut seed.rng();
    let (mut rates, mut rtts) = (Vec::<(Duration, Bitrate)>::new(), Vec::new());
    let [mut rate_noise, mut rate_drift, mut delay_noise, mut mbps] = [0.0; 4];
    let mut period = Period::draw(rng);
    for tick in 0..ticks {
        let into = (tick + TICKS_PER_PERIOD - FIRST_HANDOVER) % TICKS_PER_PERIOD;
        if into == 0 {
            period = Period::draw(rng);
        }
        let millis = (TICK * into).as_millis() as f64;
        let outage = (period.outage_ms / TICK.as_millis() as f64).round() as u32;
        if into < outage {
            mbps = 0.0;
        } else if tick == 0 || (into - outage).is_multiple_of(TICKS_PER_RATE) {
            let since = (TICK * (into - outage)).as_millis() as f64;
            let recovered = 1.0 - SHORTFALL * (-since / RECOVERY_MS).exp();
            let noise =
                waver(&mut rate_noise, RATE_NOISE, rng) + waver(&mut rate_drift, RATE_DRIFT, rng);
            mbps = period.mbps * recovered * (1.0 + noise).max(0.0);
        }
        match rates.last_mut() {
            Some((span, last)) if *last == Bitrate::from_mbps(mbps) => *span += TICK,
            _ => rates.push((TICK, Bitrate::from_mbps(mbps))),
        }
        let level = match SPIKE_AFTER_MS + period.outage_ms * SPIKE_SHARE - millis {
            left if millis < SPIKE_AFTER_MS || left <= 0.0 => period.delay_ms,
            left if left <= TICK.as_millis() as f64 => period.peak_ms,
            _ => period.spike_ms,
        };
        let one_way = (level + waver(&mut delay_noise, DELAY_NOISE_MS, rng)).max(0.0);
        rtts.push((TICK, Duration::from_secs_f64(2.0 * one_way / 1e3)));
    }
    Ok(Trace { rtt: Schedule::new(rtts).ok(), ..RateTrace::new(rates)?.into() })
}

/// From one handover to the next.
struct Period {
    mbps: f64,
    delay_ms: f64,
    outage_ms: f64,
    spike_ms: f64,
    peak_ms: f64,
}

impl Period {
    fn draw(rng: &mut SeededRng) -> Period {
        let [mbps, delay_ms, outage_ms, spike_ms, peak_ms] =
            [LEVEL_MBPS, LEVEL_DELAY_MS, OUTAGE_MS, SPIKE_MS, PEAK_MS].map(|(median, spread)| {
                median * (spread * rng.sample::<f64, _>(StandardNormal)).exp()
            });
        Period { mbps, delay_ms, outage_ms, spike_ms, peak_ms }
    }
}

fn waver(score: &mut f64, (deviation, correlation): (f64, f64), rng: &mut SeededRng) -> f64 {
    let fresh: f64 = rng.sample(StandardNormal);
    *score = correlation * *score + (1.0 - correlation * correlation).sqrt() * fresh;
    deviation * *score
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::{Capacity, Time};

    const NAMES: [&str; 9] = [
        "mean rate, Mbit/s",
        "deviation of each second's rate, Mbit/s",
        "its autocorrelation at 1 s",
        "its autocorrelation at 5 s",
        "outages in 120 s",
        "mean outage, ms",
        "mean delay, ms",
        "deviation of the delay, ms",
        "highest delay, ms",
    ];
    const RECORDED: [f64; 9] = [48.73, 8.85, 0.83, 0.37, 8.0, 81.5, 10.67, 2.16, 68.0];

    /// Of 120 s, with the one-way delay of each tick.
    fn statistics(capacity: &Capacity, delays: &[f64]) -> [f64; 9] {
        let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
        let covariance = |values: &[f64], lag: usize| {
            let (centre, pairs) = (mean(values), values.iter().zip(&values[lag..]));
            mean(&pairs.map(|(a, b)| (a - centre) * (b - centre)).collect::<Vec<_>>())
        };
        let second =
            |at| capacity.mean_between(Time::from_secs(at), Time::from_secs(at + 1)).mbps();
        let rates: Vec<f64> = (0..120).map(second).collect();
        let steps = capacity.to_rates();
        let gaps = steps.schedule().steps().filter(|(_, rate)| *rate == Bitrate::ZERO);
        let outages: Vec<f64> =
            gaps.map(|(span, _)| span.as_millis() as f64).filter(|ms| *ms >= 30.0).collect();
        let variance = covariance(&rates, 0);
        [
            mean(&rates),
            variance.sqrt(),
            covariance(&rates, 1) / variance,
            covariance(&rates, 5) / variance,
            outages.len() as f64,
            mean(&outages),
            mean(delays),
            covariance(delays, 0).sqrt(),
            delays.iter().copied().fold(0.0, f64::max),
        ]
    }

    #[test]
    fn the_recording_could_be_one_of_the_draws() {
        let drawn = |seed| {
            let trace = draw(Seed(seed), 12_000).unwrap();
            let delays: Vec<_> =
                trace.rtt.unwrap().values().iter().map(|rtt| rtt.as_secs_f64() * 500.0).collect();
            statistics(&trace.capacity, &delays)
        };
        let draws: Vec<_> = (0..200).map(drawn).collect();
        for (index, (name, recorded)) in NAMES.into_iter().zip(RECORDED).enumerate() {
            let mut all: Vec<f64> = draws.iter().map(|draw| draw[index]).collect();
            all.sort_by(f64::total_cmp);
            println!("{name}: {recorded} / {:.2} ({:.2} to {:.2})", all[100], all[5], all[194]);
            assert!((all[5]..=all[194]).contains(&recorded));
        }
    }

    #[test]
    fn handovers_come_every_15_s() {
        let rates = draw(Seed(1), 6000).unwrap().capacity.to_rates();
        let is_out = |millis: &u64| rates.rate_at(Time::from_millis(*millis)) == Bitrate::ZERO;
        assert_eq!(
            (0..60_000).step_by(500).filter(is_out).collect::<Vec<_>>(),
            [12_000, 27_000, 42_000, 57_000]
        );
    }

    #[test]
    #[ignore = "needs the real traces in LAB_DATA"]
    fn the_recorded_statistics_are_those_of_the_recording() {
        let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
        let folder =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join("traces/starlink");
        let capacity = crate::open("bw_example.txt", &folder).unwrap().trace.capacity;
        let delays = std::fs::read_to_string(folder.join("delay_example.txt")).unwrap();
        let delays: Vec<f64> = delays.lines().map(|line| line.trim().parse().unwrap()).collect();
        assert_eq!(statistics(&capacity, &delays).map(|it| (it * 100.0).round() / 100.0), RECORDED);
    }
}
