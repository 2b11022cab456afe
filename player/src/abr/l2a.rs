//! Learn2Adapt-LowLatency (Karagkioules et al., MMSys 2020): online convex optimisation of a
//! distribution over the levels, with the steps and constants of its rule in dash.js.

use std::time::Duration;

use traces::Spec;

use super::forecast::harmonic_throughput;
use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "l2a",
    description: "for low latency: Learn2Adapt, online learning over the levels (horizon=4, start=1.5s)",
    build,
};

const START_BUFFER: Duration = Duration::from_millis(1500);
/// Until it starts to learn, it takes this share of the throughput of this many chunks.
const START_SAFETY: f64 = 0.9;
const START_WINDOW: usize = 3;
/// The multiplier grows by this factor whenever a level above the throughput is chosen.
const REACTION: f64 = 2.0;

struct Learn2Adapt {
    /// The paper's V_L and alpha.
    caution: f64,
    inertia: f64,
    /// The buffer at which it starts to learn, if the user set one.
    start: Option<Duration>,
    /// The probability of each level; empty until it starts.
    weights: Vec<f64>,
    /// The Lagrange multiplier Q, which adds up how far downloads have outlasted their chunks.
    multiplier: f64,
}

fn build(spec: &mut Spec, _: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let horizon: f64 = spec.take_in("horizon", 1.0..=1000.0)?.unwrap_or(4.0);
    let caution = horizon.powf(0.99);
    Ok(Box::new(Learn2Adapt {
        caution,
        inertia: horizon.max(caution * horizon.sqrt()),
        start: spec.take_duration("start")?,
        weights: Vec::new(),
        multiplier: caution,
    }))
}

impl Agent for Learn2Adapt {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let level = match observation.history.last() {
            Some(last) if !self.weights.is_empty() => {
                self.learn(observation, last.throughput().bps().max(1e3))
            }
            _ => self.start_up(observation),
        };
        Ok(Decision::level(level))
    }
}

impl Learn2Adapt {
    fn start_up(&mut self, observation: &Observation) -> usize {
        let ladder = observation.video.ladder();
        let budget = harmonic_throughput(observation.history, START_WINDOW) * START_SAFETY;
        let level = ladder.iter().rposition(|rate| *rate <= budget).unwrap_or(0);
        // The buffer stays below the latency, so under a low target it would never start.
        let target = observation.live.and_then(|live| live.target).unwrap_or(Duration::MAX);
        if observation.buffer >= self.start.unwrap_or(START_BUFFER.min(target / 2)) {
            self.weights = (0..ladder.len()).map(|other| f64::from(other == level)).collect();
        }
        level
    }

    fn learn(&mut self, observation: &Observation, throughput: f64) -> usize {
        let rates: Vec<f64> = observation.video.ladder().iter().map(|rate| rate.bps()).collect();
        let chunk_s = observation.video.chunk_duration().as_secs_f64();
        let speed = observation.live.map_or(1.0, |live| live.speed);
        let expected =
            |weights: &[f64]| weights.iter().zip(&rates).map(|(w, r)| w * r).sum::<f64>();

        let before = expected(&self.weights);
        let step = chunk_s * (self.multiplier + self.caution) / (2.0 * self.inertia);
        for (weight, rate) in self.weights.iter_mut().zip(&rates) {
            let load = speed * rate / throughput;
            *weight += if load > 1.0 { -step * load } else { step * load };
        }
        project_onto_simplex(&mut self.weights);
        let after = expected(&self.weights);
        let overrun_s = chunk_s * (speed * (2.0 * after - before) / throughput - 1.0);
        self.multiplier = (self.multiplier + overrun_s).max(0.0);

        let distance = |level: &usize| (rates[*level] - after).abs();
        let nearest = (0..rates.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let (mut level, above) = (nearest.unwrap_or(0), observation.last_level + 1);
        if level >= above && rates[above] <= throughput {
            level = above;
        }
        if rates[level] >= throughput {
            // On a link below the lowest level it would double until it overflowed.
            self.multiplier = (REACTION * self.multiplier.max(self.caution)).min(1e9);
        }
        level
    }
}

/// Moves `weights` to the nearest point at which none is negative and they add up to 1.
fn project_onto_simplex(weights: &mut [f64]) {
    let mut falling = weights.to_vec();
    falling.sort_by(|a, b| b.total_cmp(a));
    let shifts = falling.iter().zip(1..).scan(-1.0, |excess, (weight, count)| {
        *excess += weight;
        Some(*excess / f64::from(count))
    });
    let shift = shifts.fold(f64::NEG_INFINITY, f64::max);
    weights.iter_mut().for_each(|weight| *weight = (*weight - shift).max(0.0));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_projection_is_the_nearest_distribution() {
        for (mut weights, nearest) in [
            ([0.25, 0.5, 0.25], [0.25, 0.5, 0.25]),
            ([1.0, 0.5, -2.0], [0.75, 0.25, 0.0]),
            ([-3.0, -1.0, -5.0], [0.0, 1.0, 0.0]),
        ] {
            project_onto_simplex(&mut weights);
            assert_eq!(weights, nearest);
        }
    }
}
