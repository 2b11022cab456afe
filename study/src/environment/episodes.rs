//! The episodes of a scenario: drawing one, and the overrides that make a run of it.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use base::spec::UnknownName;
use base::units::MAX_DURATION;
use base::{Seed, Time};
use emulator::link::LinkSettings;
use player::chunk_sim::Model;
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Task, replay};
use crate::kinds::{self, Context, Video};
use crate::results::value_text;
use crate::run::CellOptions;
use crate::scenario::{Cell, Engine, Flow, Scenario, ScenarioError, Source, assignment};
use crate::{Agents, Failure};

/// `virtual` takes a link that is silent for six hours to be stuck.
const LATEST_OFFSET: Duration = Duration::from_secs(5 * 3600);
/// How many cells stay read.
const KEPT_CELLS: usize = 4096;
const ONE_CHUNK_A_STEP: &str = "a step is one whole chunk, so an environment has no audio, \
    abandon, replace, seek, startup_buffer, low_latency, target_latency, start_level = \"agent\" \
    or qoe = \"twitch\"; train without them, and run the policy with them as onnx:FILE";

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    pub task: Task,
    /// By default the built-in `gymnasium/video` or `gymnasium/call`.
    pub source: Option<Source>,
    /// As `--set` takes them.
    pub overrides: Vec<String>,
    /// Keys without their table: `engine`, `duration`, the link's and the flow's. `traces` is the
    /// side of the link that carries the flow's payload.
    pub keys: Vec<(String, Value)>,
    /// By default the first of the task's kind.
    pub flow: Option<String>,
    /// Whether episodes begin anywhere in their trace.
    pub offsets: bool,
}

/// What a reset is not to draw.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Choice {
    pub cell: Option<usize>,
    /// As the scenario names it, or its file's name.
    pub trace: Option<String>,
    pub offset_s: Option<f64>,
    pub seed: Option<u64>,
}

/// Which episode is played.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Draw {
    pub cell: usize,
    /// How much later than the scenario says everything begins on the link's clock.
    pub offset: Duration,
    pub seed: u64,
}

pub struct Episodes {
    task: Task,
    scenario: Scenario,
    label: String,
    /// All that were applied to the scenario's source.
    overrides: Vec<String>,
    engine: Engine,
    flow: usize,
    offsets: bool,
    /// Whether the seed was asked for by name, and so is not drawn.
    keeps_seed: bool,
    levels: Option<usize>,
    shape: Vec<usize>,
    warnings: BTreeSet<String>,
    pub(super) agents: Agents,
    stages: Mutex<HashMap<usize, Arc<Stage>>>,
}

/// What the episodes of one cell share.
pub(super) struct Stage {
    pub cell: Cell,
    /// On a chunk engine, unless it depends on the seed.
    pub model: Option<Model>,
    /// Whether an episode is this cell moved in time, with no need to read it again.
    pub is_movable: bool,
    /// Offsets are drawn from below this.
    period: Duration,
}

impl Options {
    pub fn new(task: Task) -> Options {
        let (overrides, keys) = Default::default();
        Options { task, source: None, overrides, keys, flow: None, offsets: true }
    }
}

impl Task {
    /// The kind of flow, and its key for the agent.
    fn kind_and_key(self) -> (&'static str, &'static str) {
        match self {
            Task::Video(_) => ("video", "abr"),
            Task::Call => ("rtc", "controller"),
        }
    }

    fn defaults(self) -> (&'static str, Engine) {
        match self {
            Task::Video(_) => ("gymnasium/video", Engine::Sim),
            Task::Call => ("gymnasium/call", Engine::Virtual),
        }
    }
}

impl Episodes {
    /// Checks every value of the matrix, as a run does before its first cell.
    pub(super) fn new(options: Options) -> Result<Episodes, Failure> {
        let Options { task, source, mut overrides, keys, flow, offsets } = options;
        let (default_name, default_engine) = task.defaults();
        let source = source.map_or_else(|| Source::open(default_name.as_ref()), Ok)?;
        let label = source.label.clone();
        let scenario = Scenario::load(source, &overrides, None)?;
        let (flow, given) = (find_flow(&scenario, task, flow.as_deref())?, overrides.len());
        let name = &scenario.flow_names()[flow];

        // A scenario that is written for `kernel` is as welcome as one that names no engine.
        let is_set = overrides.iter().any(|it| key_of(it) == "engine");
        let mut engine = scenario.engine_of(0).filter(|it| is_set || *it != Engine::Kernel);
        let is_upward = keys.iter().any(|(key, value)| key == "direction" && value == "up");
        for (key, value) in keys {
            match key.as_str() {
                "engine" => engine = Some(value_text(&value).parse().map_err(Failure::bad_input)?),
                _ => overrides.push(assignment(&dotted(&key, task, name, is_upward)?, &value)),
            }
        }
        let engine = engine.unwrap_or(default_engine);
        if engine == Engine::Kernel {
            return Err(Failure::bad_input(
                "the kernel engine's clock does not wait for a step; train on virtual, sim or \
                 fluid, and run the policy on kernel as onnx:FILE",
            ));
        }
        overrides.push(format!("flow.{name}.{}={}", task.kind_and_key().1, replay::NAME));
        let scenario = scenario.varied(&overrides[given..], engine)?;

        let keeps_seed = scenario.values(0).contains_key("seed")
            || overrides.iter().any(|it| key_of(it) == "seed");
        let mut episodes = Episodes {
            keeps_seed,
            task,
            scenario,
            label,
            overrides,
            engine,
            flow,
            offsets,
            levels: None,
            shape: rtc::layout::SHAPE.to_vec(),
            warnings: BTreeSet::new(),
            agents: Agents::default(),
            stages: Mutex::default(),
        };
        for index in episodes.scenario.covering_cells().collect::<Vec<_>>() {
            let stage = episodes.stage(index)?;
            episodes.admit(&stage.cell)?;
        }
        Ok(episodes)
    }

    pub fn task(&self) -> Task {
        self.task
    }

    pub fn engine(&self) -> Engine {
        self.engine
    }

    pub fn cells(&self) -> usize {
        self.scenario.cells()
    }

    /// The number of actions, for a video.
    pub fn levels(&self) -> Option<usize> {
        self.levels
    }

    /// That of an observation.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// What a run of the scenario would warn of.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// The trace that the matrix gives a cell; the first, if it gives several.
    pub fn trace_of(&self, cell: usize) -> Option<String> {
        let is_trace = |key: &str| key.ends_with(".down") || key.ends_with(".up");
        let mut traces: Vec<_> =
            self.scenario.values(cell).into_iter().filter(|(key, _)| is_trace(key)).collect();
        let side = self.stage(0).ok()?.cell.flows[self.flow].traffic.direction().name();
        traces.sort_by_key(|(key, _)| !key.ends_with(side));
        Some(traces.first()?.1.as_str()?.to_owned())
    }

    /// The `lab run` command for some [`Outcome::overrides`](super::Outcome::overrides).
    pub fn command(&self, overrides: &[String]) -> String {
        let options = overrides.iter().flat_map(|assignment| ["--set", assignment]);
        shlex::try_join(["lab", "run", &self.label].into_iter().chain(options)).unwrap_or_default()
    }

    pub(super) fn draw(&self, seed: Seed, choice: &Choice) -> Result<Draw, Failure> {
        let mut rng = seed.rng();
        let (drawn_cell, position) = (rng.random_range(..self.cells()), rng.random::<f64>());
        let cell = match (choice.cell, &choice.trace) {
            (Some(cell), _) if cell >= self.cells() => {
                let last = self.cells() - 1;
                return Err(Failure::bad_input(format!("cell is {cell}; give 0 to {last}")));
            }
            (cell, Some(trace)) => {
                let cells = self.cells_with(trace, cell)?;
                *cells.choose(&mut seed.derive("trace").rng()).expect("there is one")
            }
            (cell, None) => cell.unwrap_or(drawn_cell),
        };
        let stage = self.stage(cell)?;
        let latest = LATEST_OFFSET.as_secs_f64();
        let offset_ms = match choice.offset_s {
            Some(seconds) if (0.0..=latest).contains(&seconds) => (seconds * 1e3).round(),
            Some(seconds) => {
                return Err(Failure::bad_input(format!(
                    "offset_s is {seconds}; give 0 to {latest}"
                )));
            }
            None if self.offsets => stage.period.as_secs_f64() * position * 1e3,
            None => 0.0,
        };
        // Small enough to be written in a scenario, and to survive any reader of JSON.
        let seed = if self.keeps_seed { stage.cell.seed.0 } else { rng.random::<u64>() >> 16 };
        let offset = Duration::from_millis(offset_ms as u64);
        Ok(Draw { cell, offset, seed: choice.seed.unwrap_or(seed) })
    }

    /// Everything to set on the scenario's source for it to be this one episode, played by `agent`.
    pub(super) fn overrides(&self, draw: Draw, agent: &str) -> Result<Vec<String>, Failure> {
        let stage = self.stage(draw.cell)?;
        let (cell, later) = (&stage.cell, |span: Duration| spelt(span + draw.offset));
        let mut own = self.scenario.narrowed_to(draw.cell);
        own.push(("engine".into(), self.engine.name().into()));
        own.push(("seed".into(), draw.seed.into()));
        if !draw.offset.is_zero() {
            own.extend(cell.duration.map(|all| ("duration".into(), later(all))));
            own.extend(cell.flows.iter().map(|flow| {
                (self.scenario.deciding_key(&flow.name, "start"), later(flow.start.since_start()))
            }));
        }
        let agent_key = format!("flow.{}.{}", self.flow_of(cell).name, self.task.kind_and_key().1);
        own.push((agent_key, agent.into()));

        let mut all = self.overrides.clone();
        for (key, value) in own {
            all.retain(|earlier| key_of(earlier) != key);
            all.push(assignment(&key, &value));
        }
        Ok(all)
    }

    /// The episode as a run would read it.
    pub(super) fn read(&self, draw: Draw, agent: &str) -> Result<Cell, Failure> {
        Ok(self.scenario.varied(&self.overrides(draw, agent)?, self.engine)?.cell(0)?)
    }

    pub(super) fn flow_of<'a>(&self, cell: &'a Cell) -> &'a Flow {
        &cell.flows[self.flow]
    }

    pub(super) fn model_of(&self, cell: &Cell) -> Result<Model, Failure> {
        let flow = self.flow_of(cell);
        let traffic = flow.traffic.chunked().expect("the engine was checked");
        Ok(traffic.model(cell, flow, self.engine).map_err(|error| flow.origin.error(error))?)
    }

    pub(super) fn stage(&self, index: usize) -> Result<Arc<Stage>, Failure> {
        let mut stages = self.stages.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(stage) = stages.get(&index) {
            return Ok(stage.clone());
        }
        let cell = self.scenario.cell(index).map_err(|error| self.scenario.explain(error))?;
        cell.check_engine(self.engine)?;
        cell.check_ccas(self.engine)?;
        let flow = self.flow_of(&cell);
        let is_steady = cell.changes.iter().all(|it| it.is_empty())
            && cell.flows.iter().all(|flow| flow.cut_off.is_none());
        let period = cell.narrowest(flow).map(|capacity| capacity.period());
        let period = period.filter(|period| is_steady && *period < MAX_DURATION);
        let is_movable = is_steady && !self.scenario.has_seeded_trace(index);
        // A model's seed decides only its random losses.
        let is_shared = match self.engine {
            Engine::Fluid => true,
            Engine::Sim => cell.path_of(flow).down.loss.mean() == 0.0,
            Engine::Kernel | Engine::Virtual => false,
        };
        let model = (is_movable && is_shared).then(|| self.model_of(&cell)).transpose()?;
        let period = period.unwrap_or_default().min(LATEST_OFFSET);
        if stages.len() >= KEPT_CELLS {
            stages.clear();
        }
        let stage = Arc::new(Stage { cell, model, is_movable, period });
        Ok(stages.entry(index).or_insert(stage).clone())
    }

    /// Fails unless `cell` can be an episode, with the spaces of those before it.
    fn admit(&mut self, cell: &Cell) -> Result<(), Failure> {
        let (flow, (kind, agent_key)) = (self.flow_of(cell), self.task.kind_and_key());
        let refuse = |reason: String| Err(Failure::bad_input(reason));
        if flow.kind() != kind {
            return refuse(format!(
                "the flow {:?} must be of kind {kind} in every cell",
                flow.name
            ));
        }
        if flow.traffic.agent().is_none_or(|agent| agent.text != replay::NAME) {
            return refuse(format!(
                "flow.*.{agent_key} would decide in your place; set it by flow"
            ));
        }
        if cell.sampling.warmup != Time::ZERO {
            return refuse("every step of an episode is rewarded; set warmup to \"0s\"".into());
        }
        let options = &CellOptions::new(self.engine, &self.agents);
        for flow in &cell.flows {
            flow.traffic.check(Context { cell, flow, options, sink: &() })?;
        }
        self.warnings.extend(cell.warnings.iter().cloned());
        if self.engine != Engine::Virtual {
            let ignored = self.model_of(cell)?.ignored(&cell.path_of(flow));
            self.warnings.extend(crate::run::warning_of_ignored(self.engine, &ignored));
        }
        if let (Task::Video(layout), Some(video)) = (self.task, flow.settings::<Video>()) {
            if !video.options.is_plain() {
                return refuse(ONE_CHUNK_A_STEP.into());
            }
            if video.has_own_qoe() {
                return refuse(
                    "an environment takes only the built-in QoEs; compute your own from info in a wrapper".into(),
                );
            }
            let playback = &video.playback;
            let levels = playback.video().levels();
            let others = *self.levels.get_or_insert(levels);
            if levels != others {
                return refuse(format!(
                    "one video has {others} levels and another {levels}; all the episodes need the same actions"
                ));
            }
            if playback.settings().chunks_of(playback.video()) < 2 {
                return refuse(
                    "the first chunk is not chosen, so an episode needs 2 or more".into(),
                );
            }
            self.shape = layout.shape(levels).map_err(Failure::bad_input)?;
        }
        Ok(())
    }

    /// The cells that have `trace`, of them all or of the `only` one.
    fn cells_with(&self, trace: &str, only: Option<usize>) -> Result<Vec<usize>, Failure> {
        let cells = only.map_or(0..self.cells(), |cell| cell..cell + 1);
        let named: Vec<_> = cells.filter_map(|cell| Some((cell, self.trace_of(cell)?))).collect();
        let is_it = |name: &str| {
            let file = traces::split_options(name, "".as_ref()).0;
            name == trace || std::path::Path::new(file).ends_with(trace)
        };
        let found: Vec<_> = named.iter().filter(|it| is_it(&it.1)).map(|it| it.0).collect();
        match named.first() {
            _ if !found.is_empty() => Ok(found),
            Some((_, first)) => Err(Failure::bad_input(format!(
                "{trace:?} is not among the environment's traces, such as {first:?}"
            ))),
            None => Err(Failure::bad_input("the environment has one link, and no trace to choose")),
        }
    }
}

/// The key that an override sets, in the matrix or not.
fn key_of(assignment: &str) -> &str {
    assignment.split('=').next().unwrap_or_default().trim().trim_start_matches("matrix.")
}

fn spelt(span: Duration) -> Value {
    format!("{}s", span.as_nanos() as f64 / 1e9).into()
}

fn find_flow(scenario: &Scenario, task: Task, wanted: Option<&str>) -> Result<usize, Failure> {
    let (kind, names) = (task.kind_and_key().0, scenario.flow_names());
    let suits = |name: &&String| scenario.kind_of(0, name).as_deref() == Some(kind);
    let is_it = |name: &String| suits(&name) && wanted.is_none_or(|wanted| wanted == name);
    names.iter().position(is_it).ok_or_else(|| match wanted {
        Some(wanted) if names.iter().any(|name| suits(&name)) => {
            let what = format!("{kind} flow");
            Failure::bad_input(UnknownName::new(&what, wanted, names.iter().filter(suits)))
        }
        _ => Failure::bad_input(format!("{} has no flow of kind {kind:?}", scenario.name())),
    })
}

/// The scenario's key for one that was given without its table.
fn dotted(key: &str, task: Task, flow: &str, is_upward: bool) -> Result<String, ScenarioError> {
    let kind = kinds::named(task.kind_and_key().0).expect("it is a kind");
    let of_link = || LinkSettings::KEYS.iter().map(|known| known.name);
    let of_flow = || kind.keys().chain(["start"]);
    Ok(match key {
        "traces" if is_upward => "link.up".to_owned(),
        "traces" => "link.down".to_owned(),
        "duration" => key.to_owned(),
        "seed" => return Err(ScenarioError::general("give the seed to reset, as reset(seed=1)")),
        "abr" | "controller" => {
            return Err(ScenarioError::general(format_args!(
                "{key} has no place here, since the actions take the agent's"
            )));
        }
        _ if of_link().any(|known| known == key) => format!("link.{key}"),
        _ if of_flow().any(|known| known == key) => format!("flow.{flow}.{key}"),
        _ => {
            let own = "traces engine observation offsets scenario set flow duration".split(' ');
            let known = own.chain(of_flow()).chain(of_link());
            return Err(ScenarioError::general(UnknownName::new("argument", key, known)));
        }
    })
}
