//! Rows and columns of text as people save them: any separator, decimal commas, quotes, comments,
//! blank lines, and titles above the data. Rows are read as they are needed, never all kept.

mod cells;
mod head;
mod number;

use cells::Separator;
use head::Head;
pub(super) use number::Decimal;

use super::error::excerpt;
use super::{Fault, ParseError, Remarks};

const MAX_LINE_BYTES: usize = 10_000_000;

pub(super) struct Table<'a> {
    text: &'a str,
    head: Head<'a>,
    decimal: Decimal,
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
        let mut table = Table { text, head, decimal: Decimal::Point };
        table.decimal = decimal.map_or_else(|| table.find_decimal(), Ok)?;
        Ok(table)
    }

    pub fn width(&self) -> usize {
        self.head.width
    }

    pub fn titles(&self) -> &[&'a str] {
        &self.head.titles
    }

    /// A column's title, with what a row of units under the header says of it.
    pub fn heading(&self, column: usize) -> String {
        let parts = [self.head.titles.get(column), self.head.units.get(column)];
        parts.into_iter().flatten().copied().collect::<Vec<_>>().join(" ")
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

    /// Says what was passed over above the data.
    pub fn remark(&self, remarks: &mut Remarks) {
        if self.head.skipped > 0 {
            remarks
                .notes
                .push(format!("lines of text skipped above the data: {}", self.head.skipped));
        }
        if self.head.titles.iter().any(|title| number::is_value(title)) {
            remarks.warnings.push(format!(
                "{:?} is taken for a header; if it is a row, correct it",
                excerpt(&self.head.titles.join(" "))
            ));
        }
    }

    /// Visits every row and returns the first and the last one's line.
    pub fn for_each_row(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), Fault>,
    ) -> Result<(usize, usize), ParseError> {
        self.for_each_ragged_row(|row| {
            let (found, expected) = (row.len(), self.head.width);
            // Only a separator can mark the place of an empty cell.
            if found > expected || (found < expected && self.head.separator == Separator::Spaces) {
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
        let mut last = self.head.first_row.number;
        for line in self.rows() {
            line.check_length()?;
            self.head.separator.split_into(line.text, &mut cells);
            // Files joined end to end repeat their header.
            if cells != self.head.titles {
                let row = Row { line: line.number, cells: &cells, decimal: self.decimal };
                visit(&row).map_err(|fault| fault.at(line.number))?;
                last = line.number;
            }
        }
        Ok((self.head.first_row.number, last))
    }

    fn rows(&self) -> impl Iterator<Item = Line<'a>> {
        content_lines(self.text).skip_while(|line| line.number < self.head.first_row.number)
    }

    /// The first number that can be read in only one way decides.
    fn find_decimal(&self) -> Result<Decimal, ParseError> {
        let commas_separate = self.head.separator == Separator::Char(',');
        if !self.text.contains(if commas_separate { '"' } else { ',' }) {
            return Ok(Decimal::Point);
        }
        let mut doubtful = None;
        for line in self.rows() {
            line.check_length()?;
            for cell in self.head.separator.split(line.text) {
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
            Some(_) if self.head.separator == Separator::Char(';') => Ok(Decimal::Comma),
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
