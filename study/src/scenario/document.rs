//! A scenario's TOML and its overrides, as settings that remember where they were written.

use std::sync::Arc;

use base::spec::UnknownName;
use emulator::link::LinkSettings;
use serde_json::{Map, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::expect::Expected;
use super::flow::keys_of_any_kind;
use super::matrix::Axis;
use super::setting::{EVERY_FLOW, Key, Setting, TABLES};
use super::{Origin, ScenarioError, Source};

#[derive(Debug, Default)]
pub struct Document {
    pub settings: Vec<Setting>,
    pub axes: Vec<Axis>,
    pub expected: Vec<Expected>,
    /// By the names that they stand for.
    pub labels: Map<String, Value>,
}

impl Document {
    pub fn parse(source: &Arc<Source>) -> Result<Document, ScenarioError> {
        let table = DeTable::parse(&source.text).map_err(|error| {
            let advice = if error.message().contains("quot") { "" } else { "; a scenario is TOML" };
            Origin::File(source.clone(), error.span().unwrap_or_default())
                .error(format_args!("{}{advice}", error.message()))
        })?;
        let mut document = Document::default();
        document.read_table(source, "", table.get_ref())?;
        Ok(document)
    }

    /// Applies `KEY=VALUE`. Setting a matrix key narrows it to that value, and
    /// `matrix.KEY=VALUES` replaces or adds one.
    pub fn set(&mut self, option: &str, assignment: &str) -> Result<(), ScenarioError> {
        let origin = Origin::Option(option.into());
        if let Some((name, label)) =
            assignment.strip_prefix("labels.").and_then(|it| it.rsplit_once('='))
        {
            return self.label(name.trim().trim_matches('"'), typed_value(label.trim()), &origin);
        }
        let Some((dotted, text)) = assignment.split_once('=') else {
            return Err(origin.error("write KEY=VALUE, as in link.delay=40ms"));
        };
        let dotted = dotted.trim().replace('"', "");
        let in_matrix = dotted.strip_prefix("matrix.");
        let value = typed_value(text.trim());
        if let Some(key) = dotted.strip_prefix("expect.") {
            if key.ends_with(['<', '>', '!']) {
                return Err(
                    origin.error("write = before the condition, as in 'expect.movie.qoe=>= 1'")
                );
            }
            self.expected.retain(|old| old.key != key);
            self.expected.push(Expected { key: key.to_owned(), value, origin });
            return Ok(());
        }
        let keys = match in_matrix {
            Some(keys) => parse_keys(keys, &origin)?,
            None => vec![parse_key(&dotted, &origin)?],
        };
        if in_matrix.is_none() && self.axes.iter().all(|axis| !axis.has(&keys[0])) {
            let setting = Setting { key: keys[0].clone(), value, origin };
            match self.settings.iter_mut().find(|old| old.key == setting.key) {
                Some(old) => *old = setting,
                None => self.settings.push(setting),
            }
            return Ok(());
        }
        let is_one_list = in_matrix.is_none() && keys[0].takes_a_list() && !value[0].is_array();
        let values = match value {
            Value::Array(values) if values.is_empty() => return Err(origin.error(EMPTY_AXIS)),
            Value::Array(values) if !is_one_list => values,
            single => vec![single],
        };
        let axis = Axis::new(&keys, values.into_iter().map(|value| (value, origin.clone())))?;
        if self.axes.iter_mut().any(|old| old.narrow_to(&axis)) {
            return Ok(());
        }
        let place = self.axes.iter().position(|old| keys.iter().any(|key| old.has(key)));
        self.axes.retain_mut(|old| old.remove(&keys));
        self.axes.insert(place.unwrap_or(self.axes.len()), axis);
        Ok(())
    }

    fn label(&mut self, name: &str, label: Value, origin: &Origin) -> Result<(), ScenarioError> {
        if label.is_array() || label.as_str().is_some_and(|text| text.trim().is_empty()) {
            return Err(origin.error("a label is some text, as in \"robust-mpc\" = \"RobustMPC\""));
        }
        self.labels.insert(name.to_owned(), label);
        Ok(())
    }

    /// Every plain setting, and the first value of each matrix key.
    pub fn keys(&self) -> impl Iterator<Item = &Setting> {
        self.settings.iter().chain(self.axes.iter().flat_map(|axis| axis.step(0)))
    }

    /// The flows that have a table or were given a kind, in the order they were written.
    pub fn flow_names(&self) -> Vec<String> {
        let has_table = |setting: &Setting| matches!(setting.origin, Origin::File(..));
        let is_kind = |setting: &&Setting| setting.key.leaf() == "kind";
        let plain = self.settings.iter().filter(|setting| has_table(setting) || is_kind(setting));
        let defining = plain.chain(self.axes.iter().flat_map(|axis| axis.step(0)).filter(is_kind));
        let mut seen = std::collections::HashSet::new();
        let names = defining.filter_map(|setting| setting.key.flow());
        names.filter(|name| *name != EVERY_FLOW && seen.insert(*name)).map(str::to_owned).collect()
    }

    /// Fails if the matrix or an override is about a flow that is not one of `names`.
    pub fn check_flows_exist(&self, names: &[String]) -> Result<(), ScenarioError> {
        self.keys().try_for_each(|setting| match setting.key.flow() {
            Some(name) if name != EVERY_FLOW && names.iter().all(|known| known != name) => {
                Err(setting.origin.error(UnknownName::new("flow", name, names)))
            }
            _ => Ok(()),
        })
    }

    fn read_table(
        &mut self,
        source: &Arc<Source>,
        prefix: &str,
        table: &DeTable,
    ) -> Result<(), ScenarioError> {
        for (name, value) in table {
            let dotted = format!("{prefix}{}", name.get_ref());
            let origin = Origin::File(source.clone(), name.span().start..value.span().end);
            match (value.get_ref(), dotted.strip_prefix("matrix.")) {
                (DeValue::Table(inner), _) if inner.is_empty() && prefix == "flow." => {
                    return Err(
                        origin.error("this flow is empty; give it a kind, as in kind = \"video\"")
                    );
                }
                (DeValue::Table(inner), _) if inner.is_empty() && prefix == "links." => {
                    return Err(origin.error(
                        "this link is empty; give it its hosts, as in between = [\"origin\", \"phone\"]",
                    ));
                }
                (DeValue::Table(inner), _) => {
                    if prefix.is_empty() && !TABLES.contains(&&*dotted) {
                        Key::parse(&format!("{dotted}.key"), &origin)?;
                    }
                    self.read_table(source, &format!("{dotted}."), inner)?;
                }
                (_, Some(matrix_key)) => {
                    self.read_axis(source, &parse_keys(matrix_key, &origin)?, value, origin)?;
                }
                (plain, None) if dotted.starts_with("expect.") => {
                    let key = dotted["expect.".len()..].to_owned();
                    if self.expected.iter().any(|old| old.key == key) {
                        return Err(origin.error(format_args!(
                            "{key} is expected twice; join the two, as in \">= 1, < 2\""
                        )));
                    }
                    self.expected.push(Expected { key, value: json(plain, &origin)?, origin });
                }
                (plain, None) if dotted.starts_with("labels.") => {
                    self.label(&dotted["labels.".len()..], json(plain, &origin)?, &origin)?;
                }
                (plain, None) => {
                    let key = parse_key(&dotted, &origin)?;
                    self.settings.push(Setting { key, value: json(plain, &origin)?, origin });
                }
            }
        }
        Ok(())
    }

    fn read_axis(
        &mut self,
        source: &Arc<Source>,
        keys: &[Key],
        value: &Spanned<DeValue>,
        origin: Origin,
    ) -> Result<(), ScenarioError> {
        let items = match value.get_ref() {
            DeValue::Array(items) if items.is_empty() => return Err(origin.error(EMPTY_AXIS)),
            DeValue::Array(items) => &items[..],
            _ => std::slice::from_ref(value),
        };
        if let Some(key) = keys.iter().find(|key| self.axes.iter().any(|axis| axis.has(key))) {
            return Err(origin.error(format_args!("{key} is in the matrix twice; keep one")));
        }
        let values = items.iter().map(|item| {
            let origin = Origin::File(source.clone(), item.span());
            Ok((json(item.get_ref(), &origin)?, origin))
        });
        self.axes.push(Axis::new(keys, values.collect::<Result<Vec<_>, ScenarioError>>()?)?);
        Ok(())
    }
}

const EMPTY_AXIS: &str = "an empty list leaves the matrix no cells; give at least one value";

/// One matrix key, or several with commas between, which move together.
fn parse_keys(text: &str, origin: &Origin) -> Result<Vec<Key>, ScenarioError> {
    let parts = text.split(',').map(|part| parse_key(part.trim(), origin));
    // A comma may also be part of a flow's name.
    let keys = parts.collect::<Result<Vec<_>, _>>().or_else(|error| {
        let is_list = text.split(',').next().is_some_and(|it| Key::parse(it, origin).is_ok());
        if is_list { Err(error) } else { Ok(vec![parse_key(text, origin)?]) }
    })?;
    for (position, key) in keys.iter().enumerate() {
        if ["repeats", "jobs", "series", "baseline"].iter().any(|top| key.is_top(top)) {
            return Err(
                origin.error(format_args!("{key} is the same for every cell; put it at the top"))
            );
        }
        if keys[..position].contains(key) {
            return Err(origin.error(format_args!("{key} is in the matrix twice; keep one")));
        }
    }
    Ok(keys)
}

/// A key, or an error that says where a misplaced one belongs.
fn parse_key(dotted: &str, origin: &Origin) -> Result<Key, ScenarioError> {
    Key::parse(dotted, origin).map_err(|error| {
        if LinkSettings::KEYS.iter().any(|key| key.name == dotted) {
            error.with_advice(format_args!("for the link's, write link.{dotted}"))
        } else if keys_of_any_kind().any(|key| key == dotted) {
            error.with_advice(format_args!("for a flow's, write flow.NAME.{dotted}"))
        } else if ["workload", "schedulers"].contains(&dotted) {
            error.with_advice("a CDN scenario is run by `lab cdn`")
        } else {
            error
        }
    })
}

/// A command-line value: TOML where it is that, else text. `[a, b]` needs no quotes.
fn typed_value(text: &str) -> Value {
    let origin = Origin::Option(text.into());
    let toml = DeValue::parse(text).ok().and_then(|value| json(value.get_ref(), &origin).ok());
    let bare_list = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    match (toml, bare_list) {
        (Some(value), _) => value,
        (None, Some(items)) if !items.contains(['[', ']']) => {
            items.split(',').map(|item| typed_value(item.trim())).collect()
        }
        (None, _) => text.into(),
    }
}

fn json(value: &DeValue, origin: &Origin) -> Result<Value, ScenarioError> {
    let converted = match value {
        DeValue::String(text) => Some(text.as_ref().into()),
        DeValue::Boolean(flag) => Some((*flag).into()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(Value::from)
        }
        DeValue::Float(number) => {
            number.as_str().parse().ok().and_then(serde_json::Number::from_f64).map(Value::Number)
        }
        DeValue::Array(items) => {
            return items.iter().map(|item| json(item.get_ref(), origin)).collect();
        }
        DeValue::Datetime(_) | DeValue::Table(_) => None,
    };
    converted.ok_or_else(|| {
        origin.error("a value is quoted text, a finite number, true, false or a list of those")
    })
}
