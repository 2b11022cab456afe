//! Rows and columns of text as people save them: any separator, decimal commas, quotes, comments,
//! blank lines, and titles above the data. Rows are read as they are needed, never all kept.

mod cells;
mod number;

use cells::Separator;
pub(super) use number::Decimal;

use super::error::excerpt;
use super::{Fault, ParseError, Remarks};

/// How many lines decide the layout.
const SAMPLE_LINES: usize = 60;
const MAX_LINE_BYTES: usize = 10_000_000;

pub(super) struct Table<'a> {
    text: &'a str,
    separator: Separator,
    decimal: Decimal,
    /// The header's cells; empty without one.
    titles: Vec<&'a str>,
    width: usize,
    first_row: Line<'a>,
    /// Lines above the data that are neither the header nor comments.
    skipped: usize,
}

pub(super) struct Row<'a> {
    pub line: usize,
    cells: &'a [&'a str],
    decimal: Decimal,
}

#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    text: &'a str,
}

impl<'a> Table<'a> {
    pub fn new(text: &'a str, decimal: Option<Decimal>) -> Result<Table<'a>, ParseError> {
        let sample: Vec<Line> = content_lines(text).take(SAMPLE_LINES).collect();
        sample.iter().try_for_each(Line::check_length)?;
        let numeric = sample.iter().filter(|line| line.text.contains(|c: char| c.is_ascii_digit()));
        let mut numeric: Vec<&str> = numeric.map(|line| line.text).collect();
        // Titles are at the top, so the lower half is the better witness.
        numeric.drain(..numeric.len() / 2);
        let separator = Separator::of(&numeric);
        let mut witnesses: Vec<Vec<&str>> = numeric.iter().map(|l| separator.split(l)).collect();
        witnesses.sort_by_key(Vec::len);
        let typical = witnesses.get(witnesses.len() / 2).ok_or_else(|| Fault::Empty.at(1))?;
        let start = sample.iter().position(|line| is_data(&separator.split(line.text), typical));
        let start = start.ok_or_else(|| Fault::Empty.at(1))?;
        let first_row = sample[start];
        let first_width = separator.split(first_row.text).len();
        let header = sample[..start]
            .last()
            .map(|line| separator.split(line.text))
            .filter(|titles| separator.header_fits(titles.len(), first_width));
        let skipped = start - usize::from(header.is_some());
        let titles = header.or_else(|| commented_header(text, first_row, separator, first_width));
        let titles = titles.unwrap_or_default();
        let width = match separator {
            _ if !titles.is_empty() => titles.len(),
            Separator::Spaces => first_width,
            Separator::Char(_) if witnesses.len() < 3 => first_width,
            Separator::Char(_) => first_width.max(typical.len()),
        };
        let mut table =
            Table { text, separator, decimal: Decimal::Point, titles, width, first_row, skipped };
        table.decimal = decimal.map_or_else(|| table.find_decimal(), Ok)?;
        Ok(table)
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn titles(&self) -> &[&'a str] {
        &self.titles
    }

    pub fn first_cells(&self) -> Vec<&'a str> {
        self.separator.split(self.first_row.text)
    }

    /// The first row, if it is all numbers.
    pub fn first_numbers(&self) -> Option<Vec<f64>> {
        self.first_cells().iter().map(|cell| self.decimal.parse(cell)).collect()
    }

    /// Says what was passed over above the data.
    pub fn remark(&self, remarks: &mut Remarks) {
        if self.skipped > 0 {
            remarks.notes.push(format!("lines of text skipped above the data: {}", self.skipped));
        }
        if self.titles.iter().any(|title| number::is_value(title)) {
            remarks.warnings.push(format!(
                "{:?} is taken for a header; if it is a row, correct it",
                excerpt(&self.titles.join(" "))
            ));
        }
    }

    /// Visits every row and returns the first and the last one's line.
    pub fn for_each_row(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), Fault>,
    ) -> Result<(usize, usize), ParseError> {
        self.for_each_ragged_row(|row| {
            let (found, expected) = (row.len(), self.width);
            // Only a separator can mark the place of an empty cell.
            if found > expected || (found < expected && self.separator == Separator::Spaces) {
                return Err(match self.decimal.parse(row.cell(0)) {
                    Some(_) => Fault::Width { found, expected },
                    None => Fault::not_a("a row of numbers", &row.cells.join(" ")),
                });
            }
            visit(row)
        })
    }

    /// As [`Table::for_each_row`], where rows may differ in length.
    pub fn for_each_ragged_row(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), Fault>,
    ) -> Result<(usize, usize), ParseError> {
        let mut cells = Vec::new();
        let mut last = self.first_row.number;
        for line in self.rows() {
            line.check_length()?;
            self.separator.split_into(line.text, &mut cells);
            // Files joined end to end repeat their header.
            if cells != self.titles {
                let row = Row { line: line.number, cells: &cells, decimal: self.decimal };
                visit(&row).map_err(|fault| fault.at(line.number))?;
                last = line.number;
            }
        }
        Ok((self.first_row.number, last))
    }

    fn rows(&self) -> impl Iterator<Item = Line<'a>> {
        content_lines(self.text).skip_while(|line| line.number < self.first_row.number)
    }

    /// The first number that can be read in only one way decides.
    fn find_decimal(&self) -> Result<Decimal, ParseError> {
        let commas_separate = self.separator == Separator::Char(',');
        if !self.text.contains(if commas_separate { '"' } else { ',' }) {
            return Ok(Decimal::Point);
        }
        let mut doubtful = None;
        for line in self.rows() {
            line.check_length()?;
            for cell in self.separator.split(line.text) {
                match (Decimal::Point.parse(cell), Decimal::Comma.parse(cell)) {
                    (Some(_), None) if cell.contains(',') => return Ok(Decimal::Point),
                    (None, Some(_)) if cell.contains(',') => return Ok(Decimal::Comma),
                    (Some(_), Some(_)) if cell.contains(',') => {
                        doubtful.get_or_insert((line.number, cell));
                    }
                    _ => {}
                }
            }
        }
        match doubtful {
            None => Ok(Decimal::Point),
            // Spreadsheets separate with semicolons where the comma is the decimal mark.
            Some(_) if self.separator == Separator::Char(';') => Ok(Decimal::Comma),
            Some((line, cell)) => Err(Fault::Ambiguous {
                question: format!("the comma in {cell:?} may mark decimals or thousands"),
                options: "\":decimal=comma\" or \":decimal=point\"",
            }
            .at(line)),
        }
    }
}

impl Row<'_> {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).copied().unwrap_or("")
    }

    /// Whether the cell says that nothing was measured.
    pub fn is_missing(&self, column: usize) -> bool {
        matches!(self.cell(column), "" | "-" | "--" | "–" | "NA" | "N/A" | "n/a" | "#N/A")
    }

    pub fn number(&self, column: usize) -> Option<f64> {
        self.decimal.parse(self.cell(column))
    }

    /// The number and the unit of a cell such as `10 Mbps`.
    pub fn number_with_unit(&self, column: usize) -> Option<(f64, &str)> {
        let (number, unit) = number::split_unit(self.cell(column))?;
        Some((self.decimal.parse(number)?, unit))
    }

    /// A number that is not negative; `wanted` names it in the error.
    pub fn amount(&self, column: usize, wanted: &'static str) -> Result<f64, Fault> {
        match self.number(column) {
            Some(value) if value < 0.0 => Err(Fault::Negative(excerpt(self.cell(column)))),
            Some(value) => Ok(value),
            None => Err(Fault::not_a(wanted, self.cell(column))),
        }
    }
}

impl Line<'_> {
    fn check_length(&self) -> Result<(), ParseError> {
        if self.text.len() > MAX_LINE_BYTES {
            return Err(Fault::OverLimit("the length of the line", "10 MB").at(self.number));
        }
        Ok(())
    }
}

/// The lines that hold something, without their comments.
fn content_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let lines = (1..).zip(text.split('\n'));
    lines.filter_map(|(number, text)| Some(Line { number, text: cells::content(text)? }))
}

/// Whether `cells` are a row like the `typical` one, and not a title or a header.
fn is_data(cells: &[&str], typical: &[&str]) -> bool {
    let is_word = |cell: &&str| cell.contains(char::is_alphabetic) && !number::is_value(cell);
    match cells.first() {
        Some(first) if number::is_value(first) => {
            cells.len() == typical.len()
                || typical.iter().any(is_word)
                || !cells.iter().any(is_word)
        }
        _ if typical.first().is_some_and(|first| number::is_value(first)) => false,
        _ => cells.len() * 2 > typical.len() && cells.iter().any(|cell| number::is_value(cell)),
    }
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
        .find(|titles| titles.len() == width && !titles.iter().any(|title| number::is_value(title)))
}
