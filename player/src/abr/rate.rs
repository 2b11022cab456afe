//! The highest level that recent throughput sustains.

use traces::Spec;

use super::forecast::{WINDOW, harmonic_throughput};
use super::{Agent, AgentError, AgentKind, Context, Decision, HISTORY, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "rate",
    description: "the highest bitrate under the recent throughput (window=5, safety=1)",
    build,
};

struct RateBased {
    window: usize,
    /// The share of the forecast that may be used.
    safety: f64,
}

fn build(spec: &mut Spec, _: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let window = spec.take_in("window", 1..=HISTORY)?.unwrap_or(WINDOW);
    let safety = spec.take_in("safety", 0.01..=10.0)?.unwrap_or(1.0);
    Ok(Box::new(RateBased { window, safety }))
}

impl Agent for RateBased {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let budget = harmonic_throughput(observation.history, self.window) * self.safety;
        let level = observation.video.ladder().iter().rposition(|rate| *rate <= budget);
        Ok(Decision::level(level.unwrap_or(0)))
    }
}
