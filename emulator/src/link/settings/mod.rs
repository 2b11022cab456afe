//! A link as users write it, in scenarios and on the command line alike.

mod builder;
mod keys;
mod values;
mod warnings;

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::path::Path;

pub use keys::Key;
use traces::Trace;
use traces::spec::choose;

use self::builder::Builder;
use super::{Direction, PathConfig};

/// The text of a link's settings. A key such as `queue` sets both directions, and `down_queue` or
/// `up_queue` overrides it for one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LinkSettings {
    given: BTreeMap<&'static str, String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {reason}")]
pub struct SettingError {
    /// The key at fault.
    pub key: String,
    pub reason: String,
}

/// One key and its text.
#[derive(Clone, Copy)]
struct Setting<'a> {
    key: &'static str,
    text: &'a str,
}

impl LinkSettings {
    pub const KEYS: &[Key] = keys::ALL;

    /// Replaces any earlier value. The value is checked by [`build`](Self::build).
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingError> {
        let names: Vec<_> = Self::KEYS.iter().map(|key| (key.name, key.name)).collect();
        let name = choose("link setting", key, &names)
            .map_err(|unknown| SettingError { key: key.to_owned(), reason: unknown.to_string() })?;
        self.given.insert(name, value.trim().to_owned());
        Ok(())
    }

    /// The link, and warnings about settings that are valid but probably not what was meant.
    /// `open_trace` is given the text of `down` and `up` unless that is a rate or `unlimited`,
    /// and what follows `trace:` in a delay or a loss.
    pub fn build<E: Display>(
        &self,
        mut open_trace: impl FnMut(&str) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        let open_trace =
            &mut |source: &str| Ok(open_trace(source).map_err(|error| error.to_string())?);
        let mut builder = Builder { settings: self, open_trace, warnings: Vec::new() };
        let path = builder.path()?;
        let mut seen = HashSet::new();
        let warnings = builder.warnings.into_iter().chain(warnings::about(self, &path));
        Ok((path, warnings.filter(|warning| seen.insert(warning.clone())).collect()))
    }

    fn find(&self, direction: Direction, name: &str) -> Option<Setting<'_>> {
        self.exactly(&format!("{}_{name}", direction.name())).or_else(|| self.exactly(name))
    }

    fn exactly(&self, key: &str) -> Option<Setting<'_>> {
        self.given.get_key_value(key).map(|(key, text)| Setting { key, text })
    }
}

impl Setting<'_> {
    fn read<T, E: Display>(
        self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, SettingError> {
        parse(self.text)
            .map_err(|reason| SettingError { key: self.key.to_owned(), reason: reason.to_string() })
    }
}

impl PathConfig {
    /// A link from keys and values, such as `[("down", "10Mbit"), ("delay", "20ms")]`.
    /// Warnings are left out.
    pub fn from_settings(pairs: &[(&str, &str)]) -> Result<PathConfig, SettingError> {
        let mut settings = LinkSettings::default();
        for (key, value) in pairs {
            settings.set(key, value)?;
        }
        let open = |source: &str| traces::open(source, Path::new("")).map(|opened| opened.trace);
        settings.build(open).map(|(path, _)| path)
    }
}
