//! Names with settings, such as `droptail:packets=100`, and errors that suggest the nearest name.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use crate::units::{parse_duration, parse_fraction};

/// A parsed `name:key=value,key=value`. Its consumer takes the keys it knows and then calls
/// [`Spec::finish`], so a misspelt setting is never ignored.
#[derive(Debug, Clone)]
pub struct Spec {
    name: String,
    settings: Vec<(String, String)>,
    known: Vec<&'static str>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("{setting:?} is not a setting; write {name}:key=value,key=value")]
    Syntax { name: String, setting: String },
    #[error("{name}: {key:?} is given twice; keep one")]
    Repeated { name: String, key: String },
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error("{name}: {key}: {reason}")]
    Value { name: String, key: String, reason: String },
}

/// A name that is not one of the choices.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("unknown {what} {name:?}; {}", advice(name, choices))]
pub struct UnknownName {
    what: String,
    name: String,
    choices: Vec<String>,
}

impl UnknownName {
    /// `what` is the sort of thing that was named, such as "queue".
    pub fn new(what: &str, name: &str, choices: impl IntoIterator<Item = impl Display>) -> Self {
        UnknownName {
            what: what.to_owned(),
            name: name.to_owned(),
            choices: choices.into_iter().map(|choice| choice.to_string()).collect(),
        }
    }
}

/// Finds `name` among named choices, ignoring case and the difference between `-` and `_`.
pub fn choose<'a, T>(
    what: &str,
    name: &str,
    choices: &'a [(&str, T)],
) -> Result<&'a T, UnknownName> {
    let wanted = normalised(name);
    let found = choices.iter().find(|(choice, _)| normalised(choice) == wanted);
    found
        .map(|(_, value)| value)
        .ok_or_else(|| UnknownName::new(what, name, choices.iter().map(|(choice, _)| choice)))
}

impl Spec {
    /// The name, in lower case and with `-` for `_`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Takes the setting `key`, read by `parse`.
    pub fn take_with<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, SpecError> {
        self.known.push(key);
        let wanted = normalised(key);
        let Some(index) = self.settings.iter().position(|(given, _)| normalised(given) == wanted)
        else {
            return Ok(None);
        };
        let (_, value) = self.settings.remove(index);
        parse(&value).map(Some).map_err(|reason| self.invalid(key, reason))
    }

    /// Takes a count, a flag, a rate, a size or text.
    pub fn take<T: FromStr<Err: Display>>(
        &mut self,
        key: &'static str,
    ) -> Result<Option<T>, SpecError> {
        self.take_with(key, |text| {
            text.parse().map_err(|error| format!("cannot use {text:?}: {error}"))
        })
    }

    /// Takes a number that must lie in `range`.
    pub fn take_in<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        range: std::ops::RangeInclusive<T>,
    ) -> Result<Option<T>, SpecError> {
        self.take_with(key, |text| {
            text.parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
                format!("{text:?} is not a value from {} to {}", range.start(), range.end())
            })
        })
    }

    pub fn take_duration(&mut self, key: &'static str) -> Result<Option<Duration>, SpecError> {
        self.take_with(key, parse_duration)
    }

    pub fn take_fraction(&mut self, key: &'static str) -> Result<Option<f64>, SpecError> {
        self.take_with(key, parse_fraction)
    }

    /// An error about the setting `key`. `reason` should say what to write instead.
    pub fn invalid(&self, key: &str, reason: impl Display) -> SpecError {
        SpecError::Value {
            name: self.name.clone(),
            key: key.to_owned(),
            reason: reason.to_string(),
        }
    }

    /// Fails if a setting was not taken.
    pub fn finish(&self) -> Result<(), SpecError> {
        match self.settings.first() {
            None => Ok(()),
            Some((key, _)) => {
                Err(UnknownName::new(&format!("{} setting", self.name), key, &self.known).into())
            }
        }
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Spec, SpecError> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        let name = normalised(name);
        let mut settings: Vec<(String, String)> = Vec::new();
        for setting in rest.split(',').map(str::trim).filter(|setting| !setting.is_empty()) {
            let Some((key, value)) = setting.split_once('=') else {
                return Err(SpecError::Syntax { name, setting: setting.to_owned() });
            };
            let key = key.trim().to_owned();
            if settings.iter().any(|(seen, _)| normalised(seen) == normalised(&key)) {
                return Err(SpecError::Repeated { name, key });
            }
            settings.push((key, value.trim().to_owned()));
        }
        Ok(Spec { name, settings, known: Vec::new() })
    }
}

pub(crate) fn same_name(a: &str, b: &str) -> bool {
    normalised(a) == normalised(b)
}

fn normalised(name: &str) -> String {
    name.trim().to_lowercase().replace('_', "-")
}

fn advice(name: &str, choices: &[String]) -> String {
    if choices.is_empty() {
        return "there are none to choose from, so remove it".to_owned();
    }
    let listed = choices.join(", ");
    match nearest(name, choices) {
        Some(choice) => format!("did you mean {choice:?}? The choices are {listed}"),
        None => format!("the choices are {listed}"),
    }
}

/// The choice most like `name`, if any is like it at all.
pub fn nearest<'a>(name: &str, choices: &'a [String]) -> Option<&'a String> {
    let name = normalised(name);
    choices
        .iter()
        .map(|choice| (strsim::jaro_winkler(&name, &normalised(choice)), choice))
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, choice)| choice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_taken_by_type() {
        let mut spec: Spec = "CoDel: target = 5ms, packets=100".parse().unwrap();
        assert_eq!(spec.name(), "codel");
        assert_eq!(spec.take_duration("target"), Ok(Some(Duration::from_millis(5))));
        assert_eq!(spec.take_in("packets", 1..=1000), Ok(Some(100)));
        assert_eq!(spec.take::<bool>("ecn"), Ok(None));
        assert_eq!(spec.finish(), Ok(()));
    }

    #[test]
    fn a_misspelt_setting_names_the_nearest() {
        let mut spec: Spec = "droptail:pakets=100".parse().unwrap();
        assert_eq!(spec.take::<u64>("bytes"), Ok(None));
        assert_eq!(spec.take::<u64>("packets"), Ok(None));
        assert!(spec.finish().unwrap_err().to_string().contains("did you mean \"packets\""));
    }

    #[test]
    fn repeated_and_bare_settings_are_errors() {
        assert!(matches!("a:x=1,X=2".parse::<Spec>(), Err(SpecError::Repeated { .. })));
        assert!(matches!("a:5".parse::<Spec>(), Err(SpecError::Syntax { .. })));
    }
}
