//! The hybrid rule described in Oboe (Akhtar et al., SIGCOMM 2018).

use traces::Spec;

use super::forecast::{WINDOW, harmonic_throughput};
use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "hyb",
    description: "the largest chunk expected to arrive within a share of the buffer (beta=0.25)",
    build,
};

struct Hybrid {
    beta: f64,
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    // Under a small cap a quarter of the buffer is less than a chunk, which would waste the link.
    let playback = context.playback;
    let one_chunk = playback.video().chunk_duration().div_duration_f64(playback.fullest_buffer());
    let beta = spec.take_fraction("beta")?.unwrap_or(one_chunk.clamp(0.25, 0.5));
    Ok(Box::new(Hybrid { beta }))
}

impl Agent for Hybrid {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let rate = harmonic_throughput(observation.history, WINDOW) * self.beta;
        let budget = rate.over(observation.buffer);
        Ok(Decision::level(
            observation.sizes().iter().rposition(|size| *size <= budget).unwrap_or(0),
        ))
    }
}
