//! From a text to its records, and from a record to its cells.

use super::number::Decimal;
use crate::formats::units::is_unit;

const MAX_QUOTED_LINES: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Separator {
    Char(char),
    /// Any run of spaces and tabs.
    Spaces,
}

impl Separator {
    /// The separator of these rows of data.
    pub fn of(rows: &[&str]) -> Separator {
        let most = |test: &dyn Fn(&str) -> bool| {
            rows.iter().filter(|row| test(row)).count() * 2 > rows.len()
        };
        let outside_quotes =
            |row: &str, mark: char| row.split('"').step_by(2).any(|part| part.contains(mark));
        let spaced_numbers = |row: &str| {
            let is_number = |word: &str| {
                !word.ends_with(',')
                    && Decimal::Comma.parse(word).or(Decimal::Point.parse(word)).is_some()
            };
            row.split_whitespace().nth(1).is_some() && row.split_whitespace().all(is_number)
        };
        // Tabs that only align columns come in runs, or mixed with spaces.
        let tabs_align =
            |row: &str| spaced_numbers(row) && (row.starts_with('\t') || row.contains("\t\t"));
        if let Some(mark) =
            [';', '|'].into_iter().find(|mark| most(&|row| outside_quotes(row, *mark)))
        {
            Separator::Char(mark)
        } else if rows.iter().all(|row| row.trim().contains('\t') && !tabs_align(row))
            && !most(&|row| row.contains(",\t"))
        {
            Separator::Char('\t')
        } else if most(&|row| outside_quotes(row, ',') && !spaced_numbers(row)) {
            Separator::Char(',')
        } else {
            Separator::Spaces
        }
    }

    /// Whether a line of so many `titles` can be the header of `row`.
    pub fn fits(self, titles: usize, row: &str) -> bool {
        let filled = self.split(row).len();
        match self {
            Separator::Char(mark) => {
                (filled..=filled.max(row.split(mark).count())).contains(&titles)
            }
            Separator::Spaces => titles == filled,
        }
    }

    pub fn split(self, line: &str) -> Vec<&str> {
        let mut cells = Vec::new();
        self.split_into(line, &mut cells);
        cells
    }

    /// Cells are trimmed and unquoted, and empty ones at the end are left out.
    pub fn split_into<'a>(self, line: &'a str, cells: &mut Vec<&'a str>) {
        cells.clear();
        match self {
            // Hand-edited files mix tabs and spaces.
            Separator::Char('\t') if !line.contains('\t') => split_at_spaces(line, false, cells),
            Separator::Char(mark) => split_at_mark(line, mark, cells),
            Separator::Spaces => split_at_spaces(line, false, cells),
        }
        while cells.last().is_some_and(|cell| cell.is_empty()) {
            cells.pop();
        }
    }
}

/// The length of the record that `text` starts with: a line, or several where a quoted cell runs on.
pub(super) fn record_length(text: &str) -> usize {
    const SEPARATORS: [char; 5] = [',', ';', '\t', '|', ' '];
    let line_end = |from: usize| text[from..].find('\n').map_or(text.len(), |at| from + at);
    let (mut from, mut end) = (0, line_end(0));
    while let Some(at) = text[from..end].find('"').map(|at| from + at) {
        let opens = (at == 0 || text[..at].ends_with(SEPARATORS)) && !starts_comment(text);
        let Some(length) = quoted_length(&text[at..]).filter(|_| opens) else { break };
        from = at + length;
        if from > end {
            // A stray quote must not swallow the rows down to the next one.
            let closes =
                text[from..].chars().next().is_none_or(|c| c == '\n' || SEPARATORS.contains(&c));
            if !closes || text[end..from].matches('\n').count() > MAX_QUOTED_LINES {
                break;
            }
            end = line_end(from);
        }
    }
    end
}

/// The line without its comment, unless nothing else is on it.
pub(super) fn content(line: &str) -> Option<&str> {
    if !line.is_empty() && line.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Some(line);
    }
    let start = line.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
    if starts_comment(start) || ["%", "//", "```"].iter().any(|mark| start.starts_with(mark)) {
        return None;
    }
    let comment = line
        .match_indices('#')
        .map(|(at, _)| at)
        .find(|at| line[..*at].ends_with([' ', '\t']) && starts_comment(&line[*at..]));
    let line = comment.filter(|at| !line[..*at].contains('"')).map_or(line, |at| &line[..at]);
    line.contains(|c: char| !c.is_whitespace() && !",;|\"".contains(c)).then_some(line)
}

/// A spreadsheet's errors start with the same sign, and are cells.
fn starts_comment(text: &str) -> bool {
    const ERRORS: [&str; 7] = ["N/A", "NV", "DIV/0!", "VALUE!", "REF!", "NUM!", "NAME?"];
    text.strip_prefix('#').is_some_and(|rest| !ERRORS.iter().any(|error| rest.starts_with(error)))
}

fn split_at_mark<'a>(mut rest: &'a str, mark: char, cells: &mut Vec<&'a str>) {
    loop {
        let quoted = quoted_length(rest.trim_start_matches(' '))
            .map_or(0, |length| length + rest.len() - rest.trim_start_matches(' ').len());
        let end = rest[quoted..].find(mark).map(|at| quoted + at);
        cells.push(unquoted(&rest[..end.unwrap_or(rest.len())]));
        match end {
            Some(end) => rest = &rest[end + mark.len_utf8()..],
            None => return,
        }
    }
}

/// A header between spaces, in which any word may be followed by its unit.
pub(super) fn split_titles(line: &str) -> Vec<&str> {
    let mut titles = Vec::new();
    split_at_spaces(line, true, &mut titles);
    titles
}

/// A unit stays with the word before it, as in `10 Mbps` and `Time (s)`.
fn split_at_spaces<'a>(line: &'a str, are_titles: bool, cells: &mut Vec<&'a str>) {
    let mut previous_start = 0;
    let mut rest = line.trim_start();
    while !rest.is_empty() {
        let start = line.len() - rest.len();
        let length = quoted_length(rest).or_else(|| rest.find(char::is_whitespace));
        let (word, after) = rest.split_at(length.unwrap_or(rest.len()));
        let is_suffix = |previous: &str| {
            word.starts_with(['(', '['])
                || ((are_titles || previous.ends_with(|c: char| c.is_ascii_digit()))
                    && is_unit(word))
                || (previous.contains(':') && ["AM", "PM"].contains(&word))
        };
        match cells.last_mut() {
            Some(previous) if is_suffix(previous) => {
                *previous = &line[previous_start..start + word.len()];
            }
            _ => {
                cells.push(unquoted(word));
                previous_start = start;
            }
        }
        rest = after.trim_start();
    }
}

/// The length of the quoted text that `text` starts with, in which `""` is a quote.
fn quoted_length(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix('"')?;
    loop {
        rest = rest.split_once('"')?.1;
        match rest.strip_prefix('"') {
            Some(after) => rest = after,
            None => return Some(text.len() - rest.len()),
        }
    }
}

fn unquoted(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).map_or(cell, str::trim)
}
