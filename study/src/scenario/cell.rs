//! One combination of the matrix, with everything read and opened.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use base::units::parse_duration;
use base::{Bitrate, Seed, Time};
use emulator::host::{FlowId, Sampling};
use emulator::link::PathConfig;
use emulator::network::Topology;
use serde_json::{Map, Value};

use super::links::Links;
use super::setting::{EVERY_FLOW, positive_duration};
use super::{Engine, Flow, Origin, Scenario, ScenarioError, Setting};
use crate::control::Changes;
use crate::kinds::Carriage;

/// Each rerun halves the cells at once, so more than this could never be used.
const MAX_RERUNS: u64 = 20;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Cell {
    pub index: usize,
    /// The matrix keys and their values here.
    pub values: Map<String, Value>,
    /// From 0, if the scenario has `repeats`.
    pub repeat: Option<usize>,
    /// For any repeat but the first, it is drawn from the scenario's.
    pub seed: Seed,
    /// `None` if the scenario leaves the choice open.
    pub engine: Option<Engine>,
    pub duration: Option<Duration>,
    /// The interval of its series, and its warm-up.
    pub sampling: Sampling,
    /// How often it runs again if the machine does not keep up.
    pub reruns: u8,
    pub topology: Topology,
    /// By link, what changes while the cell runs.
    pub changes: Vec<Changes>,
    pub flows: Vec<Flow>,
    /// What is valid but probably not meant.
    pub warnings: Vec<String>,
    /// Whether any link is in `[links]`, which gives each link its own figures and files.
    pub(crate) has_named_links: bool,
    /// The trace files it reads, each with its name in the scenario.
    pub(super) trace_files: Vec<(String, PathBuf)>,
}

impl Cell {
    pub(super) fn read(scenario: &Scenario, index: usize) -> Result<Cell, ScenarioError> {
        let settings: Vec<&Setting> = scenario.settings_of(index).collect();
        let top = |key| settings.iter().find(|setting| setting.key.is_top(key));
        let seed =
            match (Seed(top("seed").map_or(Ok(1), |it| it.count())?), scenario.repeat_of(index)) {
                (seed, None | Some(0)) => seed,
                // Small enough to be written in a scenario, and to survive any reader of JSON.
                (seed, Some(repeat)) => Seed(seed.derive("repeat").nth(repeat as u64).0 >> 16),
            };
        let mut cell = Cell {
            index,
            values: scenario.values(index),
            repeat: scenario.repeat_of(index),
            seed,
            engine: top("engine").map(|engine| engine.read(str::parse)).transpose()?,
            duration: top("duration").map(|it| it.read(positive_duration)).transpose()?,
            sampling: Sampling::EACH_SECOND,
            reruns: top("reruns").map_or(Ok(2), |it| it.count())?.min(MAX_RERUNS) as u8,
            topology: Topology::new(),
            changes: Vec::new(),
            flows: Vec::new(),
            warnings: Vec::new(),
            has_named_links: scenario.link_tables.iter().any(Option::is_some),
            trace_files: Vec::new(),
        };
        if let Some(interval) = top("series_interval") {
            cell.sampling.interval = interval.read(series_interval)?;
        }
        if let Some(warmup) = top("warmup") {
            cell.sampling.warmup = Time::ZERO + warmup.read(parse_duration)?;
            if cell.duration.is_some_and(|all| {
                all < cell.sampling.warmup.since_start() + cell.sampling.interval
            }) {
                return Err(
                    warmup.error("it leaves nothing to measure; shorten it or raise duration")
                );
            }
        }
        let mut links = Links::read(&scenario.link_tables, &settings, &scenario.inputs, seed)?;
        let of_flow = |name| -> Vec<_> {
            settings.iter().copied().filter(|it| it.key.flow() == Some(name)).collect()
        };
        let shared = of_flow(EVERY_FLOW);
        for (id, name) in (0..).map(FlowId).zip(&scenario.flow_names) {
            let own = of_flow(name);
            let mut flow = Flow::read(name, id, &own, &shared, &scenario.inputs)?;
            flow.routes = links.routes(&flow)?;
            let ends = match flow.traffic.has_processes() {
                true => links.topology.add_private_ends(&flow.routes, id),
                false => links.topology.add_ends(&flow.routes),
            };
            flow.ends = ends.map_err(|error| flow.origin.error(error))?;
            cell.check_timing(&flow)?;
            cell.warn_of_overridden(&own, &shared);
            cell.warnings.extend_from_slice(flow.traffic.warnings());
            cell.flows.push(flow);
        }
        links.fit_to(&cell.flows)?;
        links.read_changes()?;
        let deaths: Vec<_> = cell.flows.iter().map(|flow| links.death_of(flow)).collect();
        (cell.topology, cell.trace_files) = (links.topology, links.trace_files);
        cell.changes = links.changes;
        for (flow, death) in deaths.into_iter().enumerate() {
            if let Some((time, error)) = death {
                cell.flows[flow].cut_off = cell.cut_off(&cell.flows[flow], time, error)?;
            }
        }
        cell.warnings.splice(..0, links.warnings);
        let mut seen = HashSet::new();
        cell.warnings.retain(|warning| seen.insert(warning.clone()));
        Ok(cell)
    }

    /// Fails, with the choices, if `engine` cannot run these flows.
    pub fn check_engine(&self, engine: Engine) -> Result<(), ScenarioError> {
        let program = self.flows.iter().find(|flow| flow.traffic.has_processes());
        if let Some(flow) = program.filter(|_| engine != Engine::Kernel) {
            return Err(flow.origin.error(format_args!(
                "the {engine} engine cannot run the {} of the flow {:?}, which need real packets; use the engine kernel",
                if flow.traffic.in_browser().is_some() { "browser pages" } else { "programs" },
                flow.name
            )));
        }
        let multipath = self.carriages().find(|(_, carriage)| carriage.is_multipath);
        match engine {
            Engine::Kernel => self.check_tcp_flows_agree(),
            Engine::Virtual => multipath.map_or(Ok(()), |(flow, carriage)| {
                Err(carriage.transport_origin.error(format_args!(
                    "the virtual engine has no MPTCP; give the flow {:?} transport = \"tcp\", or use the engine kernel",
                    flow.name,
                )))
            }),
            Engine::Sim | Engine::Fluid => self.chunk_model_obstacle().map_or(Ok(()), |(origin, limit)| {
                Err(origin.error(format_args!(
                    "the {engine} engine models one video flow {limit}; use the engine {}",
                    if self.check_engine(Engine::Virtual).is_ok() { "virtual or kernel" } else { "kernel" }
                )))
            }),
        }
    }

    /// Fails if a flow names a congestion control that `engine` lacks.
    pub fn check_ccas(&self, engine: Engine) -> Result<(), ScenarioError> {
        self.carriages().try_for_each(|(_, carriage)| carriage.check(engine))
    }

    /// Why the kernel engine must leave this cell out, if it needs a module that is not loaded.
    pub(crate) fn missing_module(&self) -> Option<String> {
        self.tcp_flows().find_map(|(_, carriage)| carriage.missing_module())
    }

    /// Linux has one such setting for all the TCP flows of a cell.
    pub(crate) fn slow_start_after_idle(&self) -> Option<bool> {
        Some(self.tcp_flows().next()?.1.settings.slow_start_after_idle)
    }

    /// The last link of `flow`'s route, with `down` towards its client: what a chunk model sees.
    pub fn path_of(&self, flow: &Flow) -> PathConfig {
        let last = *flow.routes[0].hops().last().expect("a route has a hop");
        PathConfig {
            down: self.topology.config(last).clone(),
            up: self.topology.config(last.reversed()).clone(),
        }
    }

    /// The hop of `flow` with the least mean capacity, unless all are unlimited.
    pub(crate) fn narrowest(&self, flow: &Flow) -> Option<&traces::Capacity> {
        let capacities =
            flow.hops().into_iter().filter_map(|hop| self.topology.config(hop).capacity.as_ref());
        capacities.min_by(|a, b| a.mean().bps().total_cmp(&b.mean().bps()))
    }

    fn carriages(&self) -> impl Iterator<Item = (&Flow, &Carriage)> {
        self.flows.iter().filter_map(|flow| Some((flow, flow.traffic.carriage()?)))
    }

    fn tcp_flows(&self) -> impl Iterator<Item = (&Flow, &Carriage)> {
        self.carriages().filter(|(_, carriage)| carriage.is_tcp())
    }

    /// What a chunk model cannot run here, and the limit that it goes beyond.
    fn chunk_model_obstacle(&self) -> Option<(&Origin, &'static str)> {
        let other = self.flows.iter().find(|flow| flow.traffic.chunked().is_none());
        match other.or(self.flows.get(1)) {
            Some(flow) => Some((&flow.origin, "and nothing else")),
            None => {
                let flow = &self.flows[0];
                let is_multipath = flow.traffic.carriage().is_some_and(|it| it.is_multipath);
                let origin = flow.between.as_ref().map_or(&flow.origin, |it| &it.origin);
                if !self.changes.iter().all(Changes::is_empty) {
                    return Some((&flow.origin, "on a link without `changes`"));
                }
                (is_multipath || flow.hops().len() > 1).then_some((origin, "on one link"))
            }
        }
    }

    fn check_tcp_flows_agree(&self) -> Result<(), ScenarioError> {
        let setting = self.slow_start_after_idle();
        let odd =
            self.tcp_flows().find(|(_, it)| Some(it.settings.slow_start_after_idle) != setting);
        odd.map_or(Ok(()), |(flow, _)| {
            Err(flow.origin.error(
                "Linux has one slow_start_after_idle for all the TCP flows of a cell; give each the same",
            ))
        })
    }

    /// `flow.*.KEY` is meant to replace a flow's plain key, but hardly an option or a matrix key.
    fn warn_of_overridden(&mut self, own: &[&Setting], shared: &[&Setting]) {
        for Setting { key, origin, .. } in own {
            let singled_out =
                matches!(origin, Origin::Option(_)) || self.values.contains_key(&key.to_string());
            if let Some(winner) = shared.iter().find(|it| it.key.leaf() == key.leaf())
                && singled_out
            {
                self.warnings
                    .push(format!("{key} has no effect, since {} replaces it", winner.key));
            }
        }
    }

    fn check_timing(&self, flow: &Flow) -> Result<(), ScenarioError> {
        let name = &flow.name;
        let ends = flow.duration.is_some() || flow.traffic.length(Bitrate::MAX).is_some();
        match self.duration {
            None if !ends => Err(flow.origin.error(format_args!(
                "the flow {name:?} never ends; put a duration, such as duration = \"60s\", at the top of the scenario"
            ))),
            Some(duration) if flow.start.since_start() >= duration => Err(flow.origin.error(format_args!(
                "the flow {name:?} starts at {}, when the scenario is over; start it sooner or raise duration",
                flow.start
            ))),
            _ => Ok(()),
        }
    }

    /// What becomes of a flow whose route dies at `time`. One that is stopped anyway may study
    /// that death; any other must be over before it.
    fn cut_off(
        &self,
        flow: &Flow,
        time: Option<Time>,
        error: ScenarioError,
    ) -> Result<Option<(Time, ScenarioError)>, ScenarioError> {
        if time.is_some_and(|time| time <= flow.start) {
            return Err(error);
        }
        if flow.end(self) < Time::MAX || flow.traffic.gives_up() {
            return Ok(None);
        }
        let error = error.with_advice(format_args!(
            "or give the scenario a duration, since the flow {:?} would never end",
            flow.name
        ));
        let could_finish = |time: &Time| {
            let rate = self.narrowest(flow).map(|it| it.mean_between(flow.start, *time));
            flow.traffic.least_length(rate.unwrap_or(Bitrate::MAX)) < *time - flow.start
        };
        time.filter(could_finish).map(|time| Some((time, error.clone()))).ok_or(error)
    }
}

/// Reads the interval of series.
pub fn series_interval(text: &str) -> Result<Duration, String> {
    let interval = parse_duration(text).map_err(|error| error.to_string())?;
    Some(interval).filter(|it| *it >= SHORTEST_INTERVAL).ok_or("the shortest is 10ms".to_owned())
}
