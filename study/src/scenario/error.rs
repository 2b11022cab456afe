//! A mistake in a scenario, shown where it was made.

use std::fmt::{self, Display};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::Source;
use crate::failure::Failure;

/// How much of a long line is quoted.
const QUOTED_CHARS: usize = 160;

/// Where a setting was written.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Origin {
    File(Arc<Source>, Range<usize>),
    /// The text of a command-line option.
    Option(Arc<str>),
}

#[derive(Debug, Clone, thiserror::Error)]
pub struct ScenarioError {
    origin: Option<Origin>,
    message: String,
}

impl Origin {
    pub fn error(&self, message: impl Display) -> ScenarioError {
        ScenarioError { origin: Some(self.clone()), message: message.to_string() }
    }

    fn is(&self, other: &Origin) -> bool {
        match (self, other) {
            (Origin::File(_, span), Origin::File(_, other)) => span == other,
            (Origin::Option(text), Origin::Option(other)) => text == other,
            _ => false,
        }
    }

    /// Where a relative path written here starts.
    pub fn folder(&self) -> &Path {
        match self {
            Origin::File(source, _) => &source.folder,
            Origin::Option(_) => Path::new(""),
        }
    }
}

impl ScenarioError {
    /// A mistake that belongs to no one line.
    pub fn general(message: impl Display) -> ScenarioError {
        ScenarioError { origin: None, message: message.to_string() }
    }

    pub(super) fn is_at(&self, origin: &Origin) -> bool {
        self.origin.as_ref().is_some_and(|own| own.is(origin))
    }

    pub(crate) fn with_advice(self, advice: impl Display) -> ScenarioError {
        ScenarioError { message: format!("{}; {advice}", self.message), ..self }
    }
}

impl From<ScenarioError> for Failure {
    fn from(error: ScenarioError) -> Failure {
        Failure::bad_input(error)
    }
}

impl Display for ScenarioError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = &self.message;
        let (source, span) = match &self.origin {
            None => return f.write_str(message),
            Some(Origin::Option(option)) => return write!(f, "{option}: {message}"),
            Some(Origin::File(source, span)) => (source, span),
        };
        let text = &source.text;
        let start = text.floor_char_boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let number = text[..start].matches('\n').count() + 1;
        let column = text[line_start..start].chars().count();
        let skipped = column.saturating_sub(QUOTED_CHARS / 2);
        let line = text[line_start..].lines().next().unwrap_or_default().replace('\t', " ");
        let quoted: String = line.chars().skip(skipped).take(QUOTED_CHARS).collect();
        let room = quoted.chars().count().saturating_sub(column - skipped);
        let width = text[start..text.floor_char_boundary(span.end.max(start))].chars().count();
        writeln!(f, "{}:{number}: {message}", source.label)?;
        writeln!(f, "{number:>5} | {quoted}")?;
        write!(f, "      | {}{}", " ".repeat(column - skipped), "^".repeat(width.min(room).max(1)))
    }
}
