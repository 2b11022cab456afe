//! `study::environment`, for `linklab.environments`. Arrays cross as bytes, and the rest as JSON.

use std::sync::{Mutex, PoisonError};

use bytemuck::NoUninit;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use serde_json::json;
use study::environment::{self as core, Autoreset, Batch, Choice, Draw, FIGURES, Options, Task};

use crate::errors::{bad_input, failed, raise};
use crate::scenario::ScenarioArgument;

type Bytes<'py> = Bound<'py, PyByteArray>;
/// The cell, the offset in seconds and the seed.
type Drawn = (usize, f64, u64);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Arguments {
    /// The observation's name for a video, and `None` for a call.
    layout: Option<String>,
    scenario: ScenarioArgument,
    /// A JSON object.
    keys: String,
    flow: Option<String>,
    offsets: bool,
}

// Agents may move between threads but not be shared by them, which is all that the locks are for.

#[pyclass(module = "linklab._native")]
pub struct Environment(Mutex<core::Environment>);

#[pyclass(module = "linklab._native")]
pub struct Vector(Mutex<core::Vector>);

#[derive(IntoPyObject)]
pub struct Arrays<'py> {
    observations: Bytes<'py>,
    rewards: Bytes<'py>,
    terminated: Bytes<'py>,
    truncated: Bytes<'py>,
    figures: Bytes<'py>,
    stepped: Bytes<'py>,
    /// Rows of an environment's number, its cell, its offset in milliseconds and its seed.
    began: Bytes<'py>,
    last_observations: Bytes<'py>,
}

#[pymethods]
impl Environment {
    #[new]
    fn new(py: Python<'_>, arguments: Arguments) -> PyResult<Environment> {
        let options = arguments.options()?;
        Ok(Environment(py.detach(|| core::Environment::new(options)).map_err(raise)?.into()))
    }

    fn description(&mut self) -> String {
        description(inner(&mut self.0).episodes())
    }

    fn trace_of(&mut self, cell: usize) -> Option<String> {
        inner(&mut self.0).episodes().trace_of(cell)
    }

    fn reset<'py>(
        &mut self,
        py: Python<'py>,
        seed: Option<u64>,
        choice: Option<&str>,
    ) -> PyResult<(Bytes<'py>, Drawn)> {
        let (environment, choice) = (inner(&mut self.0), read_choice(choice)?);
        let Draw { cell, offset, seed, .. } =
            py.detach(|| environment.reset(seed, &choice)).map_err(raise)?;
        Ok((bytes(py, environment.observation()), (cell, offset.as_millis() as f64 / 1e3, seed)))
    }

    fn step<'py>(
        &mut self,
        py: Python<'py>,
        action: f64,
    ) -> PyResult<(Bytes<'py>, f64, bool, bool, [f64; FIGURES])> {
        let environment = inner(&mut self.0);
        let step = py.detach(|| environment.step(action)).map_err(raise)?;
        let observation = bytes(py, environment.observation());
        Ok((observation, step.reward, step.terminated, step.truncated, step.figures))
    }

    fn outcome(&mut self) -> PyResult<String> {
        outcome(inner(&mut self.0))
    }

    fn ask(&mut self, py: Python<'_>, agent: &str) -> PyResult<usize> {
        let environment = inner(&mut self.0);
        py.detach(|| environment.ask(agent)).map_err(raise)
    }

    fn copy(&mut self, py: Python<'_>) -> PyResult<Environment> {
        let environment = inner(&mut self.0);
        Ok(Environment(
            py.detach(move || core::Environment::try_clone(environment)).map_err(raise)?.into(),
        ))
    }

    fn position(&mut self) -> String {
        json!(inner(&mut self.0).position()).to_string()
    }

    fn go_to(&mut self, py: Python<'_>, position: &str) -> PyResult<()> {
        let position = serde_json::from_str(position).map_err(bad_input)?;
        let environment = inner(&mut self.0);
        py.detach(|| environment.go_to(&position)).map_err(raise)
    }

    fn close(&mut self, py: Python<'_>) {
        let environment = inner(&mut self.0);
        py.detach(|| environment.close());
    }
}

#[pymethods]
impl Vector {
    #[new]
    fn new(py: Python<'_>, arguments: Arguments, count: usize, mode: &str) -> PyResult<Vector> {
        let autoreset = match mode {
            "SameStep" => Autoreset::SameStep,
            "Disabled" => Autoreset::Disabled,
            _ => Autoreset::NextStep,
        };
        let options = arguments.options()?;
        Ok(Vector(
            py.detach(|| core::Vector::new(options, count, autoreset)).map_err(raise)?.into(),
        ))
    }

    fn description(&mut self) -> String {
        description(inner(&mut self.0).environments()[0].episodes())
    }

    fn trace_of(&mut self, cell: usize) -> Option<String> {
        inner(&mut self.0).environments()[0].episodes().trace_of(cell)
    }

    fn reset<'py>(
        &mut self,
        py: Python<'py>,
        seeds: Vec<(usize, Option<u64>)>,
        choice: Option<&str>,
    ) -> PyResult<Arrays<'py>> {
        let (vector, choice) = (inner(&mut self.0), read_choice(choice)?);
        Ok(Arrays::of(py, py.detach(move || vector.reset(&seeds, &choice)).map_err(raise)?))
    }

    /// `actions` are 64-bit floats.
    fn step<'py>(&mut self, py: Python<'py>, actions: &[u8]) -> PyResult<Arrays<'py>> {
        let actions: Vec<_> =
            actions.as_chunks().0.iter().map(|it| f64::from_ne_bytes(*it)).collect();
        let vector = inner(&mut self.0);
        Ok(Arrays::of(py, py.detach(move || vector.step(&actions)).map_err(raise)?))
    }

    fn outcome(&mut self, index: usize) -> PyResult<String> {
        outcome(&inner(&mut self.0).environments()[index])
    }

    fn ask(&mut self, py: Python<'_>, agent: &str) -> PyResult<Vec<usize>> {
        let vector = inner(&mut self.0);
        py.detach(|| vector.ask(agent)).map_err(raise)
    }

    fn close(&mut self, py: Python<'_>) {
        let vector = inner(&mut self.0);
        py.detach(|| vector.close());
    }
}

impl Arguments {
    fn options(self) -> PyResult<Options> {
        let layout = self.layout.map(|name| name.parse()).transpose().map_err(bad_input)?;
        let keys: serde_json::Map<_, _> = serde_json::from_str(&self.keys).map_err(bad_input)?;
        let mut options = Options::new(layout.map_or(Task::Call, Task::Video));
        options.source = Some(self.scenario.source().map_err(raise)?);
        (options.overrides, options.keys) = (self.scenario.overrides, keys.into_iter().collect());
        (options.flow, options.offsets) = (self.flow, self.offsets);
        Ok(options)
    }
}

impl<'py> Arrays<'py> {
    fn of(py: Python<'py>, batch: &Batch) -> Arrays<'py> {
        let row = |(index, draw): &(usize, Draw)| {
            [*index as u64, draw.cell as u64, draw.offset.as_millis() as u64, draw.seed]
        };
        Arrays {
            observations: bytes(py, &batch.observations),
            rewards: bytes(py, &batch.rewards),
            terminated: bytes(py, &batch.terminated),
            truncated: bytes(py, &batch.truncated),
            figures: bytes(py, batch.figures.as_flattened()),
            stepped: bytes(py, &batch.stepped),
            began: bytes(py, batch.began.iter().map(row).collect::<Vec<_>>().as_flattened()),
            last_observations: bytes(py, &batch.last_observations),
        }
    }
}

fn inner<T>(lock: &mut Mutex<T>) -> &mut T {
    lock.get_mut().unwrap_or_else(PoisonError::into_inner)
}

fn bytes<'py, T: NoUninit>(py: Python<'py>, items: &[T]) -> Bytes<'py> {
    PyByteArray::new(py, bytemuck::cast_slice(items))
}

fn read_choice(choice: Option<&str>) -> PyResult<Choice> {
    let Some(text) = choice else { return Ok(Choice::default()) };
    // Going through a value keeps a line and a column out of the message.
    let choice = serde_json::from_str(text).and_then(serde_json::from_value);
    choice.map_err(|error| bad_input(format_args!("reset's options: {error}")))
}

fn description(episodes: &core::Episodes) -> String {
    let task = episodes.task();
    json!({
        "shape": episodes.shape(),
        "bounds": task.bounds(),
        "levels": episodes.levels(),
        "figures": task.figures(),
        "cells": episodes.cells(),
        "warnings": episodes.warnings().collect::<Vec<_>>(),
    })
    .to_string()
}

fn outcome(environment: &core::Environment) -> PyResult<String> {
    let outcome = environment.outcome().ok_or_else(|| failed("no episode has ended yet"))?;
    let overrides = outcome.overrides(environment.episodes()).map_err(raise)?;
    let command = environment.episodes().command(&overrides);
    Ok(json!({ "row": outcome.row(), "overrides": overrides, "command": command }).to_string())
}
