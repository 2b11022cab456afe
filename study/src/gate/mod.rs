//! Judging a run by its scenario's `[expect]`, for a pipeline that must pass or fail.

mod expectation;
mod junit;

use serde_json::Value;

pub(crate) use expectation::Expectation;

use crate::results::{FolderError, MAX_CELLS, Row, Rows, RunFolder, Shard, value_text};
use crate::scenario::cell_name;

/// How many of the cells that miss an expectation are named.
const NAMED_CELLS: usize = 5;

/// What a run folder is held to.
pub struct Gate<'a> {
    folder: &'a RunFolder,
    rows: Rows,
    checks: Vec<Check>,
    shard: Option<Shard>,
}

enum Check {
    Expected(Expectation),
    NotFlagged,
}

/// How the cells did.
#[derive(Default)]
pub struct Verdicts {
    pub(crate) each: Vec<Verdict>,
    pub(crate) cells: usize,
    failed_cells: usize,
}

/// How the cells did on one check.
#[derive(Default)]
pub(crate) struct Verdict {
    pub check: String,
    pub misses: usize,
    /// The first few, each as its cell and what was found there.
    named: Vec<String>,
    /// The least and the greatest figure.
    span: Option<[f64; 2]>,
}

impl<'a> Gate<'a> {
    /// The expectations that the folder was last run with, on all that it holds now.
    pub fn of(folder: &'a RunFolder) -> Result<Gate<'a>, FolderError> {
        Gate::on(folder, folder.rows()?)
    }

    pub(crate) fn on(folder: &'a RunFolder, rows: Rows) -> Result<Gate<'a>, FolderError> {
        let expected = Expectation::all(folder.manifest()).map_err(|why| FolderError::Damaged {
            path: folder.path().join("run.json"),
            cause: serde::de::Error::custom(why),
        })?;
        let checks = expected.into_iter().map(Check::Expected).collect();
        Ok(Gate { folder, rows, checks, shard: None })
    }

    /// Also expects that the machine kept up in every cell.
    pub fn failing_on_flagged(mut self) -> Gate<'a> {
        self.checks.push(Check::NotFlagged);
        self
    }

    /// Leaves out the cells of other shards.
    pub fn within(self, shard: Shard) -> Gate<'a> {
        Gate { shard: Some(shard), ..self }
    }

    pub fn judge(&self) -> Result<Verdicts, FolderError> {
        let blank = |check: &Check| Verdict { check: check.name(), ..Verdict::default() };
        let mut verdicts =
            Verdicts { each: self.checks.iter().map(blank).collect(), ..Verdicts::default() };
        for cell in self.cells().take_while(|_| !self.checks.is_empty()) {
            let rows = self.rows.of_cell(cell)?;
            verdicts.cells += 1;
            verdicts.failed_cells += usize::from(rows.iter().any(|it| it.text("error").is_some()));
            for (check, verdict) in self.checks.iter().zip(&mut verdicts.each) {
                if let Some(figure) = check.figure(&rows).and_then(Value::as_f64) {
                    let [low, high] = verdict.span.unwrap_or([figure; 2]);
                    verdict.span = Some([low.min(figure), high.max(figure)]);
                }
                let Some(miss) = check.miss(&rows) else { continue };
                verdict.misses += 1;
                if verdict.named.len() < NAMED_CELLS {
                    verdict.named.push(format!("{}: {miss}", cell_name(cell, &rows)));
                }
            }
        }
        Ok(verdicts)
    }

    fn cells(&self) -> impl Iterator<Item = usize> {
        let cells = 0..self.folder.manifest().cells.min(MAX_CELLS);
        cells.filter(|cell| self.shard.is_none_or(|shard| shard.contains(*cell)))
    }
}

impl Check {
    fn name(&self) -> String {
        match self {
            Check::Expected(expectation) => expectation.to_string(),
            Check::NotFlagged => "not flagged".to_owned(),
        }
    }

    fn figure<'r>(&self, rows: &'r [Row]) -> Option<&'r Value> {
        let Check::Expected(Expectation { flow, field, .. }) = self else { return None };
        let row = rows.iter().find(|row| row.text("flow") == Some(flow))?;
        row.figure(field).filter(|_| why_unfinished(rows).is_none())
    }

    /// What is wrong with a cell's rows, if anything is.
    fn miss(&self, rows: &[Row]) -> Option<String> {
        let Check::Expected(expectation) = self else {
            let flagged = rows.iter().find(|row| row.flag("flagged"))?;
            return Some(flagged.text("flag_reason").unwrap_or("it is flagged").to_owned());
        };
        why_unfinished(rows).or_else(|| match self.figure(rows) {
            None => Some(format!("it has no {}", expectation.field)),
            Some(figure) if expectation.is_met_by(figure) => None,
            // A rounded figure might seem to meet it.
            Some(figure) => match figure.as_f64().map(rounded) {
                Some(short) if !expectation.is_met_by(&short.into()) => {
                    Some(format!("it is {short}"))
                }
                _ => Some(format!("it is {}", value_text(figure))),
            },
        })
    }
}

/// Why a cell has no figures to go by.
pub(crate) fn why_unfinished(rows: &[Row]) -> Option<String> {
    let Some(row) = rows.first() else { return Some("it has not run".to_owned()) };
    let failed =
        row.text("error").map(|it| format!("it failed: {}", it.lines().next().unwrap_or(it)));
    failed
        .or_else(|| row.text("skipped").map(|why| format!("it was skipped: {why}")))
        .or_else(|| row.flag("interrupted").then(|| "it was cut short".to_owned()))
}

/// To six digits.
pub(crate) fn rounded(figure: f64) -> f64 {
    format!("{figure:.5e}").parse().unwrap_or(figure)
}

impl Verdicts {
    pub fn passed(&self) -> bool {
        self.each.iter().all(|verdict| verdict.misses == 0)
    }

    /// How many of the judged cells failed to run.
    pub fn failed_cells(&self) -> usize {
        self.failed_cells
    }

    /// A paragraph for a terminal; `None` if nothing is expected.
    pub fn text(&self) -> Option<String> {
        let met = self.each.iter().filter(|verdict| verdict.misses == 0).count();
        let mut lines = vec![format!("Expectations: {met} of {} met", self.each.len())];
        for verdict in &self.each {
            let span = verdict.span().map(|span| format!(" ({span})")).unwrap_or_default();
            let Verdict { check, misses, .. } = verdict;
            lines.push(match misses {
                0 => format!("  ok      {check}{span}"),
                _ => format!("  FAILED  {check}, in {misses} of {} cells{span}", self.cells),
            });
            lines.extend(verdict.named().map(|miss| format!("            {miss}")));
        }
        (!self.each.is_empty()).then(|| lines.join("\n"))
    }
}

impl Verdict {
    pub fn span(&self) -> Option<String> {
        let [low, high] = self.span?.map(rounded);
        Some(if low == high { low.to_string() } else { format!("{low} to {high}") })
    }

    /// The first few cells that miss it.
    pub fn named(&self) -> impl Iterator<Item = String> {
        let more = Some(self.misses - self.named.len()).filter(|more| *more > 0);
        self.named.iter().cloned().chain(more.map(|more| format!("and {more} more")))
    }
}
