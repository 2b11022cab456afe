//! One key of a scenario and its value, not yet interpreted.

use std::fmt::{self, Display};
use std::num::NonZeroUsize;
use std::time::Duration;

use base::spec::UnknownName;
use base::units::parse_duration;
use serde_json::Value;

use super::{Origin, ScenarioError};
use crate::results::value_text;

const TOP_KEYS: [&str; 10] = [
    "seed",
    "engine",
    "duration",
    "warmup",
    "series_interval",
    "series",
    "repeats",
    "reruns",
    "jobs",
    "baseline",
];
/// As a flow's name, it stands for every flow that has the key.
pub const EVERY_FLOW: &str = "*";
pub const TABLES: [&str; 6] = ["link", "links", "flow", "matrix", "expect", "labels"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Key {
    Top(String),
    /// Without a name, it is a key of `[link]`.
    Link {
        name: Option<String>,
        key: String,
    },
    Flow {
        name: String,
        key: String,
    },
}

#[derive(Debug, Clone)]
pub struct Setting {
    pub key: Key,
    pub value: Value,
    pub origin: Origin,
}

impl Key {
    /// Reads a dotted key. The name of a flow or a link may itself hold dots.
    pub fn parse(dotted: &str, origin: &Origin) -> Result<Key, ScenarioError> {
        let (head, rest) = dotted.split_once('.').unwrap_or((dotted, ""));
        match (head, rest) {
            (_, "") if TOP_KEYS.contains(&head) => Ok(Key::Top(head.to_owned())),
            ("expect", _) => Err(origin.error(
                "[expect] is a table of its own, for every cell, with lines such as \"movie.stall_s\" = \"< 1\"",
            )),
            ("labels", _) => Err(origin.error(
                "[labels] is a table of its own, with lines such as \"robust-mpc\" = \"RobustMPC\"",
            )),
            ("link", "") => {
                Err(origin.error("`link` is a table; name a key in it, as in link.down"))
            }
            ("link", key) => Ok(Key::Link { name: None, key: key.to_owned() }),
            ("links", _) => match rest.rsplit_once('.') {
                Some((name, key)) if !name.is_empty() => {
                    Ok(Key::Link { name: Some(name.to_owned()), key: key.to_owned() })
                }
                _ => Err(origin.error(
                    "a link in `links` needs a name, as in [links.core] or links.core.down; a lone link is [link]",
                )),
            },
            ("flow", _) => match rest.rsplit_once('.') {
                Some((name, key)) if !name.is_empty() => {
                    Ok(Key::Flow { name: name.to_owned(), key: key.to_owned() })
                }
                _ => Err(origin.error("a flow needs a name, as in [flow.movie] or flow.movie.abr")),
            },
            _ => Err(origin.error(UnknownName::new("key", head, TOP_KEYS.iter().chain(&TABLES)))),
        }
    }

    /// The last part of the key.
    pub fn leaf(&self) -> &str {
        match self {
            Key::Top(key) | Key::Link { key, .. } | Key::Flow { key, .. } => key,
        }
    }

    pub fn flow(&self) -> Option<&str> {
        match self {
            Key::Flow { name, .. } => Some(name),
            _ => None,
        }
    }

    pub fn is_top(&self, name: &str) -> bool {
        matches!(self, Key::Top(key) if key == name)
    }

    pub fn names_a_trace(&self) -> bool {
        matches!(self, Key::Link { key, .. } if key == "down" || key == "up")
    }

    /// Whether one value of it is itself a list.
    pub fn takes_a_list(&self) -> bool {
        ["ladder_kbps", "seek", "between", "via"].contains(&self.leaf())
    }

    pub fn names_a_video(&self) -> bool {
        matches!(self, Key::Flow { key, .. } if key == "video")
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Key::Top(key) => f.write_str(key),
            Key::Link { name: None, key } => write!(f, "link.{key}"),
            Key::Link { name: Some(name), key } => write!(f, "links.{name}.{key}"),
            Key::Flow { name, key } => write!(f, "flow.{name}.{key}"),
        }
    }
}

impl Setting {
    pub fn text(&self) -> String {
        value_text(&self.value)
    }

    /// The value read by `parse`, or an error at the setting's line.
    pub fn read<T, E: Display>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ScenarioError> {
        parse(self.text().trim()).map_err(|reason| self.error(reason))
    }

    pub fn count(&self) -> Result<u64, ScenarioError> {
        self.read(|text| {
            text.parse().map_err(|_| format!("{text:?} is not a whole number, 0 or more"))
        })
    }

    pub fn positive_count(&self) -> Result<NonZeroUsize, ScenarioError> {
        self.read(|text| text.parse().map_err(|_| "give a whole number from 1, such as 3"))
    }

    pub fn flag(&self) -> Result<bool, ScenarioError> {
        self.read(|text| {
            text.to_lowercase().parse().map_err(|_| format!("{text:?} is neither true nor false"))
        })
    }

    /// A list of names, or one alone.
    pub fn names(&self) -> Vec<String> {
        match &self.value {
            Value::Array(items) => items.iter().map(value_text).collect(),
            one => vec![value_text(one)],
        }
    }

    /// The two hosts of a `between`.
    pub fn hosts(&self) -> Result<[String; 2], ScenarioError> {
        let hosts = <[String; 2]>::try_from(self.names()).ok().filter(|[a, b]| a != b);
        hosts.ok_or_else(|| self.error("name two different hosts, as in [\"origin\", \"phone\"]"))
    }

    pub fn with_value(&self, value: Value) -> Setting {
        Setting { key: self.key.clone(), value, origin: self.origin.clone() }
    }

    pub fn error(&self, reason: impl Display) -> ScenarioError {
        self.origin.error(format_args!("{}: {reason}", self.key))
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be longer than zero, as in \"60s\"".to_owned()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}
