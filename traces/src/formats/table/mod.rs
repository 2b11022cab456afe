//! Rows and columns of text as people save them: any separator, decimal commas, quotes, comments,
//! blank lines, titles above the data and totals below it. Rows are read as they are needed, never all kept.

mod cells;
mod head;
mod number;

use std::cell::Cell;

use cells::Separator;
use head::Head;
pub(super) use number::{Decimal, split_unit};

use super::error::excerpt;
use super::title::Title;
use super::{Diagnostics, ErrorKind, ParseError};

const MAX_LINE_BYTES: usize = 10_000_000;
/// The most lines of totals and remarks under the data.
const MAX_FOOTER_LINES: usize = 20;
/// How the lines start that sum up a table.
const TOTALS: &[&str] = &[
    "total",
    "totals",
    "totale",
    "sum",
    "summe",
    "somme",
    "summary",
    "grand",
    "overall",
    "gesamt",
    "average",
    "avg",
    "mean",
    "median",
    "mittelwert",
    "moyenne",
    "min",
    "minimum",
    "max",
    "maximum",
    "std",
    "stdev",
    "count",
];

pub(super) struct Table<'a> {
    text: &'a str,
    head: Head<'a>,
    /// Each title, with what a row of units under the header says of it.
    headings: Vec<String>,
    decimal: Decimal,
    /// Whether an option or a number has shown that the decimal mark can be no other.
    is_decimal_settled: bool,
    /// The first line under the data, once the rows have been visited.
    footer: Cell<Option<usize>>,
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
        let head = Head::of(text)?;
        let heading = |column: usize| {
            let parts = [head.titles.get(column), head.units.get(column)];
            parts.into_iter().flatten().copied().collect::<Vec<_>>().join(" ")
        };
        let headings = (0..head.titles.len().max(head.units.len())).map(heading).collect();
        let footer = Cell::new(None);
        let mut table = Table {
            text,
            head,
            headings,
            decimal: Decimal::Point,
            is_decimal_settled: true,
            footer,
        };
        (table.decimal, table.is_decimal_settled) = match decimal {
            Some(decimal) => (decimal, true),
            None => table.find_decimal()?,
        };
        Ok(table)
    }

    pub fn width(&self) -> usize {
        self.head.width
    }

    pub fn titles(&self) -> &[&'a str] {
        &self.head.titles
    }

    pub fn headings(&self) -> &[String] {
        &self.headings
    }

    pub fn heading(&self, column: usize) -> &str {
        self.headings.get(column).map_or("", String::as_str)
    }

    /// Whether a title names a rate, a delay or a loss, which rules out the formats without titles.
    pub fn has_titled_columns(&self) -> bool {
        let titles = self.head.titles.iter().map(|title| Title::new(title));
        titles
            .take(2_000)
            .any(|title| title.is_rate() || title.is_speed() || title.is_delay() || title.is_loss())
    }

    /// For each column, the first cell near the top that holds something.
    pub fn examples(&self) -> &[&'a str] {
        &self.head.examples
    }

    /// A column's cells with their lines, for a look ahead. Nothing is checked.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = (usize, &'a str)> {
        let mut cells = Vec::new();
        self.rows().take_while(|line| line.check_length().is_ok()).map(move |line| {
            self.head.separator.split_into(line.text, &mut cells);
            (line.number, cells.get(column).copied().unwrap_or(""))
        })
    }

    pub fn number(&self, cell: &str) -> Option<f64> {
        self.decimal.parse(cell)
    }

    /// The mark that is taken to come before decimals, if it may yet be one between thousands.
    pub fn assumed_decimal_mark(&self) -> Option<char> {
        (!self.is_decimal_settled).then_some(if self.decimal == Decimal::Point { '.' } else { ',' })
    }

    pub fn has_semicolons(&self) -> bool {
        self.head.separator == Separator::Char(';')
    }

    /// The titles and comments above the data.
    pub fn preamble(&self) -> impl Iterator<Item = &'a str> {
        self.text.split('\n').take(self.head.first_row.number - 1)
    }

    /// The first row, with NaN for what is not a number.
    pub fn first_numbers(&self) -> Vec<f64> {
        let cells = self.head.separator.split(self.head.first_row.text);
        cells.iter().map(|cell| self.decimal.parse(cell).unwrap_or(f64::NAN)).collect()
    }

    /// Says what was passed over around the data.
    pub fn report(&self, diagnostics: &mut Diagnostics) {
        if self.head.skipped > 0 {
            diagnostics
                .notes
                .push(format!("lines of text skipped above the data: {}", self.head.skipped));
        }
        if let Some(number) = self.footer.get() {
            let text = self.text.split('\n').nth(number - 1).unwrap_or("");
            let told = format!("line {number} and below are not read as rows: {:?}", excerpt(text));
            if is_total(text) { &mut diagnostics.notes } else { &mut diagnostics.warnings }
                .push(told);
        }
        if self.head.titles.iter().any(|title| number::is_value(title)) {
            diagnostics.warnings.push(format!(
                "{:?} is taken for a header; if it is a row, correct it",
                excerpt(&self.head.titles.join(" "))
            ));
        }
    }

    /// Visits every row and returns the first and the last one's line.
    pub fn for_each_row(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), ErrorKind>,
    ) -> Result<(usize, usize), ParseError> {
        self.for_each_ragged_row(|row| {
            let (found, expected) = (row.len(), self.head.width);
            // Only a separator can mark the place of an empty cell.
            if found > expected || (found < expected && self.head.separator == Separator::Spaces) {
                return Err(match self.decimal.parse(row.cell(0)) {
                    Some(_) => ErrorKind::Width { found, expected },
                    None => ErrorKind::not_a("a row of numbers", &row.cells.join(" ")),
                });
            }
            visit(row)
        })
    }

    /// As [`Table::for_each_row`], where rows may differ in length.
    pub fn for_each_ragged_row(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), ErrorKind>,
    ) -> Result<(usize, usize), ParseError> {
        let mut cells = Vec::new();
        let mut last = self.head.first_row.number;
        let mut read = |line: Line, cells: &[&str]| {
            let row = Row { line: line.number, cells, decimal: self.decimal };
            last = line.number;
            visit(&row).map_err(|error| error.at(line.number))
        };
        // Lines that are a footer unless another row follows.
        let mut held: Vec<Line> = Vec::new();
        for line in self.rows() {
            line.check_length()?;
            self.head.separator.split_into(line.text, &mut cells);
            // Files joined end to end repeat their header.
            if cells == self.head.titles || cells == self.head.units {
                continue;
            }
            if held.len() < MAX_FOOTER_LINES && self.may_be_footer(line, &cells) {
                held.push(line);
                continue;
            }
            held.drain(..)
                .try_for_each(|line| read(line, &self.head.separator.split(line.text)))?;
            read(line, &cells)?;
        }
        self.footer.set(held.first().map(|line| line.number));
        Ok((self.head.first_row.number, last))
    }

    /// Whether a line is a total, a rule, or under a header a remark.
    fn may_be_footer(&self, line: Line, cells: &[&str]) -> bool {
        let starts_as_row = line.text.starts_with(|c: char| c.is_ascii_digit());
        let has_label = || {
            let is_word = |cell: &&str| {
                cell.len() > 2 && cell.chars().all(|c| c.is_alphabetic() || " :".contains(c))
            };
            cells.first().is_some_and(|cell| is_word(cell) && !number::is_missing(cell))
                && self.head.examples.first().is_some_and(|cell| number::is_value(cell))
        };
        let is_remark = || {
            self.head.titles.len() > 1
                && (has_label() || !cells.iter().any(|cell| number::is_value(cell)))
                && !cells.iter().all(|cell| number::is_missing(cell))
        };
        let is_rule = || line.text.len() > 2 && line.text.chars().all(|c| "-=_ ".contains(c));
        !starts_as_row
            && !is_total(self.head.first_row.text)
            && (is_total(line.text) || is_rule() || is_remark())
    }

    fn rows(&self) -> impl Iterator<Item = Line<'a>> {
        content_lines(self.text).skip_while(|line| line.number < self.head.first_row.number)
    }

    /// The first number that can be read in only one way decides. Also says whether one did.
    fn find_decimal(&self) -> Result<(Decimal, bool), ParseError> {
        let commas_separate = self.head.separator == Separator::Char(',');
        let has_commas = self.text.contains(if commas_separate { '"' } else { ',' });
        let (mut doubtful, mut has_decimal_point) = (None, false);
        for line in self.rows().take(if has_commas { usize::MAX } else { 1_000 }) {
            line.check_length()?;
            for cell in self.head.separator.split(line.text) {
                let cell = split_unit(cell).map_or(cell, |(number, _)| number);
                if !cell.contains([',', '.']) {
                    continue;
                }
                match (Decimal::Point.parse(cell), Decimal::Comma.parse(cell), cell.contains(',')) {
                    (Some(_), None, true) => return Ok((Decimal::Point, true)),
                    (None, Some(_), true) => return Ok((Decimal::Comma, true)),
                    (Some(_), Some(_), true) => {
                        doubtful.get_or_insert((line.number, cell));
                    }
                    (Some(_), None, false) => has_decimal_point = true,
                    // An IPv4 address has three points, and is no number.
                    (None, Some(_), false)
                        if cell.matches('.').count() == 2 && !has_decimal_point =>
                    {
                        return Ok((Decimal::Comma, true));
                    }
                    _ => {}
                }
            }
        }
        match doubtful {
            None => Ok((Decimal::Point, has_decimal_point && !self.has_semicolons())),
            Some(_) if commas_separate && has_decimal_point => Ok((Decimal::Point, true)),
            // Spreadsheets separate with semicolons where the comma is the decimal mark.
            Some(_) if self.has_semicolons() => Ok((Decimal::Comma, false)),
            Some((line, cell)) => Err(ErrorKind::Ambiguous {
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

    pub fn is_missing(&self, column: usize) -> bool {
        number::is_missing(self.cell(column))
    }

    pub fn number(&self, column: usize) -> Option<f64> {
        self.decimal.parse(self.cell(column))
    }

    /// A number, with the unit that follows it in its cell or that the column `units` gives it.
    pub fn measure(&self, column: usize, units: Option<usize>) -> Option<(f64, Option<&str>)> {
        if let Some(value) = self.number(column) {
            return Some((value, units.map(|units| self.cell(units)).filter(|_| value != 0.0)));
        }
        let (number, unit) = split_unit(self.cell(column))?;
        Some((self.decimal.parse(number)?, Some(unit)))
    }

    /// A number that is not negative; `wanted` names it in the error.
    pub fn amount(&self, column: usize, wanted: &'static str) -> Result<f64, ErrorKind> {
        match self.number(column) {
            Some(value) if value < 0.0 => Err(ErrorKind::Negative(excerpt(self.cell(column)))),
            Some(value) => Ok(value),
            None => Err(ErrorKind::not_a(wanted, self.cell(column))),
        }
    }
}

impl Line<'_> {
    fn check_length(&self) -> Result<(), ParseError> {
        if self.text.len() > MAX_LINE_BYTES {
            return Err(ErrorKind::OverLimit("the length of the line", "10 MB").at(self.number));
        }
        Ok(())
    }
}

/// The records that hold something, without their comments.
fn content_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let has_quotes = text.contains('"');
    let (mut rest, mut next) = (Some(text), 1);
    let records = std::iter::from_fn(move || {
        let text = rest?;
        let length = if has_quotes {
            cells::record_length(text)
        } else {
            text.find('\n').unwrap_or(text.len())
        };
        let (number, record) = (next, &text[..length]);
        next += 1 + if has_quotes { record.matches('\n').count() } else { 0 };
        rest = text.get(length + 1..);
        Some((number, record))
    });
    records.filter_map(|(number, text)| Some(Line { number, text: cells::content(text)? }))
}

fn is_total(line: &str) -> bool {
    let mut words = line.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.next().is_some_and(|word| TOTALS.iter().any(|total| total.eq_ignore_ascii_case(word)))
}
