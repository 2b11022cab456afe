//! A link as users write it, in scenarios and on the command line alike.

mod keys;
mod values;
mod warnings;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

pub use keys::Key;
use traces::spec::choose;
use traces::units::parse_fraction;
use traces::{Schedule, Trace};

use super::{Direction, LinkConfig, Loss, PathConfig, QueueConfig};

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
        self.given.insert(name, value.to_owned());
        Ok(())
    }

    /// The link, and warnings about settings that are valid but probably not what was meant.
    /// `open_trace` is given the text of `down` and `up` unless that is a rate or `unlimited`.
    pub fn build<E: Display>(
        &self,
        mut open_trace: impl FnMut(&str) -> Result<Trace, E>,
    ) -> Result<(PathConfig, Vec<String>), SettingError> {
        let mut open = |direction: Direction| {
            let source = self.exactly(direction.name());
            source
                .map_or(Ok(None), |source| source.read(|text| values::trace(text, &mut open_trace)))
        };
        let (down, up) = (open(Direction::Down)?, open(Direction::Up)?);
        let (down, up) = (down.as_ref(), up.as_ref());
        let mut warnings = Vec::new();
        let mut path = PathConfig {
            down: self.link(Direction::Down, down, up, &mut warnings)?,
            up: self.link(Direction::Up, up, down, &mut warnings)?,
        };
        let rtt = path.mean_rtt();
        for (direction, link) in [(Direction::Down, &mut path.down), (Direction::Up, &mut path.up)]
        {
            let rate = link.capacity.as_ref().map(|capacity| capacity.mean());
            let queue =
                self.read(direction, "queue", |text| QueueConfig::parse(text, rate, rtt))?;
            link.queue = queue.unwrap_or_default();
        }
        warnings.extend(warnings::about(self, &path));
        Ok((path, warnings))
    }

    /// Everything but the queue, whose limit may depend on both directions' delay.
    fn link(
        &self,
        direction: Direction,
        trace: Option<&Trace>,
        opposite: Option<&Trace>,
        warnings: &mut Vec<String>,
    ) -> Result<LinkConfig, SettingError> {
        let rtt = [trace, opposite].into_iter().flatten().find_map(|trace| trace.rtt.as_ref());
        let recorded_delay = rtt.map(|rtt| {
            Schedule::new(rtt.steps().map(|(span, rtt)| (span, rtt / 2))).expect("it has steps")
        });
        let recorded_loss = trace.and_then(|trace| trace.loss.clone()).map(Loss::Random);
        let delay =
            self.or_recorded(direction, "delay", recorded_delay, values::delay, warnings)?;
        let loss = self.or_recorded(direction, "loss", recorded_loss, values::loss, warnings)?;
        let reorder = self.read(direction, "reorder", values::flag)?.unwrap_or(false);
        Ok(LinkConfig {
            capacity: trace.map(|trace| trace.capacity.clone()),
            queue: QueueConfig::default(),
            delay: delay.unwrap_or(Schedule::constant(Duration::ZERO)),
            loss: loss.unwrap_or(Loss::None),
            jitter: self.read(direction, "jitter", |text| values::jitter(text, reorder))?.flatten(),
            duplicate: self.read(direction, "duplicate", parse_fraction)?.unwrap_or(0.0),
            policer: self.read(direction, "policer", values::policer)?.flatten(),
            port_delays: self
                .read(direction, "port_delay", values::port_delays)?
                .unwrap_or_default(),
        })
    }

    /// A setting that a trace may have recorded. What the user wrote comes first.
    fn or_recorded<T, E: Display>(
        &self,
        direction: Direction,
        name: &str,
        recorded: Option<T>,
        parse: impl FnOnce(&str) -> Result<T, E>,
        warnings: &mut Vec<String>,
    ) -> Result<Option<T>, SettingError> {
        let Some(setting) = self.find(direction, name) else { return Ok(recorded) };
        if setting.text.trim() == "trace" {
            let missing = format!("the trace records no {name}; give a value or a schedule");
            return setting.read(|_| recorded.map(Some).ok_or(missing));
        }
        if recorded.is_some() {
            let key = setting.key;
            let warning = format!(
                "{key} replaces the {name} that the trace records; set it to \"trace\" to replay that"
            );
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        setting.read(parse).map(Some)
    }

    fn read<T, E: Display>(
        &self,
        direction: Direction,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, SettingError> {
        self.find(direction, name).map(|setting| setting.read(parse)).transpose()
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
    pub fn from_settings(pairs: &[(&str, &str)]) -> Result<PathConfig, SettingError> {
        let mut settings = LinkSettings::default();
        for (key, value) in pairs {
            settings.set(key, value)?;
        }
        let constant = |text: &str| Err(format!("{text:?} is not a rate"));
        settings.build(constant).map(|(path, _)| path)
    }
}
