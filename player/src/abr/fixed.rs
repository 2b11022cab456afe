//! Always the same level.

use traces::Spec;

use super::{Agent, AgentError, AgentKind, Context, Decision, Observation};

pub(super) const KIND: AgentKind =
    AgentKind { name: "fixed", description: "always the same level (level=0)", build };

struct Fixed(usize);

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let top = context.playback.video().levels() - 1;
    Ok(Box::new(Fixed(spec.take_in("level", 0..=top)?.unwrap_or(0))))
}

impl Agent for Fixed {
    fn decide(&mut self, _: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(self.0))
    }
}
