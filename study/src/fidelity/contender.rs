//! Which engines can be judged on a scenario, and on which of its cells.

use std::collections::{HashMap, HashSet};

use player::chunk_sim::Model;
use serde_json::Value;

use super::twin;
use crate::run::CellError;
use crate::scenario::{Cell, Engine, Scenario, ScenarioError};
use crate::{Event, Failure, Sink};

/// An engine, and the part of the scenario that it can run.
pub struct Contender {
    pub engine: Engine,
    pub scenario: Scenario,
    /// Each cell's index in the kernel's run, and in this engine's.
    pub cells: Vec<(usize, usize)>,
}

impl Contender {
    /// Fails, before anything has run, if there is no engine to judge.
    pub fn all(
        truth: &Scenario,
        only: Option<Engine>,
        sink: &dyn Sink,
    ) -> Result<Vec<Contender>, Failure> {
        let scenario = &truth.varied(&twin::overrides(truth), Engine::Kernel)?;
        let engines = only.map_or(Engine::ALL[1..].to_vec(), |engine| vec![engine]);
        let (mut contenders, mut obstacles) = (Vec::new(), Vec::new());
        for engine in engines {
            let (mut able, mut first_obstacle) = (Vec::new(), None);
            for index in 0..scenario.cells() {
                let cell = scenario.cell(index)?;
                match cell.check_engine(engine).and_then(|()| cell.check_ccas(engine)) {
                    Ok(()) => match chunk_model(&cell, engine) {
                        Some(Err(why)) => {
                            sink.event(Event::Warning(&format!("{engine} is left out: {why}")));
                            able.clear();
                            break;
                        }
                        _ => able.push(index),
                    },
                    Err(why) => first_obstacle = first_obstacle.or(Some(why)),
                }
            }
            if able.is_empty() {
                obstacles.extend(first_obstacle.map(|why| format!("\n\n{why}")));
            } else {
                contenders.push(Contender::new(truth, scenario, engine, &able)?);
            }
        }
        if contenders.is_empty() {
            let obstacles = obstacles.concat();
            let problem = "there is no engine that can run this scenario to compare with kernel";
            return Err(Failure::bad_input(format!("{problem}{obstacles}")));
        }
        Ok(contenders)
    }

    /// What the engine ignores of a cell of `whole`: keys that the matrix varies, features of its
    /// link, and a real player's adaptation.
    pub fn ignored(
        &self,
        whole: &Scenario,
        (cell, own): (usize, usize),
    ) -> Result<Vec<String>, ScenarioError> {
        let keys = whole.varied_keys().filter(|(_, key)| self.engine.ignores(key)).map(|it| it.0);
        let browsers = whole.cell(cell)?.flows.into_iter().filter_map(|it| it.traffic.in_browser());
        let alone = browsers.filter(|it| it.adapts_alone);
        let keys = keys.chain(alone.map(|it| format!("{}'s own adaptation", it.name)));
        let cell = self.scenario.cell(own)?;
        let model = chunk_model(&cell, self.engine).and_then(Result::ok);
        let features =
            model.map(|it| it.ignored(&cell.path_of(&cell.flows[0]))).unwrap_or_default();
        Ok(keys.chain(features.into_iter().map(str::to_owned)).collect())
    }

    /// Narrows the matrix of `whole`, the twin of `truth`, to the values that its `able` cells have,
    /// since a run refuses a value that can never work.
    fn new(
        truth: &Scenario,
        whole: &Scenario,
        engine: Engine,
        able: &[usize],
    ) -> Result<Contender, ScenarioError> {
        let mut overrides = Vec::new();
        let is_shape = |key: &&String| {
            [".kind", ".transport", ".cca", ".between", ".via"].iter().any(|it| key.ends_with(it))
        };
        for key in whole.values(0).keys().filter(is_shape) {
            let mut values: Vec<Value> = Vec::new();
            for value in able.iter().filter_map(|&cell| whole.values(cell).remove(key)) {
                if !values.contains(&value) {
                    values.push(value);
                }
            }
            overrides.push(format!("matrix.{key}={}", Value::from(values)));
        }
        let scenario = whole.varied(&overrides, engine)?;
        let own: HashMap<_, usize> =
            (0..scenario.cells()).map(|cell| (identity(&scenario, cell), cell)).collect();
        let able: HashSet<_> = able.iter().map(|&cell| identity(whole, cell)).collect();
        let paired = |cell| Some((cell, *own.get(able.get(&identity(truth, cell))?)?));
        Ok(Contender { engine, cells: (0..truth.cells()).filter_map(paired).collect(), scenario })
    }
}

/// The model that a chunk-level engine makes of a cell with one video; `None` for other engines.
pub fn chunk_model(cell: &Cell, engine: Engine) -> Option<Result<Model, CellError>> {
    let flow = cell.flows.first().filter(|_| matches!(engine, Engine::Sim | Engine::Fluid))?;
    Some(flow.traffic.chunked()?.model(cell, flow, engine))
}

/// What a cell has in common with its twin on another engine.
fn identity(scenario: &Scenario, cell: usize) -> (String, Option<usize>) {
    let mut values = scenario.values(cell);
    values.shift_remove("engine");
    values.iter_mut().for_each(|(key, value)| *value = twin::value(key, value));
    values.sort_keys();
    (Value::from(values).to_string(), scenario.repeat_of(cell))
}
