//! What happens to a cell once it has ended: it is recorded, announced and printed.

use std::collections::{BTreeMap, HashSet};

use super::cell::Finished;
use super::progress::Progress;
use crate::results::{FolderError, Recorder, Row};
use crate::scenario::cell_label;
use crate::terminal;
use crate::tui::{Ending, Feed};

/// Past this many, warnings are left to the results.
const MAX_WARNINGS: usize = 20;
/// How many cells may wait in memory for an earlier one.
const MAX_HELD_CELLS: usize = 4096;

pub struct Tally {
    pub progress: Progress,
    pub recorder: Recorder,
    pub failed: usize,
    printer: Option<Printer>,
    feed: Feed,
    warned: HashSet<String>,
}

/// Prints rows in the order of their cells, whatever order those end in.
pub struct Printer {
    /// The cells still to print, the next one last.
    expected: Vec<u32>,
    held: BTreeMap<usize, String>,
}

impl Tally {
    pub fn new(
        recorder: Recorder,
        progress: Progress,
        printer: Option<Printer>,
        feed: Feed,
    ) -> Tally {
        Tally { progress, recorder, failed: 0, printer, feed, warned: HashSet::new() }
    }

    /// With `again`, the cell will be run once more, and these rows stand only until it has been.
    pub fn record(&mut self, cell: Finished, again: bool) -> Result<(), FolderError> {
        self.recorder.append(&cell.rows)?;
        let first = &cell.rows[0];
        let name = format!("cell {} ({})", cell.index, cell_label(first.cell(), cell.rows.len()))
            .replace(" ()", "");
        let ending = if let Some(error) = first.text("error") {
            self.failed += 1;
            self.warn(format!("{name} failed: {error}"));
            Ending::Failed
        } else if let Some(reason) = first.text("flag_reason") {
            let next = if again { "; it will run again with fewer cells beside it" } else { "" };
            self.warn(format!("{name} is flagged, the machine did not keep up: {reason}{next}"));
            Ending::Flagged
        } else {
            Ending::Done
        };
        self.feed.ended(cell.index, ending);
        self.progress.count_one(again);
        if let Some(printer) =
            self.printer.as_mut().filter(|_| !again && !first.flag("interrupted"))
        {
            printer.offer(cell.index, &cell.rows);
        }
        cell.warnings.into_iter().for_each(|warning| self.warn(warning));
        Ok(())
    }

    /// The recorder, and the cells that have not been printed.
    pub fn finish(self) -> (Recorder, Vec<u32>) {
        let unprinted = self.printer.map(|printer| printer.expected).unwrap_or_default();
        (self.recorder, unprinted.into_iter().rev().collect())
    }

    fn warn(&mut self, text: String) {
        if self.warned.len() < MAX_WARNINGS && self.warned.insert(text.clone()) {
            self.progress.warn(text);
        }
    }
}

impl Printer {
    /// `cells` are in rising order.
    pub fn new(mut cells: Vec<u32>) -> Printer {
        cells.reverse();
        Printer { expected: cells, held: BTreeMap::new() }
    }

    fn offer(&mut self, cell: usize, rows: &[Row]) {
        // What is not held is printed from the run folder at the end.
        if self.held.len() < MAX_HELD_CELLS || self.expected.last() == Some(&(cell as u32)) {
            self.held.insert(cell, lines(rows));
        }
        while let Some(text) =
            self.expected.last().and_then(|next| self.held.remove(&(*next as usize)))
        {
            terminal::print(text);
            self.expected.pop();
        }
    }
}

pub fn print(rows: &[Row]) {
    if !rows.is_empty() {
        terminal::print(lines(rows));
    }
}

fn lines(rows: &[Row]) -> String {
    rows.iter().map(Row::json).collect::<Vec<_>>().join("\n")
}
