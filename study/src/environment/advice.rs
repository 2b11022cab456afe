//! What built-in agents would do in an episode that someone else plays.

use std::collections::HashMap;

use base::{Seed, Spec};
use player::abr::{Agent, AgentError, Context, Decision};
use player::chunk_sim::{ChunkSession, Model};

use crate::{Agents, Failure};

/// By the text that names each. Agents cannot be cloned, so a clone has none, and makes its own.
#[derive(Default)]
pub struct Advisers(HashMap<String, Adviser>);

/// Agents remember what they have seen, so each follows the whole episode in a session of its own.
struct Adviser {
    agent: Box<dyn Agent>,
    /// It remembers only a plan, which is void unless it is followed.
    is_planner: bool,
    session: ChunkSession<Model>,
    /// How many levels that session has fetched, and what the agent then said.
    fetched: usize,
    advice: usize,
}

impl Advisers {
    /// What `agent` picks once `opening` has fetched `levels`, of which there is at least one.
    pub fn ask(
        &mut self,
        agent: &str,
        opening: &ChunkSession<Model>,
        levels: &[usize],
        agents: &Agents,
        seed: impl FnOnce() -> Result<Seed, Failure>,
    ) -> Result<usize, Failure> {
        let mut adviser = match self.0.remove(agent).filter(|it| it.can_follow(levels)) {
            Some(adviser) => adviser,
            None => {
                Adviser::new(agent, opening, levels, agents, seed()?).map_err(Failure::bad_input)?
            }
        };
        for level in &levels[adviser.fetched..] {
            adviser.session.step(Decision::level(*level));
            let decision = adviser.session.playback().decide(&mut *adviser.agent);
            adviser.advice = decision.map_err(Failure::failed)?.level;
        }
        adviser.fetched = levels.len();
        Ok(self.0.entry(agent.to_owned()).or_insert(adviser).advice)
    }
}

impl Clone for Advisers {
    fn clone(&self) -> Advisers {
        Advisers::default()
    }
}

impl Adviser {
    fn new(
        text: &str,
        opening: &ChunkSession<Model>,
        levels: &[usize],
        agents: &Agents,
        seed: Seed,
    ) -> Result<Adviser, AgentError> {
        let is_planner = text.parse::<Spec>()?.name() == "optimal";
        // A planner joins just before the latest chunk, which saves it a plan for each earlier one.
        let fetched = if is_planner { levels.len() - 1 } else { 0 };
        let mut session = opening.clone();
        for level in &levels[..fetched] {
            session.step(Decision::level(*level));
        }
        let mut context = Context::new(opening.playback());
        (context.seed, context.network) = (seed, Some(session.network()));
        let agent = agents.abr.build(text, &context)?;
        Ok(Adviser { agent, is_planner, session, fetched, advice: 0 })
    }

    fn can_follow(&self, levels: &[usize]) -> bool {
        let since = &levels[self.fetched..];
        !self.is_planner || since.is_empty() || since == [self.advice]
    }
}
