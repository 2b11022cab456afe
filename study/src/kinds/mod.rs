//! The kinds of flow. A new one is a file with a `Kind`, and its name in the list below.
//!
//! The runner, the report, the live view and `fidelity` ask a kind what they need to know; none of
//! them matches on kinds. Each kind's settings and figures are public, for
//! [`Flow::settings`] and [`FlowResult::figures`](crate::run::FlowResult::figures).

mod agent_choice;
mod carriage;

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use base::spec::{UnknownName, choose};
use base::{Bitrate, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::kernel::Namespaces;
use emulator::link::Direction;
use emulator::network::Running;
use futures_util::future::LocalBoxFuture;
use player::chunk_sim::Model;

pub use agent_choice::{AgentChoice, Decisions};
pub use carriage::Carriage;

use crate::Sink;
use crate::live::{Sampler, View};
use crate::presentation::Presentation;
use crate::results::Row;
use crate::run::{CellError, CellOptions};
use crate::scenario::{Cell, Engine, Flow, Keys, NamedFiles, ScenarioError};
use crate::tolerance::Tolerances;

macro_rules! kinds {
    ($($file:ident),* $(,)?) => {
        $(mod $file; pub use $file::*;)*
        pub(crate) const ALL: &[&Kind] = &[$(&$file::KIND),*];
    };
}

kinds![video, call, bulk, udp, program];

/// The `abr` of a video that names none, and the one that leaves a real player to itself.
pub(crate) const USUAL_AGENT: &str = "robust-mpc";
pub(crate) const OWN_ADAPTATION: &str = "own";

pub(crate) struct Kind {
    /// One line, for listings.
    pub description: &'static str,
    pub keys: &'static [&'static [&'static str]],
    /// The figures of its rows that are its own. `NAME.*` stands for all within `NAME`.
    pub fields: &'static [&'static str],
    pub read: fn(&Keys) -> Result<Arc<dyn Traffic>, ScenarioError>,
    /// It has the kind's name.
    pub presentation: &'static Presentation,
    pub view: Option<&'static View>,
    pub tolerances: Tolerances,
}

/// A flow's own settings: what it needs of an engine, and how it runs.
pub(crate) trait Traffic: Any + Debug + Send + Sync {
    /// Everything that may be slow, such as starting an agent, so that it costs no link time.
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError>;

    /// The most that it sends.
    fn demand(&self) -> Bitrate {
        Bitrate::MAX
    }

    /// Which way its payload goes; `Down` is from the serving host.
    fn direction(&self) -> Direction {
        Direction::Down
    }

    /// Whether it also needs packets to get through the other way.
    fn needs_feedback(&self) -> bool {
        true
    }

    /// How long it should take at `rate`, if it ends by itself.
    fn length(&self, _rate: Bitrate) -> Option<Duration> {
        None
    }

    /// How long it takes at `rate` at the very least.
    fn least_length(&self, rate: Bitrate) -> Duration {
        self.length(rate).unwrap_or(Duration::MAX)
    }

    /// Whether it ends even if nothing more arrives.
    fn gives_up(&self) -> bool {
        false
    }

    /// The IP length of the largest packet that it cannot make smaller.
    fn least_mtu(&self) -> u64 {
        const QUIC_OVER_IPV4: u64 = 1228;
        if self.carriage().is_some_and(|carriage| !carriage.is_tcp()) { QUIC_OVER_IPV4 } else { 0 }
    }

    /// `None` for plain UDP.
    fn carriage(&self) -> Option<&Carriage> {
        None
    }

    fn agent(&self) -> Option<&AgentChoice> {
        None
    }

    /// Whether it may hold its thread for long enough to disturb other flows.
    fn may_block(&self) -> bool {
        false
    }

    fn files(&self) -> Vec<NamedFiles> {
        self.agent().map(AgentChoice::files).unwrap_or_default()
    }

    fn warnings(&self) -> &[String] {
        &[]
    }

    /// Finds, before any cell runs, what only building its agent shows.
    fn check(&self, _context: Context<'_>) -> Result<(), ScenarioError> {
        Ok(())
    }

    /// Whether it is made of processes, which only `kernel` can run. They choose their own ports,
    /// so it gets ends of its own.
    fn has_processes(&self) -> bool {
        false
    }

    fn in_browser(&self) -> Option<InBrowser> {
        None
    }

    /// Its side for `sim` and `fluid`, if they can run it.
    fn chunked(&self) -> Option<&dyn Chunked> {
        None
    }
}

/// A flow that is a real player or a real call.
#[derive(Debug, Clone, Copy)]
pub(crate) struct InBrowser {
    /// As the scenario names it.
    pub name: &'static str,
    pub browsers: usize,
    /// Whether it adapts in a way of its own, which no built-in flow has.
    pub adapts_alone: bool,
}

/// A flow that is about to run on a packet engine.
pub(crate) trait Ready {
    /// On `kernel`, what may be slow and needs the cell's namespaces. It comes before time zero.
    fn set_up(&mut self, _namespaces: &Namespaces) -> Result<(), CellError> {
        Ok(())
    }

    /// Runs until the flow ends by itself or `wire.stop` is set.
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>>;

    /// What is left to do once it no longer competes for its links. It may add to the figures.
    fn conclude(
        &mut self,
        figures: Box<dyn Figures>,
    ) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async { Ok(figures) })
    }
}

/// A flow that is a series of downloads.
pub(crate) trait Chunked {
    /// The model that `engine` makes of the flow's link, or for a packet engine the nearest one.
    fn model(&self, cell: &Cell, flow: &Flow, engine: Engine) -> Result<Model, CellError>;

    /// The figures, and whether the flow got to its own end.
    fn play(
        &self,
        context: Context<'_>,
        model: Model,
    ) -> Result<(Box<dyn Figures>, bool), CellError>;
}

/// What a flow measured, and how it is written.
pub(crate) trait Figures: Any + Debug + Send {
    fn fields(&self) -> Row;

    /// CSV text.
    fn series(&self) -> Vec<u8>;

    /// Whether any of the flow came after the warm-up.
    fn is_measured(&self) -> bool {
        true
    }

    /// On `kernel`, how long its agent thought.
    fn decisions(&self) -> Option<&Decisions> {
        None
    }

    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// How its own processes did not keep up with real time, if they did not. It flags the cell.
    fn shortfall(&self) -> Option<&str> {
        None
    }
}

/// A failure of one flow, which leaves some fields in its row.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct FlowError {
    pub flow: FlowId,
    pub message: String,
    pub fields: Row,
}

/// A flow in its cell.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub cell: &'a Cell,
    pub flow: &'a Flow,
    pub options: &'a CellOptions<'a>,
    pub sink: &'a dyn Sink,
}

/// A flow's place in a running network.
pub(crate) struct Wire {
    pub ends: Ends,
    pub network: Running,
    pub stop: Stop,
}

/// Each kind's name and what it is.
pub fn catalogue() -> impl Iterator<Item = (&'static str, &'static str)> {
    ALL.iter().map(|kind| (kind.name(), kind.description))
}

pub(crate) fn named(name: &str) -> Result<&'static Kind, UnknownName> {
    let choices: Vec<_> = ALL.iter().map(|kind| (kind.name(), *kind)).collect();
    choose("kind", name, &choices).copied()
}

impl Presentation {
    /// Every kind's, in the order of the report.
    pub fn all() -> impl Iterator<Item = &'static Presentation> {
        ALL.iter().map(|kind| kind.presentation)
    }

    pub fn of(kind: &str) -> Option<&'static Presentation> {
        Presentation::all().find(|it| it.kind == kind)
    }
}

impl Kind {
    pub fn name(&self) -> &'static str {
        self.presentation.kind
    }

    pub fn keys(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.keys.iter().copied().flatten().copied()
    }
}

impl Debug for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl<'a> Context<'a> {
    pub fn sampler(self) -> Sampler<'a> {
        Sampler::new(self.sink, self.cell.index, self.flow.id.0.into())
    }

    /// The flow as `transport` takes it.
    pub fn on(self, wire: &'a Wire) -> transport::Flow<'a> {
        let flow =
            transport::Flow::new(&wire.ends, self.flow.id, self.flow.seed(self.cell), &wire.stop);
        let flow = flow.sampled(self.cell.sampling);
        match self.flow.traffic.carriage() {
            Some(carriage) => flow.over(&carriage.settings).multipath(carriage.is_multipath),
            None => flow,
        }
    }

    pub fn end(self) -> Time {
        self.flow.end(self.cell)
    }
}

/// The key `direction`.
fn read_direction(keys: &Keys) -> Result<Direction, ScenarioError> {
    let directions = Direction::BOTH.map(|direction| (direction.name(), direction));
    let direction =
        keys.read("direction", |text| choose("direction", text, &directions).copied())?;
    Ok(direction.unwrap_or(Direction::Down))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::presentation::Plot;

    #[test]
    fn what_groups_are_compared_on_can_get_worse() {
        for measure in Presentation::all().flat_map(|it| it.compared) {
            assert!(measure.merit.is_some(), "{}", measure.field);
        }
    }

    #[test]
    fn no_two_plots_share_a_file() {
        let mut names = HashSet::new();
        for plot in Presentation::all().flat_map(|it| it.plots) {
            let (Plot::Means { name, .. } | Plot::Cdf { name, .. } | Plot::TradeOff { name, .. }) =
                plot;
            assert!(names.insert(name), "{name}");
        }
    }
}
