//! What the JSON formats share.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{ErrorKind, ParseError};

/// A number that is not negative. Checked while parsing, so that the error has a line.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub(super) struct Amount(pub f64);

impl TryFrom<f64> for Amount {
    type Error = ErrorKind;

    fn try_from(value: f64) -> Result<Amount, ErrorKind> {
        if value < 0.0 { Err(ErrorKind::Negative(value.to_string())) } else { Ok(Amount(value)) }
    }
}

pub(super) fn is_json(text: &str) -> bool {
    let text = &text[preamble(text)..];
    // A title such as "[Drive test]" is not an array.
    let is_title = |rest: &str| rest.trim_start().starts_with(char::is_alphabetic);
    text.starts_with('{') || text.strip_prefix('[').is_some_and(|rest| !is_title(rest))
}

/// The JSON itself, after any blank lines and comments.
pub(super) fn body(text: &str) -> &str {
    &text[preamble(text)..]
}

pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, ParseError> {
    serde_json::from_str(body(text)).map_err(|error| {
        let message = error.to_string();
        let reason = message.rsplit_once(" at line ").map_or(&*message, |(reason, _)| reason);
        let reason: String = reason.replace("f64", "a number").chars().take(200).collect();
        let kind = if error.is_data() { "" } else { "the JSON is damaged: " };
        let skipped = text[..preamble(text)].matches('\n').count();
        ErrorKind::Layout(format!("{kind}{reason} (column {})", error.column()))
            .at(skipped + error.line())
    })
}

/// Places an error of the whole trace.
pub(super) fn throughout(text: &str, error: ErrorKind) -> ParseError {
    error.between(1, text.lines().count())
}

/// Places an error of the `index`th object that has `key`.
pub(super) fn at_nth(text: &str, key: &str, index: usize, error: ErrorKind) -> ParseError {
    match text.match_indices(&format!("\"{key}\"")).nth(index) {
        Some((offset, _)) => error.at(text[..offset].matches('\n').count() + 1),
        None => error.into(),
    }
}

fn preamble(text: &str) -> usize {
    let mut rest = text.trim_start();
    while rest.starts_with('#') || rest.starts_with("//") {
        rest = rest.split_once('\n').map_or("", |(_, rest)| rest).trim_start();
    }
    text.len() - rest.len()
}
