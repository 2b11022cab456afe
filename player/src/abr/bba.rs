//! Buffer-based adaptation (Huang et al., SIGCOMM 2014), in the form that Pensieve compares with.

use traces::Spec;

use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "bba",
    description: "the level rises in step with the buffer (reservoir=5s, cushion=10s)",
    build,
};

const RESERVOIR_S: f64 = 5.0;
const CUSHION_S: f64 = 10.0;
/// Under a lower cap the defaults shrink with it, so that the top level stays within reach.
const ROOMY_CAP_S: f64 = 20.0;

struct BufferBased {
    reservoir_s: f64,
    cushion_s: f64,
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let cap_s = context.playback.fullest_buffer().as_secs_f64();
    let scale = (cap_s / ROOMY_CAP_S).min(1.0);
    // An agent always sees the chunk that has just come, so a smaller reservoir would never hold.
    let chunk_s = context.playback.video().chunk_duration().as_secs_f64();
    let reservoir_s = (RESERVOIR_S * scale).max(chunk_s.min(RESERVOIR_S).min(0.75 * cap_s));
    let cushion_s = (CUSHION_S * scale).min(0.8 * (cap_s - reservoir_s));
    let mut seconds = |key, default: f64| {
        spec.take_duration(key).map(|given| given.map_or(default, |span| span.as_secs_f64()))
    };
    let (reservoir_s, cushion_s) =
        (seconds("reservoir", reservoir_s)?, seconds("cushion", cushion_s)?);
    if cushion_s == 0.0 {
        return Err(spec.invalid("cushion", "it must last some time, such as 10s").into());
    }
    Ok(Box::new(BufferBased { reservoir_s, cushion_s }))
}

impl Agent for BufferBased {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let share = (observation.buffer.as_secs_f64() - self.reservoir_s) / self.cushion_s;
        let top = observation.video.levels() - 1;
        Ok(Decision::level((top as f64 * share.clamp(0.0, 1.0)) as usize))
    }
}
