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

    pub fn cell_index(&self) -> Option<usize> {
        usize::try_from(self.0.get("cell_index")?.as_u64()?).ok()
    }

    /// The matrix keys and this cell's values.
    pub fn cell(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.0.get("cell").and_then(Value::as_object).into_iter().flatten()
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
