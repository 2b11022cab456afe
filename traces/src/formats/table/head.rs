//! What a table's first lines tell: its separator, its header, and where its data starts.

use super::cells::{Separator, split_titles};
use super::number::{is_missing, is_value};
use super::{Line, MAX_LINE_BYTES, content_lines, is_total};
use crate::formats::date::Timestamp;
use crate::formats::units::is_unit;
use crate::formats::{ErrorKind, ParseError};

/// How many lines decide the layout.
const SAMPLE_LINES: usize = 60;

pub(super) struct Head<'a> {
    pub separator: Separator,
    /// The header's cells, and those of a row of units under it; empty without one.
    pub titles: Vec<&'a str>,
    pub units: Vec<&'a str>,
    pub width: usize,
    pub first_row: Line<'a>,
    /// For each column, the first cell near the top that holds something.
    pub examples: Vec<&'a str>,
    /// Lines above the data that are neither the header nor comments.
    pub skipped: usize,
}

impl<'a> Head<'a> {
    pub fn of(text: &'a str) -> Result<Head<'a>, ParseError> {
        let sample: Vec<Line> = content_lines(text).take(SAMPLE_LINES).collect();
        sample.iter().try_for_each(Line::check_length)?;
        let mut witnesses: Vec<&str> = sample.iter().map(|line| line.text).collect();
        witnesses.retain(|line| line.contains(|c: char| c.is_ascii_digit()));
        witnesses.retain(|line| !is_total(line));
        // Titles are at the top, so the lower half is the better witness.
        witnesses.drain(..witnesses.len() / 2);
        let separator = Separator::of(&witnesses);
        witnesses.sort_by_cached_key(|line| separator.split(line).len());
        let typical = witnesses.get(witnesses.len() / 2).ok_or_else(|| ErrorKind::Empty.at(1))?;
        let typical = separator.split(typical);
        let start = sample.iter().position(|line| is_data(&separator.split(line.text), &typical));
        let (above, rows) = sample.split_at(start.ok_or_else(|| ErrorKind::Empty.at(1))?);
        let first_row = rows[0];
        let first_width = separator.split(first_row.text).len();

        let mut skipped = above.len();
        let mut upwards = above.iter().rev().map(|line| separator.split(line.text)).peekable();
        let units = upwards.next_if(|cells| above.len() > 1 && are_units(cells));
        let header = upwards.next().and_then(|titles| fitted(titles, separator, above, first_row));
        skipped -= usize::from(units.is_some()) + usize::from(header.is_some());
        let header = header.or_else(|| commented_header(text, first_row, separator, first_width));
        let width = match (&header, separator) {
            (Some(titles), _) => titles.len(),
            (None, Separator::Char(_)) if witnesses.len() > 2 => first_width.max(typical.len()),
            (None, _) => first_width,
        };
        let (titles, units) = (header.unwrap_or_default(), units.unwrap_or_default());
        let mut examples = vec![""; width];
        for row in rows.iter().filter(|row| !is_total(row.text)) {
            for (example, cell) in examples.iter_mut().zip(separator.split(row.text)) {
                if example.is_empty() && !is_missing(cell) {
                    *example = cell;
                }
            }
        }
        Ok(Head { separator, titles, units, width, first_row, examples, skipped })
    }
}

/// The titles, if there is one for each cell of `row`. Between spaces, a unit has no column of its
/// own, and a date has no title of its own.
fn fitted<'a>(
    mut titles: Vec<&'a str>,
    separator: Separator,
    above: &[Line<'a>],
    row: Line,
) -> Option<Vec<&'a str>> {
    let cells = separator.split(row.text);
    if separator == Separator::Spaces && titles.len() > cells.len() {
        titles = split_titles(above.last()?.text);
    }
    if separator == Separator::Spaces && titles.len() + 1 == cells.len() {
        let is_date =
            |cell: &&str| Timestamp::parse(cell).is_some_and(|stamp| stamp.clock.is_none());
        titles.insert(cells.iter().position(is_date)?, "date");
    }
    separator.fits(titles.len(), row.text).then_some(titles)
}

/// Whether `cells` are a row like the `typical` one, even a damaged one, and not a title.
fn is_data(cells: &[&str], typical: &[&str]) -> bool {
    let is_word = |cell: &&str| cell.contains(char::is_alphabetic) && !is_value(cell);
    let values = cells.iter().filter(|cell| is_value(cell)).count();
    let is_as_wide = cells.len() == typical.len();
    match cells.first() {
        Some(first) if is_missing(first) && !first.is_empty() => {
            is_as_wide && (values > 0 || cells.iter().all(|cell| is_missing(cell)))
        }
        Some(first) if is_value(first) => {
            // A last column of remarks may be empty in most rows.
            let shared = if typical.len() > 1 { typical.len() } else { cells.len() };
            is_as_wide || typical.iter().any(is_word) || !cells.iter().take(shared).any(is_word)
        }
        Some(first) if typical.first().is_some_and(|first| is_value(first)) => {
            let starts_as_title = first.len() > 2 && first.chars().all(char::is_alphabetic);
            values * 2 > cells.len() || (is_as_wide && values > 0 && !starts_as_title)
        }
        _ => cells.len() * 2 > typical.len() && values > 0,
    }
}

fn are_units(cells: &[&str]) -> bool {
    let bare = cells.iter().map(|cell| cell.trim_matches(['(', ')', '[', ']', '-']));
    bare.filter(|cell| !cell.is_empty()).all(is_unit)
}

/// A header written as a comment just above the data, as gnuplot and NumPy have it.
fn commented_header<'a>(
    text: &'a str,
    first_row: Line,
    separator: Separator,
    width: usize,
) -> Option<Vec<&'a str>> {
    let above =
        text.split('\n').take(first_row.number - 1).filter(|l| !l.trim().is_empty()).last()?;
    let comment = above.trim().strip_prefix(['#', '%']).filter(|c| c.len() <= MAX_LINE_BYTES)?;
    [separator, Separator::Char(','), Separator::Spaces]
        .into_iter()
        .map(|separator| separator.split(comment))
        .find(|titles| titles.len() == width && !titles.iter().any(|title| is_value(title)))
}
