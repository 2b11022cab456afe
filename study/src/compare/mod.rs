//! What got worse from one run to another.
//!
//! Cells are paired by their matrix values and their repeat, and rows by their flow. As in the
//! report, a flow's rows that differ only in their trace, video or seed form a group.

mod noise;
mod pairing;
mod text;

use std::str::FromStr;

use serde::Serialize;
use serde_json::{Map, Value};

pub use noise::{Basis, Verdict};

use crate::Failure;
use crate::results::{Layout, RunFolder, shown_path};
use noise::Change;
use pairing::Pairing;

/// Start from the default and set what you need.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The least change that counts, as a share of the old figure. By default that depends on
    /// what is known of the noise.
    pub tolerance: Option<f64>,
    /// By default, those of each kind's summary that can get worse.
    pub figures: Vec<Figure>,
}

/// A field to compare, written `FIELD`, or with the way that is better: `FIELD:higher`, `FIELD:lower`.
#[derive(Debug, Clone)]
pub struct Figure {
    field: String,
    higher_is_better: Option<bool>,
}

#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    pub passed: bool,
    /// How many cells both runs finished.
    pub paired: usize,
    /// The worst first.
    pub findings: Vec<Finding>,
    /// Cells that failed, were skipped or lack a figure only in the new run. Each is worse.
    pub broken: Vec<Remark>,
    pub only_in_old: Vec<Remark>,
    pub only_in_new: Vec<Remark>,
    /// Other cells that one of the runs did not finish.
    pub unfinished: Vec<Remark>,
    /// They are compared like the others.
    pub flagged: Vec<Remark>,
    pub notes: Vec<String>,
    pub tolerance: Option<f64>,
}

/// One figure of one flow, on one trace or over all.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub verdict: Verdict,
    pub flow: String,
    /// The matrix values that its cells share.
    pub cell: Map<String, Value>,
    pub field: String,
    pub old: f64,
    pub new: f64,
    pub basis: Basis,
    /// How many runs or traces `old` and `new` are the means of.
    pub samples: usize,
    /// After allowing for the number of tests.
    pub p: Option<f64>,
    #[serde(skip)]
    label: String,
}

/// About one cell.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Remark {
    pub cell: Map<String, Value>,
    pub repeat: Option<u64>,
    pub text: String,
}

/// Fails if the runs have no figure in common.
pub fn compare(old: &RunFolder, new: &RunFolder, options: &Options) -> Result<Comparison, Failure> {
    let layouts = [old, new].map(|it| Layout::of(it.manifest()));
    let Pairing { mut comparison, groups, .. } = Pairing::of([old, new], &layouts, options)?;
    let [old_name, new_name] = [old, new].map(|it| shown_path(it.path()).display());
    if comparison.paired == 0 && comparison.broken.is_empty() {
        return Err(Failure::bad_input(format!(
            "{old_name} and {new_name} have no finished cell in common; cells are paired by their matrix \
             values, their repeat, and their flows' names and kinds"
        )));
    }
    let is_found = |field: &String| groups.keys().any(|(_, _, own)| own == field);
    let unknown = options.figures.iter().find(|it| !is_found(&it.field));
    if comparison.broken.is_empty() && (groups.is_empty() || unknown.is_some()) {
        return Err(Failure::bad_input(match unknown {
            Some(Figure { field, .. }) => format!(
                "no flow has a number {field:?} in both runs; results.csv shows their fields"
            ),
            None => format!("{old_name} and {new_name} have no figure in common"),
        }));
    }

    let mut changes = Vec::new();
    for (subject, group) in &groups {
        let mut each: Vec<Change> =
            group.traces.values().map(|(_, pairs)| Change::of_runs(pairs, group.merit)).collect();
        changes.extend(Change::of_traces(&mut each).map(|all| (subject, &group.cell, all)));
        changes.extend(group.traces.values().zip(each).map(|((cell, _), it)| (subject, cell, it)));
    }
    Change::adjust(changes.iter_mut().map(|(_, _, change)| change));
    let flows = new.manifest().flows.len();
    for ((_, flow, field), cell, change) in changes {
        let (verdict, basis) = change.judge(options.tolerance);
        let Change { old, new, samples, p, .. } = change;
        let (label, cell) = (crate::scenario::cell_label(cell, flows), cell.clone());
        let (flow, field) = (flow.clone(), field.clone());
        comparison.findings.push(Finding {
            verdict,
            flow,
            cell,
            field,
            old,
            new,
            basis,
            samples,
            p,
            label,
        });
    }
    let size = |it: &Finding| {
        (it.new - it.old).abs() / it.old.abs().max(it.new.abs()).max(f64::MIN_POSITIVE)
    };
    comparison.findings.sort_by(|a, b| a.verdict.cmp(&b.verdict).then(size(b).total_cmp(&size(a))));
    comparison.passed = comparison.broken.is_empty() && comparison.with(Verdict::Worse).is_empty();
    comparison.tolerance = options.tolerance;
    Ok(comparison)
}

impl Comparison {
    fn with(&self, verdict: Verdict) -> Vec<&Finding> {
        self.findings.iter().filter(|it| it.verdict == verdict).collect()
    }
}

impl FromStr for Figure {
    type Err = String;

    fn from_str(text: &str) -> Result<Figure, String> {
        let (field, higher_is_better) = match text.rsplit_once(':') {
            Some((field, "higher")) => (field, Some(true)),
            Some((field, "lower")) => (field, Some(false)),
            Some(_) => return Err("write FIELD, FIELD:higher or FIELD:lower".to_owned()),
            None => (text, None),
        };
        Ok(Figure { field: field.to_owned(), higher_is_better })
    }
}
