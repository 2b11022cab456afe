//! The matrix: every combination of its values is a cell, found by number and never listed.

use std::path::Path;

use serde_json::Value;

use super::ScenarioError;
use super::setting::{Key, Setting};
use crate::results::MAX_CELLS;

/// The last axis varies fastest.
#[derive(Debug)]
pub struct Matrix {
    axes: Vec<Vec<Setting>>,
    cells: usize,
}

impl Matrix {
    /// Expands globs, sets of traces and ranges of seeds. A plain setting that stands for many
    /// values becomes an axis too.
    pub fn expand(settings: &[Setting], axes: &[Vec<Setting>]) -> Result<Matrix, ScenarioError> {
        let mut matrix = Matrix { axes: Vec::new(), cells: 1 };
        for axis in axes {
            let mut values = Vec::new();
            for setting in axis {
                values.extend(values_of(setting)?);
                check_size(matrix.cells, values.len(), setting)?;
            }
            matrix.push(values);
        }
        for setting in settings.iter().filter(|it| axes.iter().all(|axis| axis[0].key != it.key)) {
            let values = values_of(setting)?;
            if values.len() > 1 || values[0].value != setting.value {
                check_size(matrix.cells, values.len(), setting)?;
                matrix.push(values);
            }
        }
        Ok(matrix)
    }

    pub fn cells(&self) -> usize {
        self.cells
    }

    pub fn axes(&self) -> &[Vec<Setting>] {
        &self.axes
    }

    /// The value that each axis has in `cell`.
    pub fn choices(&self, cell: usize) -> impl Iterator<Item = &Setting> {
        self.strides().map(move |(axis, stride)| &axis[cell / stride % axis.len()])
    }

    /// Few cells that between them use every value but the seeds.
    pub fn covering_cells(&self) -> impl Iterator<Item = usize> {
        let others = self
            .strides()
            .filter(|(axis, _)| !axis[0].key.is_top("seed"))
            .flat_map(|(axis, stride)| (1..axis.len()).map(move |value| value * stride));
        std::iter::once(0).chain(others)
    }

    /// Every combination of the axes that `varies` picks, with the rest at their first value.
    pub fn cells_varying(&self, varies: impl Fn(&Key) -> bool) -> impl Iterator<Item = usize> {
        let picked: Vec<(usize, usize)> = self
            .strides()
            .filter(|(axis, _)| varies(&axis[0].key))
            .map(|(axis, stride)| (axis.len(), stride))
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

    fn strides(&self) -> impl Iterator<Item = (&[Setting], usize)> {
        self.axes.iter().scan(self.cells, |stride, axis| {
            *stride /= axis.len();
            Some((axis.as_slice(), *stride))
        })
    }

    fn push(&mut self, axis: Vec<Setting>) {
        self.cells *= axis.len();
        self.axes.push(axis);
    }
}

fn check_size(cells: usize, values: usize, setting: &Setting) -> Result<(), ScenarioError> {
    if cells.saturating_mul(values) <= MAX_CELLS {
        return Ok(());
    }
    Err(setting.error(format_args!(
        "with this the matrix has more than the limit of {MAX_CELLS} cells; split the study"
    )))
}

/// The one or more values that a written value stands for.
fn values_of(setting: &Setting) -> Result<Vec<Setting>, ScenarioError> {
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
                sources.extend(traces::expand(&path, setting.origin.folder()));
                check_size(1, sources.len(), setting)?;
            }
            sources.into_iter().map(Value::from).collect()
        }
        _ => vec![setting.value.clone()],
    };
    if values.is_empty() {
        return Err(setting.error("there is no trace in it"));
    }
    let with = |value| Setting { key: setting.key.clone(), value, origin: setting.origin.clone() };
    Ok(values.into_iter().map(with).collect())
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
    let literal_folder = glob::Pattern::escape(&folder.to_string_lossy());
    let visible =
        glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches =
        glob::glob_with(&Path::new(&literal_folder).join(pattern).to_string_lossy(), visible)
            .map_err(|error| {
                setting.error(format_args!("{pattern:?} is not a glob: {}", error.msg))
            })?;
    // The glob crate drops a leading "./" from what it returns.
    let prefix = folder.strip_prefix(".").unwrap_or(folder);
    let mut paths = Vec::new();
    for path in matches {
        let path = path.map_err(|error| setting.error(error))?;
        let relative = path.strip_prefix(prefix).ok().filter(|_| Path::new(pattern).is_relative());
        paths.push(format!("{}{options}", relative.unwrap_or(&path).display()));
    }
    if paths.is_empty() {
        let tried = folder.join(pattern);
        return Err(setting.error(format_args!("no file matches {}", tried.display())));
    }
    Ok(paths)
}
