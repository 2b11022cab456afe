//! One combination of the matrix, with everything read and opened.

use std::path::PathBuf;
use std::time::Duration;

use emulator::host::FlowId;
use emulator::link::{LinkSettings, PathConfig};
use player::transport::{Cca, Protocol};
use serde_json::{Map, Value};
use traces::{OpenError, Seed};

use super::flow::{Flow, FlowKind};
use super::flow_keys::positive_duration;
use super::inputs::Inputs;
use super::setting::EVERY_FLOW;
use super::{Engine, Key, Origin, ScenarioError, Setting};

/// Each rerun halves the cells at once, so more than this could never be used.
const MAX_RERUNS: u64 = 20;

#[derive(Debug, Clone)]
pub struct Cell {
    pub index: usize,
    /// The matrix keys and their values here.
    pub values: Map<String, Value>,
    pub seed: Seed,
    /// `None` if the scenario leaves the choice open.
    pub engine: Option<Engine>,
    pub duration: Option<Duration>,
    /// How often it runs again if the machine does not keep up.
    pub reruns: u8,
    pub link: PathConfig,
    pub flows: Vec<Flow>,
    /// What is valid but probably not meant.
    pub warnings: Vec<String>,
    /// The trace files it reads, each with its name in the scenario.
    pub(super) trace_files: Vec<(String, PathBuf)>,
}

impl Cell {
    pub(super) fn read(
        index: usize,
        values: Map<String, Value>,
        settings: &[&Setting],
        flow_names: &[String],
        inputs: &Inputs,
    ) -> Result<Cell, ScenarioError> {
        let top = |key| settings.iter().find(|setting| setting.key.is_top(key));
        let mut cell = Cell {
            index,
            values,
            seed: Seed(top("seed").map_or(Ok(1), |seed| seed.count())?),
            engine: top("engine").map(|engine| engine.read(str::parse)).transpose()?,
            duration: top("duration").map(|it| it.read(positive_duration)).transpose()?,
            reruns: top("reruns").map_or(Ok(2), |it| it.count())?.min(MAX_RERUNS) as u8,
            link: PathConfig::default(),
            flows: Vec::new(),
            warnings: Vec::new(),
            trace_files: Vec::new(),
        };
        cell.read_link(settings, inputs)?;
        let of_flow = |name| -> Vec<_> {
            settings.iter().copied().filter(|it| it.key.flow() == Some(name)).collect()
        };
        let shared = of_flow(EVERY_FLOW);
        for (id, name) in (0..).map(FlowId).zip(flow_names) {
            let own = of_flow(name);
            let flow = Flow::read(name, id, &own, &shared, inputs)?;
            cell.check_timing(&flow)?;
            cell.warn_of_overridden(&own, &shared);
            if !flow.delay.is_zero() {
                cell.link.delay_flow(id, flow.delay);
            }
            if let FlowKind::Video { playback, .. } = &flow.kind {
                cell.warnings.extend_from_slice(playback.video().warnings());
            }
            cell.flows.push(flow);
        }
        Ok(cell)
    }

    /// Fails, with the choices, if `engine` cannot run these flows.
    pub fn check_engine(&self, engine: Engine) -> Result<(), ScenarioError> {
        let first_tcp = self.tcp_flows().next();
        match engine {
            Engine::Kernel => self.check_tcp_flows_agree(),
            Engine::Virtual => first_tcp.map_or(Ok(()), |flow| {
                Err(flow.transport_origin.error(format_args!(
                    "the virtual engine has no TCP; give the flow {:?} transport = \"quic\", or use {}",
                    flow.name,
                    if self.is_one_video() { "the engine kernel, sim or fluid" } else { "the engine kernel" }
                )))
            }),
            Engine::Sim | Engine::Fluid if self.is_one_video() => Ok(()),
            Engine::Sim | Engine::Fluid => {
                let other = self.flows.iter().find(|flow| !matches!(flow.kind, FlowKind::Video { .. }));
                Err(other.unwrap_or_else(|| &self.flows[1]).kind_origin.error(format_args!(
                    "the {engine} engine models one video flow and nothing else; use the engine kernel{}",
                    if first_tcp.is_some() { ", or virtual with transport = \"quic\"" } else { " or virtual" }
                )))
            }
        }
    }

    /// Fails if a flow names a congestion control that `engine` lacks.
    pub fn check_ccas(&self, engine: Engine) -> Result<(), ScenarioError> {
        self.flows.iter().try_for_each(|flow| match flow.transport() {
            Some(transport) if engine == Engine::Kernel => {
                player::net::check(transport).map_err(|error| flow.cca_origin.error(error))
            }
            Some(transport) if matches!(transport.cca, Cca::Other(_)) => {
                Err(flow.cca_origin.error(transport.cca.unknown()))
            }
            _ => Ok(()),
        })
    }

    /// Linux has one such setting for all the TCP flows of a cell.
    pub(crate) fn slow_start_after_idle(&self) -> Option<bool> {
        Some(self.tcp_flows().next()?.transport()?.slow_start_after_idle)
    }

    fn tcp_flows(&self) -> impl Iterator<Item = &Flow> {
        self.flows
            .iter()
            .filter(|flow| flow.transport().is_some_and(|it| it.protocol == Protocol::Tcp))
    }

    fn is_one_video(&self) -> bool {
        matches!(self.flows[..], [Flow { kind: FlowKind::Video { .. }, .. }])
    }

    fn check_tcp_flows_agree(&self) -> Result<(), ScenarioError> {
        let setting = self.slow_start_after_idle();
        let odd = self
            .tcp_flows()
            .find(|flow| flow.transport().map(|it| it.slow_start_after_idle) != setting);
        odd.map_or(Ok(()), |flow| {
            Err(flow.kind_origin.error(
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
        match self.duration {
            None if !flow.ends_by_itself() => Err(flow.kind_origin.error(format_args!(
                "the flow {name:?} never ends; put a duration, such as duration = \"60s\", at the top of the scenario"
            ))),
            Some(duration) if flow.start.since_start() >= duration => Err(flow.kind_origin.error(format_args!(
                "the flow {name:?} starts at {}, when the scenario is over; start it sooner or raise duration",
                flow.start
            ))),
            _ => Ok(()),
        }
    }

    fn read_link(&mut self, settings: &[&Setting], inputs: &Inputs) -> Result<(), ScenarioError> {
        let own: Vec<_> = settings.iter().filter(|it| matches!(it.key, Key::Link(_))).collect();
        let mut link = LinkSettings::default();
        for setting in &own {
            link.set(setting.key.leaf(), &setting.text())
                .map_err(|error| setting.origin.error(error.reason))?;
        }
        let built = link.build(|source| {
            let origin =
                own.iter().find(|it| it.text().trim() == source.trim()).map(|it| &it.origin);
            let opened =
                inputs.trace(source, origin.map_or("".as_ref(), Origin::folder), self.seed)?;
            self.warnings.extend_from_slice(&opened.warnings);
            self.trace_files.extend(opened.file.clone().map(|file| (source.to_owned(), file)));
            Ok::<_, OpenError>(opened.trace.clone())
        });
        let (config, warnings) =
            built.map_err(|error| match own.iter().find(|it| it.key.leaf() == error.key) {
                Some(setting) => setting.error(error.reason),
                None => {
                    ScenarioError::general(format_args!("link.{}: {}", error.key, error.reason))
                }
            })?;
        self.link = config;
        self.warnings.extend(warnings);
        Ok(())
    }
}
