//! What all kinds of answer share: typed fields, `wants`, and the rest as columns.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use base::spec::UnknownName;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::Channel;
use super::columns::{Page, Place};
use crate::run::CellError;

const SHOWN_CHARS: usize = 300;
/// The channel's own business, and allowed in every answer.
const REUSE: &str = "reuse";

pub struct Conversation {
    channel: Box<dyn Channel>,
    page: Page,
    /// What an answer's `wants` may hold.
    offered: &'static [&'static str],
    wanted: Vec<&'static str>,
}

/// The fields of an answer that have not been read yet.
pub struct Answer(Map<String, Value>);

impl Conversation {
    pub fn new(channel: Box<dyn Channel>, page: Page, offered: &'static [&'static str]) -> Self {
        Conversation { channel, page, offered, wanted: Vec::new() }
    }

    pub fn wants(&self, addition: &str) -> bool {
        self.wanted.contains(&addition)
    }

    /// Asks, and notes the fields that `read` leaves where it says. `example` is a good answer.
    pub fn ask<T>(
        &mut self,
        request: &Value,
        example: &str,
        read: impl FnOnce(&mut Answer) -> Result<(T, Place), String>,
    ) -> Result<T, CellError> {
        let understood = match self.channel.ask(request)? {
            Value::Object(fields) => self.understand(Answer(fields), read),
            other => Err(format!(
                "answered {}; answer each request with an object like {example}",
                shortened(&other.to_string())
            )),
        };
        understood.map_err(|problem| self.channel.blame(&problem))
    }

    fn understand<T>(
        &mut self,
        mut answer: Answer,
        read: impl FnOnce(&mut Answer) -> Result<(T, Place), String>,
    ) -> Result<T, String> {
        if let Some(names) = answer.optional::<Vec<String>>("wants", "a list of names")? {
            let known = self.offered.iter().copied().chain([REUSE]);
            let find = |name: &String| {
                known.clone().find(|it| it == name).ok_or_else(|| {
                    format!("wants an {}", UnknownName::new("addition", name, known.clone()))
                })
            };
            self.wanted = names.iter().map(find).collect::<Result<_, _>>()?;
        }
        let (decision, place) = read(&mut answer)?;
        self.page.note(place, answer.0)?;
        Ok(decision)
    }
}

impl Answer {
    /// Takes the field `name`, where null is as good as none. `expected` says what it must be.
    pub fn optional<T: DeserializeOwned>(
        &mut self,
        name: &str,
        expected: impl Display + Copy,
    ) -> Result<Option<T>, String> {
        let Some(value) = self.0.shift_remove(name) else { return Ok(None) };
        Option::<T>::deserialize(&value).map_err(|_| wrong(name, &value, expected))
    }

    /// As [`optional`](Self::optional), for a number that must pass `is_good`.
    pub fn number(
        &mut self,
        name: &str,
        expected: impl Display + Copy,
        is_good: impl Fn(f64) -> bool,
    ) -> Result<Option<f64>, String> {
        match self.optional(name, expected)? {
            Some(number) if !is_good(number) => Err(wrong(name, &number, expected)),
            number => Ok(number),
        }
    }

    /// The same for a number of milliseconds.
    pub fn millis(
        &mut self,
        name: &str,
        range: RangeInclusive<f64>,
    ) -> Result<Option<Duration>, String> {
        let expected = format_args!("from {} to {}", range.start(), range.end());
        let millis = self.number(name, expected, |millis| range.contains(&millis))?;
        Ok(millis.map(|millis| Duration::from_secs_f64(millis / 1e3)))
    }

    /// The complaint about an answer that lacks `name`.
    pub fn lacks(&self, name: &str, example: &str) -> String {
        let others = self.0.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
        let found = match others.as_str() {
            "" => "nothing, null or NaN".to_owned(),
            _ => format!("only {}", shortened(&others)),
        };
        format!("answered no {name}, but {found}; an answer is like {example}")
    }
}

fn wrong(name: &str, value: &impl ToString, expected: impl Display + Copy) -> String {
    format!("chose {name} {}; it must be {expected}", shortened(&value.to_string()))
}

pub fn shortened(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
