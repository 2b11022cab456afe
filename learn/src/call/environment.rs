//! The links that calls are trained and validated on.

use std::ops::Range;
use std::time::Duration;

use base::{Bitrate, Seed, SeededRng, Time};
use emulator::link::{JitterShape, PathConfig};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rtc::{CallSettings, Simulation};
use traces::Capacity;

use crate::training::NamedTrace;

/// The share of training calls that begin as real ones do. The rest begin near the capacity.
const FRESH_STARTS: f64 = 0.1;
/// The share of training calls whose feedback crosses a trace too, and so may be held up.
const SLOW_FEEDBACK: f64 = 0.2;
/// The share of training calls on a steady link, of these rates, in place of a trace.
const STEADY_LINKS: f64 = 0.25;
const STEADY_MBPS: Range<f64> = 0.4..20.0;
/// The share of calls that may go faster than usual, and how fast.
const FAST_CALLS: f64 = 0.25;
const FAST_RATE: &str = "8Mbit";
/// The share of training calls with jitter, its spreads, and the share of those that it reorders.
const JITTERY_LINKS: f64 = 0.4;
const JITTER_MS: Range<f64> = 2.0..35.0;
const REORDERING: f64 = 0.25;
const TICK: Duration = Duration::from_millis(10);
const QUEUES: [&str; 6] = [
    "droptail:packets=100",
    "droptail:packets=100",
    "infinite",
    "droptail:packets=25",
    "droptail:packets=8",
    "droptail:delay=200ms",
];

/// A link, and a call about to begin on it.
#[derive(Debug, Clone)]
pub struct Environment {
    pub path: PathConfig,
    pub capacity: Capacity,
    pub settings: CallSettings,
    pub start: Time,
    seed: Seed,
}

/// Traces by the set they came from, so that a small set counts as much as a large one.
pub struct Environments(Vec<Vec<Capacity>>);

impl Environment {
    pub fn simulation(&self) -> Simulation {
        Simulation::new(&self.path, &self.settings, self.seed, self.start)
    }

    /// The round trip without a queue, with about as much as the jitter of both directions adds.
    pub fn empty_rtt(&self) -> Duration {
        let jitter = self.path.down.jitter.map_or(Duration::ZERO, |jitter| {
            jitter.spread.mul_f64(if jitter.shape == JitterShape::Uniform { 1.5 } else { 3.0 })
        });
        self.path.mean_rtt() + jitter
    }

    /// What a call could have sent over `span` from `from`.
    pub fn usable(&self, from: Time, span: Duration) -> Bitrate {
        self.capacity.mean_between(from, from + span).min(self.settings.limits().max)
    }

    /// The wait for the link's next delivery that a tenth of the call's first `span` exceeds.
    pub fn usual_pause(&self, span: Duration) -> Duration {
        let at = |tick: u32| self.start + TICK * tick;
        let ticks = (0..span.div_duration_f64(TICK) as u32).rev();
        let waits = ticks.scan(Duration::ZERO, |wait, tick| {
            let is_idle = self.capacity.mean_between(at(tick), at(tick + 1)) == Bitrate::ZERO;
            *wait = if is_idle { *wait + TICK } else { Duration::ZERO };
            Some(*wait)
        });
        let mut waits: Vec<_> = waits.collect();
        let place = waits.len() * 9 / 10;
        *waits.select_nth_unstable(place).1
    }

    fn new(capacity: &Capacity, link: &[(&str, &str)], seed: Seed) -> Environment {
        let mut path = PathConfig::from_settings(link).expect("these settings are valid");
        path.down.capacity = Some(capacity.clone());
        let start = Time::ZERO + capacity.period().mul_f64(seed.derive("start").rng().random());
        Environment {
            path,
            capacity: capacity.clone(),
            settings: CallSettings::default(),
            start,
            seed,
        }
    }
}

impl Environments {
    pub fn new(traces: &[NamedTrace]) -> Environments {
        let sets = traces.chunk_by(|a, b| a.set == b.set);
        Environments(
            sets.map(|set| set.iter().map(|it| it.trace.capacity.clone()).collect()).collect(),
        )
    }

    /// Any trace or steady rate, with any delay, jitter, queue, random loss and starting rate.
    pub fn varied(&self, seed: Seed) -> Environment {
        let mut rng = seed.rng();
        let steady = rng.random_bool(STEADY_LINKS).then(|| {
            let rate = format!("{}Mbit", log_uniform(&mut rng, STEADY_MBPS));
            let path = PathConfig::from_settings(&[("down", &rate)]).expect("it is a rate");
            path.down.capacity.expect("a rate is a capacity")
        });
        let capacity = steady.as_ref().unwrap_or_else(|| self.any(&mut rng));
        let delay = format!("{}ms", rng.random_range(2.0..5.0_f64).exp());
        let loss = if rng.random_bool(0.15) { rng.random_range(0.0..0.04) } else { 0.0 };
        let queue = QUEUES.choose(&mut rng).expect("there are queues");
        let shape = if rng.random() { "uniform" } else { "normal" };
        let jitter = format!("{shape}:spread={}ms", rng.random_range(JITTER_MS));
        let (loss, reorder) = (loss.to_string(), rng.random_bool(REORDERING).to_string());
        let mut link = vec![("delay", &*delay), ("down_loss", &loss), ("queue", queue)];
        if rng.random_bool(JITTERY_LINKS) {
            link.extend([("jitter", &*jitter), ("reorder", &reorder)]);
        }
        let mut environment = Environment::new(capacity, &link, seed);
        if rng.random_bool(FAST_CALLS) {
            environment.settings.set("max_rate", FAST_RATE).expect("it is a rate");
        }
        if rng.random_bool(SLOW_FEEDBACK) {
            environment.path.up.capacity = Some(self.any(&mut rng).clone());
        }
        if !rng.random_bool(FRESH_STARTS) {
            let near = environment.usable(environment.start, Duration::from_secs(1))
                * rng.random_range(0.5..1.2);
            let rate = format!("{}bit", environment.settings.limits().clamp(near).bps());
            environment.settings.set("start_rate", &rate).expect("it is within the limits");
        }
        environment
    }

    /// Each trace in turn, on one ordinary link.
    pub fn plain(&self, index: usize) -> Environment {
        let set = &self.0[index % self.0.len()];
        let link = [("delay", "20ms"), ("queue", "droptail:packets=100")];
        Environment::new(&set[index / self.0.len() % set.len()], &link, Seed(index as u64))
    }

    fn any(&self, rng: &mut SeededRng) -> &Capacity {
        let set = self.0.choose(rng).expect("there is a set");
        set.choose(rng).expect("a set has a trace")
    }
}

fn log_uniform(rng: &mut SeededRng, range: Range<f64>) -> f64 {
    rng.random_range(range.start.ln()..range.end.ln()).exp()
}
