//! BOLA (Spiteri, Urgaonkar and Sitaraman, INFOCOM 2016): Lyapunov control of the buffer.

use std::time::Duration;

use traces::Spec;

use super::forecast::{WINDOW, harmonic_throughput};
use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind = AgentKind {
    name: "bola",
    description: "Lyapunov control of the buffer (low=10s, high=30s, steady=true)",
    build,
};

const LOW: Duration = Duration::from_secs(10);
const HIGH: Duration = Duration::from_secs(30);

struct Bola {
    /// For each level, the buffer in seconds at which its score falls to zero: V (utility + gamma p).
    worth_s: Vec<f64>,
    /// BOLA-O: never climb past what the throughput sustains, which stops oscillation.
    steady: bool,
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let cap = context.playback.fullest_buffer();
    let high = spec.take_duration("high")?.unwrap_or(HIGH.min(cap.mul_f64(0.75)));
    let low = spec.take_duration("low")?.unwrap_or(high.mul_f64(LOW.div_duration_f64(HIGH)));
    if low >= high {
        return Err(spec.invalid("low", format!("it must be less than high, {high:?}")).into());
    }
    let ladder = context.playback.video().ladder();
    let utility = |rate: &traces::Bitrate| (rate.bps() / ladder[0].bps()).ln();
    // V and gamma p are set so that the lowest level is best below `low` and the top above `high`.
    let v = (high - low).as_secs_f64() / utility(&ladder[ladder.len() - 1]).max(f64::EPSILON);
    let worth_s = ladder.iter().map(|rate| low.as_secs_f64() + v * (utility(rate) + 1.0)).collect();
    Ok(Box::new(Bola { worth_s, steady: spec.take("steady")?.unwrap_or(true) }))
}

impl Agent for Bola {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let (ladder, sizes) = (observation.video.ladder(), observation.sizes());
        let buffer_s = observation.buffer.as_secs_f64();
        let score = |level: &usize| (self.worth_s[*level] - buffer_s) / sizes[*level].bits();
        let best = (0..ladder.len()).max_by(|a, b| score(a).total_cmp(&score(b))).unwrap_or(0);
        if !self.steady || best <= observation.last_level {
            return Ok(Decision::level(best));
        }
        let throughput = harmonic_throughput(observation.history, WINDOW);
        let sustained = ladder.iter().rposition(|rate| *rate <= throughput).unwrap_or(0);
        Ok(Decision::level(best.min(sustained).max(observation.last_level)))
    }
}
