//! What can be wrong inside a trace file.

use std::fmt;

use crate::TraceError;
use crate::spec::UnknownName;

/// A fault and, where it has one, its line.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct ParseError {
    lines: Option<(usize, usize)>,
    fault: Box<Fault>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Fault {
    #[error("the trace is empty: it has no line of numbers, such as \"0 4.5\" (seconds, Mbit/s)")]
    Empty,
    #[error("one row makes no interval; add a row with a later time, or write a rate as \"5Mbit\"")]
    OneRow,
    #[error("{cell:?} is not {wanted}; correct or remove the line")]
    NotA { cell: String, wanted: &'static str },
    #[error("{0:?} is negative; correct or remove the line")]
    Negative(String),
    #[error("time runs backwards, from {from} to {to}; sort the trace by time{advice}")]
    Backwards { from: String, to: String, advice: &'static str },
    #[error("the line has {found} values where the others have {expected}; correct or remove it")]
    Width { found: usize, expected: usize },
    #[error("{0} is over the limit of {1}; check the value and its unit")]
    OverLimit(&'static str, &'static str),
    #[error("{question}; settle it by adding {options} to the file's name")]
    Ambiguous { question: String, options: &'static str },
    #[error("the option {option} does not apply to a file of the format {format}; remove it")]
    Inapplicable { option: &'static str, format: &'static str },
    #[error("{0}")]
    Layout(String),
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error(transparent)]
    Trace(#[from] TraceError),
}

impl Fault {
    pub fn at(self, line: usize) -> ParseError {
        self.between(line, line)
    }

    pub fn between(self, first: usize, last: usize) -> ParseError {
        ParseError { lines: Some((first, last)), fault: Box::new(self) }
    }

    pub fn not_a(wanted: &'static str, cell: &str) -> Fault {
        Fault::NotA { cell: excerpt(cell), wanted }
    }
}

/// As much of `text` as a message should quote.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

impl From<Fault> for ParseError {
    fn from(fault: Fault) -> ParseError {
        ParseError { lines: None, fault: Box::new(fault) }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.lines {
            Some((first, last)) if first < last => write!(f, "line {first} to line {last}: ")?,
            Some((line, _)) => write!(f, "line {line}: ")?,
            None => {}
        }
        self.fault.fmt(f)
    }
}
