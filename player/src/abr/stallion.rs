//! Stallion (Gutterman et al., MMSys 2020): the throughput less its spread, with time allowed for
//! a request's latency and that latency's spread.

use std::collections::VecDeque;

use traces::Spec;

use super::{Agent, AgentError, AgentKind, Context, Decision, HISTORY, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "stallion",
    description: "for low latency: the recent throughput less its deviation (window=3, z=1, z_latency=1.25)",
    build,
};

const LATENCY_WINDOW: usize = 4;

struct Stallion {
    window: usize,
    /// How many standard deviations are taken off the throughput, and added to the latency.
    z: f64,
    z_latency: f64,
    latencies_s: VecDeque<f64>,
}

fn build(spec: &mut Spec, _: &Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(Stallion {
        window: spec.take_in("window", 1..=HISTORY)?.unwrap_or(3),
        z: spec.take_in("z", 0.0..=10.0)?.unwrap_or(1.0),
        z_latency: spec.take_in("z_latency", 0.0..=10.0)?.unwrap_or(1.25),
        latencies_s: VecDeque::new(),
    }))
}

impl Agent for Stallion {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let Observation { history, video, live, transport, .. } = observation;
        let round_trip = live.map(|it| it.round_trip).or(transport.map(|it| it.smoothed_rtt));
        self.latencies_s.push_front(round_trip.unwrap_or_default().as_secs_f64());
        self.latencies_s.truncate(LATENCY_WINDOW);
        let recent = history.iter().rev().take(self.window).map(|it| it.throughput().bps());
        let latency_s = beyond_mean(self.latencies_s.iter().copied(), self.z_latency);
        let usable = (1.0 - latency_s / video.chunk_duration().as_secs_f64()).max(0.0);
        let budget = beyond_mean(recent, -self.z) * usable;
        Ok(Decision::level(video.ladder().iter().rposition(|it| it.bps() <= budget).unwrap_or(0)))
    }
}

/// The mean and `z` standard deviations.
fn beyond_mean(values: impl ExactSizeIterator<Item = f64> + Clone, z: f64) -> f64 {
    let count = values.len().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    mean + z * (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt()
}
