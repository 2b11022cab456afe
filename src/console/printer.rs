//! Rows on standard output, in the order of their cells, whatever order those end in.

use std::collections::BTreeMap;

use study::results::{FolderError, Row, Rows};

use crate::terminal;

/// How many cells may wait in memory for an earlier one.
const MAX_HELD_CELLS: usize = 4096;

pub struct Printer {
    /// The cells still to print, the next one last.
    expected: Vec<u32>,
    held: BTreeMap<usize, String>,
}

impl Printer {
    /// `cells` are in rising order.
    pub fn new(mut cells: Vec<u32>) -> Printer {
        cells.reverse();
        Printer { expected: cells, held: BTreeMap::new() }
    }

    pub fn offer(&mut self, cell: usize, rows: &[Row]) {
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

    /// Prints from the run folder what is still to print.
    pub fn finish(self, rows: &Rows) -> Result<(), FolderError> {
        self.expected
            .iter()
            .rev()
            .try_for_each(|cell| rows.of_cell(*cell as usize).map(|it| print(&it)))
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
