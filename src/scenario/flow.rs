//! One flow of a cell.

use std::time::Duration;

use emulator::host::FlowId;
use player::net::BulkSettings;
use player::playback::Playback;
use player::transport::TransportSettings;
use rtc::CallSettings;
use traces::{Seed, Time};

use super::{Cell, Origin};
use crate::exec::CommandLine;

#[derive(Debug, Clone)]
pub struct Flow {
    pub name: String,
    pub id: FlowId,
    pub start: Time,
    /// How long after its start it is stopped.
    pub duration: Option<Duration>,
    /// More delay each way, for this flow alone.
    pub delay: Duration,
    pub kind: FlowKind,
    /// Its video as the scenario names it; empty if it names none.
    pub(super) video_source: String,
    /// Where its kind, its transport and its congestion control were chosen.
    pub(crate) kind_origin: Origin,
    pub(crate) transport_origin: Origin,
    pub(crate) cca_origin: Origin,
}

#[derive(Debug, Clone)]
pub enum FlowKind {
    Video { playback: Box<Playback>, agent: AgentChoice, transport: TransportSettings },
    Call { settings: CallSettings, controller: AgentChoice },
    Bulk { settings: BulkSettings, transport: TransportSettings },
}

/// An agent or controller, not yet built.
#[derive(Debug, Clone)]
pub struct AgentChoice {
    pub text: String,
    /// Set if it is another program.
    pub(crate) command: Option<CommandLine>,
    pub(crate) timeout: Duration,
    pub(crate) origin: Origin,
}

impl Flow {
    /// The flow's own randomness, which does not change when other flows are added.
    pub fn seed(&self, cell: &Cell) -> Seed {
        cell.seed.derive("flow").derive(&self.name)
    }

    /// When it is stopped if it is still going; `Time::MAX` for never.
    pub fn end(&self, cell: &Cell) -> Time {
        let ends =
            [self.duration.map(|own| self.start + own), cell.duration.map(|all| Time::ZERO + all)];
        ends.into_iter().flatten().min().unwrap_or(Time::MAX)
    }

    /// `None` for a call.
    pub fn transport(&self) -> Option<&TransportSettings> {
        match &self.kind {
            FlowKind::Video { transport, .. } | FlowKind::Bulk { transport, .. } => Some(transport),
            FlowKind::Call { .. } => None,
        }
    }

    /// `None` for a bulk flow.
    pub fn agent(&self) -> Option<&AgentChoice> {
        match &self.kind {
            FlowKind::Video { agent, .. } | FlowKind::Call { controller: agent, .. } => Some(agent),
            FlowKind::Bulk { .. } => None,
        }
    }

    /// Whether its payload crosses `up` and not `down`.
    pub fn sends_up(&self) -> bool {
        match &self.kind {
            FlowKind::Video { .. } => false,
            FlowKind::Call { settings, .. } => settings.direction() == rtc::Direction::Up,
            FlowKind::Bulk { settings, .. } => settings.upload,
        }
    }

    pub(super) fn ends_by_itself(&self) -> bool {
        self.duration.is_some()
            || match &self.kind {
                FlowKind::Video { .. } => true,
                FlowKind::Call { .. } => false,
                FlowKind::Bulk { settings, .. } => settings.ends_by_itself(),
            }
    }
}
