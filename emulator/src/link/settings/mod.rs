//! A link as users write it, in scenarios and on the command line alike.

mod builder;
mod change;
mod keys;
mod presets;
mod values;
mod warnings;

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

pub use keys::Key;
use traces::spec::choose;
use traces::{Purpose, Trace};

use self::builder::Builder;
use super::{Direction, Loss, PathConfig};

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

    pub(crate) fn from_pairs(pairs: &[(&str, &str)]) -> Result<LinkSettings, SettingError> {
        let mut settings = LinkSettings::default();
        pairs.iter().try_for_each(|(key, value)| settings.set(key, value))?;
        Ok(settings)
    }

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
    ///
    /// A limit in `bdp` counts [`PathConfig::port_rtt`].
    pub fn build<E: Display>(
        &self,
        mut open_trace: impl FnMut(&str) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        self.build_by_purpose(|source, _| open_trace(source))
    }

    /// As [`build`](Self::build), where `open_trace` is told what [`traces::open_for`] needs to read
    /// the right direction of a table, or a file of delays alone.
    pub fn build_by_purpose<E: Display>(
        &self,
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        self.build_with(None, open_trace)
    }

    /// As [`build_by_purpose`](Self::build_by_purpose), for flows whose round trip is `rtt` from end to end. A limit in
    /// `bdp` counts that.
    pub fn build_for_rtt<E: Display>(
        &self,
        rtt: Duration,
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        self.build_with(Some(rtt), open_trace)
    }

    /// The link with `infinite` queues, from which to work out the flows' round trip for
    /// [`build_for_rtt`](Self::build_for_rtt).
    pub fn build_without_queues<E: Display>(
        &self,
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<PathConfig, SettingError> {
        Builder::new(&self.with_preset()?, &mut with_reason(open_trace)).path()
    }

    fn build_with<E: Display>(
        &self,
        rtt: Option<Duration>,
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        let open_trace = &mut with_reason(open_trace);
        let settings = &self.with_preset()?;
        let mut builder = Builder::new(settings, open_trace);
        let mut path = builder.path()?;
        let rtt = rtt.unwrap_or_else(|| path.port_rtt());
        let rtt_beyond = rtt.saturating_sub(path.mean_rtt());
        for direction in Direction::BOTH {
            let link = path.link_mut(direction);
            let queue = builder.queue(direction, link, rtt)?.unwrap_or_default();
            link.queue.effects = std::mem::replace(&mut link.queue, queue).effects;
            link.queue.rtt_beyond = rtt_beyond;
        }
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

fn with_reason<E: Display>(
    mut open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
) -> impl FnMut(&str, Purpose) -> Result<Trace, values::Reason> {
    move |source, purpose| Ok(open_trace(source, purpose).map_err(|error| error.to_string())?)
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

impl std::str::FromStr for Loss {
    type Err = SettingError;

    /// Reads any value of the key `loss` but a recording.
    fn from_str(text: &str) -> Result<Loss, SettingError> {
        Setting { key: "loss", text: text.trim() }.read(values::loss)
    }
}

impl PathConfig {
    /// A link from keys and values, such as `[("down", "10Mbit"), ("delay", "20ms")]`.
    /// Warnings are left out.
    pub fn from_settings(pairs: &[(&str, &str)]) -> Result<PathConfig, SettingError> {
        let settings = LinkSettings::from_pairs(pairs)?;
        let open = |source: &str, purpose| {
            traces::open_for(purpose, source, Path::new(""), base::Seed::default())
                .map(|opened| opened.trace)
        };
        settings.build_by_purpose(open).map(|(path, _)| path)
    }
}
