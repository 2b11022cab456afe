//! Any level, with equal chance: the floor for comparisons.

use rand::RngExt;
use traces::{SeededRng, Spec};

use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind =
    AgentKind { name: "random", description: "any level, with equal chance", build };

struct Random(SeededRng);

fn build(_: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    Ok(Box::new(Random(context.seed.rng())))
}

impl Agent for Random {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(self.0.random_range(0..observation.video.levels())))
    }
}
