//! The `linklab` agent and its trainer.

use player::abr::AgentKind;

use crate::training::Method;

pub const AGENTS: &[AgentKind] = &[];
pub const METHODS: &[Method] = &[];
