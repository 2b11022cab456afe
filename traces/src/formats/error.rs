//! What can be wrong inside a trace file.

use std::fmt;

use crate::TraceError;
use crate::spec::UnknownName;

/// An error and, where it has one, its line.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct ParseError {
    lines: Option<(usize, usize)>,
    kind: Box<ErrorKind>,
    /// What the file seems to be.
    format: Option<&'static str>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum ErrorKind {
    #[error("the trace is empty: it has no line of numbers, such as \"0 4.5\" (seconds, Mbit/s)")]
    Empty,
    #[error("one row makes no interval; add a row with a later time, or write a rate as \"5Mbit\"")]
    OneRow,
    #[error("{cell:?} is not {wanted}; correct or remove the line")]
    NotA { cell: String, wanted: &'static str },
    #[error("{0:?} is negative; correct or remove the line")]
    Negative(String),
    #[error(
        "time runs backwards by {} s; if the clock was reset or recordings were joined, split the \
         file here, and if the rows are evenly spaced, add step= to ignore their times",
        (seconds * 1e6).round() / 1e6
    )]
    Backwards { seconds: f64 },
    #[error(
        "it records delay or loss but no rate, so it cannot be a link's capacity; give it as the \
         link's delay or loss instead, as in delay = \"trace:FILE\" or --delay trace:FILE{}",
        unclear.as_ref().map_or(String::new(), |which| format!(". If there is one, {which}; name it with \":time=COLUMN,rate=COLUMN\""))
    )]
    NoRates { unclear: Option<String> },
    #[error("this is no trace; it seems to be {0}")]
    Foreign(&'static str),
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

impl ErrorKind {
    pub fn at(self, line: usize) -> ParseError {
        self.between(line, line)
    }

    pub fn between(self, first: usize, last: usize) -> ParseError {
        ParseError { lines: Some((first, last)), kind: Box::new(self), format: None }
    }

    pub fn not_a(wanted: &'static str, cell: &str) -> ErrorKind {
        ErrorKind::NotA { cell: excerpt(cell), wanted }
    }
}

impl ParseError {
    pub(super) fn in_format(self, format: &'static str) -> ParseError {
        ParseError { format: Some(format), ..self }
    }

    pub fn lacks_rates(&self) -> bool {
        matches!(*self.kind, ErrorKind::NoRates { .. })
    }
}

/// As much of `text` as a message should quote.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

impl From<ErrorKind> for ParseError {
    fn from(kind: ErrorKind) -> ParseError {
        ParseError { lines: None, kind: Box::new(kind), format: None }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.lines {
            Some((first, last)) if first < last => write!(f, "line {first} to line {last}: ")?,
            Some((line, _)) => write!(f, "line {line}: ")?,
            None => {}
        }
        self.kind.fmt(f)?;
        self.format.map_or(Ok(()), |format| write!(f, " (the file seems to be {format})"))
    }
}
