//! What a reader should know before trusting a run's figures.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use serde_json::Value;

use super::study::{State, links_of, measured};
use crate::presentation::Presentation;
use crate::results::{Manifest, Row};
use crate::scenario::cell_label;

const MAX_FAILURES: usize = 20;
const MAX_SHOWN: usize = 10;
/// A warning may name its cell's trace, and then there are as many as cells.
const MAX_COUNTED: usize = 1000;

pub struct Cautions {
    cells: usize,
    flows: usize,
    recorded: Cells,
    states: BTreeMap<State, Cells>,
    /// By the headline figure that they lack.
    unscored: Messages,
    skipped: Messages,
    fallbacks: Messages,
    warnings: Messages,
    without_series: Cells,
    first_missing: Option<String>,
    /// The first few failed cells, with their errors.
    pub failures: Vec<(String, String)>,
}

/// A count of cells, from rows that come in the order of their cells.
#[derive(Default, Clone, Copy)]
struct Cells {
    count: usize,
    last: Option<usize>,
}

/// Texts, each with the cells that it bears on.
#[derive(Default)]
struct Messages {
    counted: HashMap<String, Cells>,
    overflowed: bool,
}

impl Cautions {
    pub fn new(manifest: &Manifest) -> Cautions {
        Cautions {
            cells: manifest.cells,
            flows: manifest.flows.len(),
            recorded: Cells::default(),
            states: BTreeMap::new(),
            unscored: Messages::default(),
            skipped: Messages::default(),
            fallbacks: Messages::default(),
            warnings: Messages::default(),
            without_series: Cells::default(),
            first_missing: None,
            failures: Vec::new(),
        }
    }

    pub fn add(&mut self, row: &Row) {
        let (cell, state) = (row.cell_index().unwrap_or_default(), State::of(row));
        self.recorded.add(cell);
        self.states.entry(state).or_default().add(cell);
        row.text("skipped").into_iter().for_each(|why| self.skipped.add(why, cell));
        row.text("fallback").into_iter().for_each(|why| self.fallbacks.add(why, cell));
        let warnings = row.0.get("warnings").and_then(Value::as_array).into_iter().flatten();
        warnings.filter_map(Value::as_str).for_each(|warning| self.warnings.add(warning, cell));

        if let Some(kind) = row.text("kind").filter(|_| state.is_whole()) {
            match Presentation::of(kind).map(Presentation::headline) {
                Some(headline) if measured(headline, &row.0).is_some() => {}
                Some(headline) => self.unscored.add(headline.label, cell),
                None => {
                    let text = format!("this LinkLab cannot show flows of the kind {kind:?}");
                    self.warnings.add(&text, cell);
                }
            }
        }
        if let Some(error) = row.text("error").filter(|_| state == State::Failed) {
            let failure = (cell_label(row.cell(), self.flows), error.to_owned());
            if self.failures.len() < MAX_FAILURES && !self.failures.contains(&failure) {
                self.failures.push(failure);
            }
        }
        let of_links = links_of(row).filter_map(|(_, link)| link.get("series")?.as_str());
        let mut series =
            row.text("series").into_iter().chain(row.text("link_series")).chain(of_links);
        if let Some(path) = series.find(|path| !Path::new(path).exists()) {
            self.without_series.add(cell);
            self.first_missing.get_or_insert_with(|| path.to_owned());
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let some = |count: usize| format!("{count} of {} cells", self.cells);
        let in_state = |state| self.states.get(&state).map_or(0, |cells| cells.count);
        let counts = [
            (self.cells.saturating_sub(self.recorded.count), "have not run"),
            (in_state(State::Failed), "failed, and are left out of the figures"),
            (in_state(State::Interrupted), "were cut short, and are left out of the means"),
            (
                in_state(State::Flagged),
                "are flagged: the machine did not keep up with the link, so their timing is less exact",
            ),
        ];
        let counted = counts.into_iter().filter(|(count, _)| *count > 0);
        let mut lines: Vec<String> =
            counted.map(|(count, what)| format!("{} {what}", some(count))).collect();
        lines.extend(
            self.skipped.lines(|why, count| format!("{} were skipped: {why}", some(count))),
        );
        lines.extend(self.unscored.lines(|measure, count| {
            format!(
                "in {} a flow got too little to have a \"{measure}\"; the means leave it out, which flatters them",
                some(count)
            )
        }));
        lines.extend(self.fallbacks.lines(|why, count| {
            format!("{} were not run on the kernel engine: {why}", some(count))
        }));
        lines.extend(self.warnings.lines(|warning, count| format!("{warning} ({})", some(count))));
        lines.extend(self.first_missing.iter().map(|path| {
            format!(
                "series are missing for {}, so their timelines are not whole; the first is {path}",
                some(self.without_series.count)
            )
        }));
        lines
    }
}

impl Cells {
    fn add(&mut self, cell: usize) {
        self.count += usize::from(self.last.replace(cell) != Some(cell));
    }
}

impl Messages {
    fn add(&mut self, text: &str, cell: usize) {
        if let Some(cells) = self.counted.get_mut(text) {
            cells.add(cell);
        } else if self.counted.len() < MAX_COUNTED {
            self.counted.entry(text.to_owned()).or_default().add(cell);
        } else {
            self.overflowed = true;
        }
    }

    /// Those that bear on the most cells.
    fn lines(&self, line: impl Fn(&str, usize) -> String) -> Vec<String> {
        let mut all: Vec<_> = self.counted.iter().map(|(text, it)| (it.count, text)).collect();
        all.sort_by_key(|&(count, text)| (Reverse(count), text));
        let mut lines: Vec<String> =
            all.iter().take(MAX_SHOWN).map(|(count, text)| line(text, *count)).collect();
        if all.len() > MAX_SHOWN {
            let over = if self.overflowed { "over " } else { "" };
            lines.push(format!("and {over}{} more, in results.jsonl", all.len() - MAX_SHOWN));
        }
        lines
    }
}
