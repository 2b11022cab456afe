//! Released forms of what lives in [`study`]. They know one link and three kinds of flow.

/// The run folder: [`study::results`].
pub mod results {
    pub use study::results::{FolderError, Manifest, Row, Rows, RunFolder, Shard, Standing};
}

/// Running a scenario as `lab run` does. [`study::run`] does it without a terminal.
pub mod run {
    use std::num::NonZeroUsize;
    use std::path::PathBuf;

    use study::results::Shard;
    use study::run::Runner;
    pub use study::run::{CaptureTo, Completed};

    use super::scenario::Scenario;
    use crate::console::Console;
    use crate::{Agents, Failure};

    /// [`study::run::Options`], and what to show. Start from the default and set what you need.
    #[derive(Debug, Clone)]
    #[non_exhaustive]
    pub struct Options {
        pub out: Option<PathBuf>,
        /// Prints the rows on standard output.
        pub json: bool,
        /// Shows the live view or a progress bar where there is a terminal.
        pub tui: bool,
        pub jobs: Option<NonZeroUsize>,
        pub shard: Option<Shard>,
        pub reruns: Option<u8>,
        pub precise: bool,
        pub pcap: Option<CaptureTo>,
        pub drop_log: Option<CaptureTo>,
    }

    impl Default for Options {
        fn default() -> Options {
            let study::run::Options { out, jobs, shard, reruns, precise, pcap, drop_log, .. } =
                Default::default();
            Options { out, json: false, tui: true, jobs, shard, reruns, precise, pcap, drop_log }
        }
    }

    /// Runs the cells that the folder does not hold yet. The first call that needs the kernel
    /// engine must come before the process starts a thread.
    pub fn execute(
        scenario: &Scenario,
        agents: &Agents,
        options: &Options,
    ) -> Result<Completed, Failure> {
        let (mut it, json, tui) = (study::run::Options::default(), options.json, options.tui);
        Options {
            out: it.out,
            jobs: it.jobs,
            shard: it.shard,
            reruns: it.reruns,
            precise: it.precise,
            pcap: it.pcap,
            drop_log: it.drop_log,
            ..
        } = options.clone();
        Console { agents, json, tui }.execute(&scenario.0, &it)
    }
}

/// Scenarios with one link. [`study::scenario`] reads any.
pub mod scenario {
    use std::time::Duration;

    use base::{Seed, Time};
    use emulator::host::FlowId;
    use emulator::link::PathConfig;
    use player::net::BulkSettings;
    use player::playback::Playback;
    use player::transport::TransportSettings;
    use rtc::CallSettings;
    use serde_json::{Map, Value};
    pub use study::kinds::AgentChoice;
    use study::kinds::{Bulk, Call, Video};
    pub use study::scenario::{Engine, ScenarioError, Source};

    pub struct Scenario(pub(super) study::scenario::Scenario);

    #[derive(Debug, Clone)]
    pub struct Cell {
        pub index: usize,
        pub values: Map<String, Value>,
        pub seed: Seed,
        pub engine: Option<Engine>,
        pub duration: Option<Duration>,
        pub reruns: u8,
        pub link: PathConfig,
        pub flows: Vec<Flow>,
        pub warnings: Vec<String>,
        whole: study::scenario::Cell,
    }

    #[derive(Debug, Clone)]
    #[non_exhaustive]
    pub struct Flow {
        pub name: String,
        pub id: FlowId,
        pub start: Time,
        pub duration: Option<Duration>,
        pub delay: Duration,
        pub kind: FlowKind,
    }

    #[derive(Debug, Clone)]
    pub enum FlowKind {
        Video { playback: Box<Playback>, agent: AgentChoice, transport: TransportSettings },
        Call { settings: CallSettings, controller: AgentChoice },
        Bulk { settings: BulkSettings, transport: TransportSettings },
    }

    impl Scenario {
        pub fn load(
            source: Source,
            overrides: &[String],
            engine: Option<Engine>,
        ) -> Result<Scenario, ScenarioError> {
            study::scenario::Scenario::load(source, overrides, engine).map(Scenario)
        }

        pub fn name(&self) -> &str {
            self.0.name()
        }

        pub fn cells(&self) -> usize {
            self.0.cells()
        }

        pub fn flow_names(&self) -> &[String] {
            self.0.flow_names()
        }

        /// Fails for a cell that these types cannot describe.
        pub fn cell(&self, index: usize) -> Result<Cell, ScenarioError> {
            let whole = self.0.cell(index)?;
            let flows: Option<Vec<Flow>> = whole.flows.iter().map(Flow::of).collect();
            let flows = flows.filter(|_| whole.topology.links().len() == 1).ok_or_else(|| {
                ScenarioError::general(
                    "this cell has several links, MPTCP or a newer kind of flow; read it with study::scenario::Scenario",
                )
            })?;
            let study::scenario::Cell { values, seed, engine, duration, reruns, warnings, .. } =
                whole.clone();
            let link = whole.path_of(&whole.flows[0]);
            Ok(Cell { index, values, seed, engine, duration, reruns, link, flows, warnings, whole })
        }

        pub fn values(&self, index: usize) -> Map<String, Value> {
            self.0.values(index)
        }

        pub fn engine_of(&self, index: usize) -> Option<Engine> {
            self.0.engine_of(index)
        }
    }

    impl Cell {
        pub fn check_engine(&self, engine: Engine) -> Result<(), ScenarioError> {
            self.whole.check_engine(engine)
        }

        pub fn check_ccas(&self, engine: Engine) -> Result<(), ScenarioError> {
            self.whole.check_ccas(engine)
        }
    }

    impl Flow {
        fn of(flow: &study::scenario::Flow) -> Option<Flow> {
            let single =
                |it: &study::kinds::Carriage| (!it.is_multipath).then(|| it.settings.clone());
            let kind = if let Some(Video { playback, agent, carriage, .. }) = flow.settings() {
                let (playback, agent) = (Box::new(playback.clone()), agent.clone());
                FlowKind::Video { playback, agent, transport: single(carriage)? }
            } else if let Some(Call { settings, controller, .. }) = flow.settings() {
                FlowKind::Call { settings: settings.clone(), controller: controller.clone() }
            } else {
                let Bulk { settings, carriage, .. } = flow.settings()?;
                FlowKind::Bulk { settings: settings.clone(), transport: single(carriage)? }
            };
            let study::scenario::Flow { id, start, duration, delay, .. } = *flow;
            Some(Flow { name: flow.name.clone(), id, start, duration, delay, kind })
        }

        pub fn seed(&self, cell: &Cell) -> Seed {
            cell.seed.derive("flow").derive(&self.name)
        }

        pub fn end(&self, cell: &Cell) -> Time {
            let ends = [
                self.duration.map(|own| self.start + own),
                cell.duration.map(|all| Time::ZERO + all),
            ];
            ends.into_iter().flatten().min().unwrap_or(Time::MAX)
        }

        pub fn transport(&self) -> Option<&TransportSettings> {
            match &self.kind {
                FlowKind::Video { transport, .. } | FlowKind::Bulk { transport, .. } => {
                    Some(transport)
                }
                FlowKind::Call { .. } => None,
            }
        }

        pub fn agent(&self) -> Option<&AgentChoice> {
            match &self.kind {
                FlowKind::Video { agent, .. } | FlowKind::Call { controller: agent, .. } => {
                    Some(agent)
                }
                FlowKind::Bulk { .. } => None,
            }
        }

        pub fn sends_up(&self) -> bool {
            match &self.kind {
                FlowKind::Video { .. } => false,
                FlowKind::Call { settings, .. } => settings.direction() == rtc::Direction::Up,
                FlowKind::Bulk { settings, .. } => settings.upload,
            }
        }
    }
}
