//! The ceiling: an agent that knows the link's future.

use std::collections::VecDeque;

use traces::{Spec, Time};

use super::{Agent, AgentError, AgentKind, Context, Decision, Observation, Planner};
use crate::chunk_sim::{Model, Network};
use crate::playback::Playback;

pub(super) const KIND: AgentKind = AgentKind {
    name: "optimal",
    description: "the ceiling: plans the whole session knowing the link's future (width=256)",
    build,
};

/// Real packets depart from every plan, and their clock runs on while the agent thinks.
const HURRIED: Planner = Planner { width: 12, horizon: 12 };

struct Optimal {
    planner: Planner,
    playback: Playback,
    /// The model, kept in step with the session by making the same requests.
    network: Model,
    plan: VecDeque<usize>,
    /// The chunk that the plan begins with. A seek or a replacement leads to another.
    next: usize,
}

fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let network = context.network.cloned().ok_or_else(|| {
        AgentError::failed(
            "optimal needs a model of the link, and this one has none; use another agent",
        )
    })?;
    let mut planner = Planner::default();
    planner.width = spec.take_in("width", 2..=4096)?.unwrap_or(planner.width);
    Ok(Box::new(Optimal {
        planner,
        playback: context.playback.clone(),
        network,
        plan: VecDeque::new(),
        next: 1,
    }))
}

impl Agent for Optimal {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let as_foreseen = observation.history.last().is_none_or(|last| {
            let end: Time = self.network.fetch(last.start, last.size);
            end == last.start + last.duration
        });
        // A plan that stops short of the end spends the buffer, so only its first half is followed.
        let left = self.plan.len();
        let is_stale = left < observation.remaining() && left < self.planner.horizon / 2;
        let is_elsewhere =
            std::mem::replace(&mut self.next, observation.chunk + 1) != observation.chunk;
        if is_stale || is_elsewhere || !as_foreseen {
            let planner = if as_foreseen { self.planner } else { HURRIED };
            let plan = planner.plan_from(observation, &self.playback, &self.network, None);
            self.plan = plan.levels.into();
        }
        Ok(Decision::level(self.plan.pop_front().unwrap_or(observation.last_level)))
    }
}
