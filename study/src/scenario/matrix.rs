//! The matrix: every combination of its values is a cell, found by number and never listed.

use serde_json::Value;

use super::inputs::Inputs;
use super::setting::{Key, Setting};
use super::{Origin, ScenarioError, glob};
use crate::results::MAX_CELLS;

/// The last axis varies fastest.
#[derive(Debug)]
pub struct Matrix {
    axes: Vec<Axis>,
    cells: usize,
}

/// One matrix key, or several that move together. Each has one setting for each step.
#[derive(Debug, Clone)]
pub struct Axis(Vec<Vec<Setting>>);

impl Axis {
    /// With several keys, a step is one value for them all or a list with one for each.
    pub fn new(
        keys: &[Key],
        steps: impl IntoIterator<Item = (Value, Origin)>,
    ) -> Result<Axis, ScenarioError> {
        let mut columns = vec![Vec::new(); keys.len()];
        for (step, origin) in steps {
            let values = match step {
                Value::Array(values) if keys.len() > 1 => values,
                shared => vec![shared; keys.len()],
            };
            if values.len() != keys.len() {
                return Err(origin.error(format_args!(
                    "{} keys move together here, so give one value for them all or a list of {0}",
                    keys.len()
                )));
            }
            for ((column, key), value) in columns.iter_mut().zip(keys).zip(values) {
                column.push(Setting { key: key.clone(), value, origin: origin.clone() });
            }
        }
        Ok(Axis(columns))
    }

    pub fn steps(&self) -> usize {
        self.0[0].len()
    }

    pub fn step(&self, step: usize) -> impl Iterator<Item = &Setting> {
        self.0.iter().map(move |column| &column[step])
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.step(0).map(|setting| &setting.key)
    }

    pub fn has(&self, key: &Key) -> bool {
        self.keys().any(|own| own == key)
    }

    /// Keeps the steps where one of several keys has the values of `choice`, if it has them all.
    pub fn narrow_to(&mut self, choice: &Axis) -> bool {
        let ([wanted], [_, _, ..]) = (&choice.0[..], &self.0[..]) else { return false };
        let Some(own) = self.0.iter().find(|column| column[0].key == wanted[0].key) else {
            return false;
        };
        let among = |it: &Setting, others: &[Setting]| others.iter().any(|o| o.value == it.value);
        if !wanted.iter().all(|setting| among(setting, own)) {
            return false;
        }
        let kept: Vec<usize> = (0..own.len()).filter(|step| among(&own[*step], wanted)).collect();
        for column in &mut self.0 {
            *column = kept.iter().map(|step| column[*step].clone()).collect();
        }
        true
    }

    /// Takes `keys` out, and returns whether any key is left.
    pub fn remove(&mut self, keys: &[Key]) -> bool {
        self.0.retain(|column| !keys.contains(&column[0].key));
        !self.0.is_empty()
    }

    /// Its key and values as a scenario would have them.
    pub fn written(&self) -> (String, Value) {
        let keys: Vec<String> = self.keys().map(Key::to_string).collect();
        let step = |step: usize| match &self.0[..] {
            [only] => only[step].value.clone(),
            _ => self.step(step).map(|setting| setting.value.clone()).collect(),
        };
        (keys.join(", "), (0..self.steps()).map(step).collect())
    }

    /// Globs and sets of traces in one step are paired off in order.
    fn expanded(&self, cells: usize, inputs: &Inputs) -> Result<Axis, ScenarioError> {
        let mut columns: Vec<Vec<Setting>> = vec![Vec::new(); self.0.len()];
        for step in 0..self.steps() {
            let values = self.step(step).map(|setting| values_of(setting, inputs));
            let values = values.collect::<Result<Vec<_>, _>>()?;
            let most = values.iter().map(Vec::len).max().unwrap_or_default();
            for (column, values) in columns.iter_mut().zip(values) {
                if ![1, most].contains(&values.len()) {
                    return Err(values[0].error(format_args!(
                        "it stands for {} values and a key that moves with it for {most}; they must pair off",
                        values.len()
                    )));
                }
                check_size(cells, column.len() + most, &values[0])?;
                column.extend(values.iter().cycle().take(most).cloned());
            }
        }
        Ok(Axis(columns))
    }
}

impl Matrix {
    /// Expands globs, sets of traces and ranges of seeds. A plain setting that stands for many
    /// values becomes an axis too.
    pub fn expand(
        settings: &[Setting],
        axes: &[Axis],
        inputs: &Inputs,
    ) -> Result<Matrix, ScenarioError> {
        let mut matrix = Matrix { axes: Vec::new(), cells: 1 };
        for axis in axes {
            matrix.push(axis.expanded(matrix.cells, inputs)?);
        }
        for setting in settings.iter().filter(|it| axes.iter().all(|axis| !axis.has(&it.key))) {
            let axis = Axis(vec![vec![setting.clone()]]).expanded(matrix.cells, inputs)?;
            if axis.steps() > 1 || axis.0[0][0].value != setting.value {
                matrix.push(axis);
            }
        }
        Ok(matrix)
    }

    pub fn cells(&self) -> usize {
        self.cells
    }

    pub fn axes(&self) -> &[Axis] {
        &self.axes
    }

    /// The value that each key has in `cell`. Numbers past the last cell go round again.
    pub fn choices(&self, cell: usize) -> impl Iterator<Item = &Setting> {
        self.strides().flat_map(move |(axis, stride)| axis.step(cell / stride % axis.steps()))
    }

    /// Few cells that between them use every value but the seeds.
    pub fn covering_cells(&self) -> impl Iterator<Item = usize> {
        let others = self
            .strides()
            .filter(|(axis, _)| axis.keys().any(|key| !key.is_top("seed")))
            .flat_map(|(axis, stride)| (1..axis.steps()).map(move |value| value * stride));
        std::iter::once(0).chain(others)
    }

    /// The step that `cell` is at on each axis with a key that is `picked`, and on each other one.
    pub fn steps_of(&self, cell: usize, picked: impl Fn(&str) -> bool) -> [Vec<usize>; 2] {
        let mut steps = [Vec::new(), Vec::new()];
        for (axis, stride) in self.strides() {
            let is_picked = axis.keys().any(|key| picked(&key.to_string()));
            steps[usize::from(!is_picked)].push(cell / stride % axis.steps());
        }
        steps
    }

    /// The first cell that has the same traces as `cell`.
    pub fn first_on_traces_of(&self, cell: usize) -> usize {
        let traces = self.strides().filter(|(axis, _)| axis.keys().any(Key::names_a_trace));
        traces.map(|(axis, stride)| cell / stride % axis.steps() * stride).sum()
    }

    /// Every combination of the axes that `varies` picks, with the rest at their first value.
    pub fn cells_varying(&self, varies: impl Fn(&Key) -> bool) -> impl Iterator<Item = usize> {
        let picked: Vec<(usize, usize)> = self
            .strides()
            .filter(|(axis, _)| axis.keys().any(&varies))
            .map(|(axis, stride)| (axis.steps(), stride))
            .collect();
        (0..picked.iter().map(|(length, _)| length).product()).map(move |mut rest: usize| {
            let mut cell = 0;
            for (length, stride) in &picked {
                cell += rest % length * stride;
                rest /= length;
            }
            cell
        })
    }

    fn strides(&self) -> impl Iterator<Item = (&Axis, usize)> {
        self.axes.iter().scan(self.cells, |stride, axis| {
            *stride /= axis.steps();
            Some((axis, *stride))
        })
    }

    fn push(&mut self, axis: Axis) {
        self.cells *= axis.steps();
        self.axes.push(axis);
    }
}

pub fn check_size(cells: usize, values: usize, setting: &Setting) -> Result<(), ScenarioError> {
    if cells.saturating_mul(values) <= MAX_CELLS {
        return Ok(());
    }
    Err(setting.error(format_args!(
        "with this the matrix has more than the limit of {MAX_CELLS} cells; split the study"
    )))
}

/// The one or more values that a written value stands for.
fn values_of(setting: &Setting, inputs: &Inputs) -> Result<Vec<Setting>, ScenarioError> {
    let values: Vec<Value> = match (&setting.key, &setting.value) {
        (key, Value::String(text)) if key.is_top("seed") && text.contains("..") => {
            seed_range(setting)?.map(Value::from).collect()
        }
        (key, Value::String(text)) if key.names_a_video() => {
            matching_paths(text, setting)?.into_iter().map(Value::from).collect()
        }
        (key, Value::String(text)) if key.names_a_trace() => {
            let mut sources = Vec::new();
            for path in matching_paths(text, setting)? {
                sources.extend(inputs.expand(key.leaf(), &path, setting.origin.folder()));
                check_size(1, sources.len(), setting)?;
            }
            sources.into_iter().map(Value::from).collect()
        }
        _ => vec![setting.value.clone()],
    };
    if values.is_empty() {
        return Err(setting.error("there is no trace in it"));
    }
    Ok(values.into_iter().map(|value| setting.with_value(value)).collect())
}

fn seed_range(setting: &Setting) -> Result<std::ops::RangeInclusive<u64>, ScenarioError> {
    let (first, last) = setting.read(|text| {
        let bound = |text: &str| text.trim_start_matches('=').trim().parse::<u64>().ok();
        text.split_once("..")
            .and_then(|(first, last)| bound(first).zip(bound(last)))
            .filter(|(first, last)| first <= last)
            .ok_or_else(|| format!("{text:?} is not a range; write it like \"1..10\""))
    })?;
    check_size(1, ((last - first) as usize).saturating_add(1), setting)?;
    Ok(first..=last)
}

/// The paths that a glob matches, sorted and written as the glob was; any other text as it is.
/// Options after the path, as in `traces/*.csv:scale=2`, go to each match.
fn matching_paths(text: &str, setting: &Setting) -> Result<Vec<String>, ScenarioError> {
    let folder = setting.origin.folder();
    let (pattern, _) = traces::split_options(text, folder);
    let options = &text[pattern.len()..];
    if !pattern.contains(['*', '?', '[']) || folder.join(pattern).exists() {
        return Ok(vec![text.to_owned()]);
    }
    let paths = glob::matches(folder, pattern)
        .map_err(|error| setting.error(format_args!("{pattern:?} is not a glob: {}", error.msg)))?;
    if paths.is_empty() {
        let tried = folder.join(pattern);
        return Err(setting.error(format_args!("no file matches {}", tried.display())));
    }
    Ok(paths.into_iter().map(|path| path + options).collect())
}
