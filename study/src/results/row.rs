//! One flow's result in one cell.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Named fields in a fixed order; docs/results.md lists them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Row(pub Map<String, Value>);

impl Row {
    pub fn set(&mut self, field: &str, value: impl Into<Value>) {
        self.0.insert(field.to_owned(), value.into());
    }

    /// Adds every field of a struct.
    pub fn extend(&mut self, fields: impl Serialize) {
        if let Ok(Value::Object(fields)) = serde_json::to_value(fields) {
            self.0.extend(fields);
        }
    }

    pub fn number(&self, field: &str) -> Option<f64> {
        self.0.get(field)?.as_f64()
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.0.get(field)?.as_str()
    }

    pub fn flag(&self, field: &str) -> bool {
        self.0.get(field).and_then(Value::as_bool).unwrap_or(false)
    }

    /// A field that is not null, which may lie within others, as `links.radio.drops` does.
    pub(crate) fn figure(&self, dotted: &str) -> Option<&Value> {
        fn within<'a>(fields: &'a Map<String, Value>, dotted: &str) -> Option<&'a Value> {
            // Any name may itself hold dots.
            fields.get(dotted).or_else(|| {
                dotted.match_indices('.').find_map(|(dot, _)| {
                    within(fields.get(&dotted[..dot])?.as_object()?, &dotted[dot + 1..])
                })
            })
        }
        within(&self.0, dotted).filter(|value| !value.is_null())
    }

    pub fn cell_index(&self) -> Option<usize> {
        usize::try_from(self.0.get("cell_index")?.as_u64()?).ok()
    }

    /// The matrix keys and this cell's values.
    pub fn cell(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.0.get("cell").and_then(Value::as_object).into_iter().flatten()
    }

    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        let list = self.0.get("warnings").and_then(Value::as_array);
        list.into_iter().flatten().filter_map(Value::as_str)
    }

    /// Adds each of `warnings` that it does not have.
    pub(crate) fn warn(&mut self, warnings: impl IntoIterator<Item = String>) {
        for warning in warnings.into_iter().map(Value::from) {
            let list = self.0.entry("warnings").or_insert(Value::Array(Vec::new()));
            if let Some(list) = list.as_array_mut().filter(|list| !list.contains(&warning)) {
                list.push(warning);
            }
        }
    }

    /// The fields that name a file in the run folder.
    pub(super) fn paths_mut(&mut self) -> Vec<&mut String> {
        let mut fields = Vec::new();
        for (name, value) in &mut self.0 {
            let is_path = ["_series", "_stdout", "_stderr"].iter().any(|it| name.ends_with(it));
            if name == "series" || is_path {
                fields.push(value);
            } else if name == "changes" {
                fields.extend(value.as_object_mut().into_iter().flat_map(Map::values_mut));
            } else if let ("links", Value::Object(links)) = (name.as_str(), value) {
                fields.extend(links.values_mut().filter_map(|link| link.get_mut("series")));
            }
        }
        let text =
            |value| if let &mut Value::String(ref mut path) = value { Some(path) } else { None };
        fields.into_iter().filter_map(text).collect()
    }

    /// The row as one line of JSON, without the newline.
    pub fn json(&self) -> String {
        serde_json::to_string(self).expect("JSON values serialise")
    }
}

/// A value as it would be typed after `--set KEY=`. A list is its items with commas between.
pub fn value_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(value_text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}
