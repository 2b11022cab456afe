//! The figures that a program writes to `$LAB_METRICS`.

use std::path::Path;

use base::DataSize;
use serde_json::{Map, Value};

// They go into every row, and each value outside a list becomes a column.
const MAX_MIB: u64 = 1;
const MAX_VALUES: usize = 1000;
const MAX_DEPTH: usize = 16;

const ADVICE: &str = "write one JSON object such as {\"time_s\": 1.5}, with null in place of NaN";

/// Fails if the file has grown too large.
pub fn check_size(path: &Path) -> Result<(), String> {
    match path.metadata() {
        Ok(file) if file.len() > MAX_MIB << 20 => {
            Err(format!("wrote over {MAX_MIB} MiB to $LAB_METRICS; write only its figures there"))
        }
        _ => Ok(()),
    }
}

/// Empty if nothing was written.
pub fn read(path: &Path) -> Result<Map<String, Value>, String> {
    check_size(path)?;
    if !path.is_file() {
        return Ok(Map::new());
    }
    let text = base::text::read_up_to(path, DataSize::from_bytes(MAX_MIB << 20));
    parse(&text.map_err(|error| format!("left a $LAB_METRICS that cannot be read ({error})"))?)
}

fn parse(text: &str) -> Result<Map<String, Value>, String> {
    if text.trim().is_empty() {
        return Ok(Map::new());
    }
    let value: Value = serde_json::from_str(text)
        .map_err(|error| format!("wrote bad JSON to $LAB_METRICS ({error}); {ADVICE}"))?;
    if count(&value) > MAX_VALUES || depth(&value) > MAX_DEPTH {
        return Err(format!(
            "wrote too much to $LAB_METRICS; it takes {MAX_VALUES} values outside lists, nested {MAX_DEPTH} deep"
        ));
    }
    match value {
        Value::Object(fields) => Ok(fields),
        _ => Err(format!("wrote JSON to $LAB_METRICS that is no object; {ADVICE}")),
    }
}

fn count(value: &Value) -> usize {
    value.as_object().map_or(1, |fields| fields.values().map(count).sum())
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_object_of_a_modest_shape_is_taken() {
        assert_eq!(parse(" \n"), Ok(Map::new()));
        assert_eq!(parse(r#"{"a": {"b": [1, 2]}}"#).unwrap()["a"]["b"][1], 2);
        let wide: Map<_, _> = (0..=MAX_VALUES).map(|it| (it.to_string(), it.into())).collect();
        let deep = format!("{{\"a\": {}{}}}", "[".repeat(MAX_DEPTH), "]".repeat(MAX_DEPTH));
        for (text, problem) in [
            (r#"{"a": NaN}"#, "line 1 column 7"),
            ("{}\n{}", "line 2"),
            ("[1]", "no object"),
            (&Value::from(wide).to_string(), "too much"),
            (&deep, "too much"),
        ] {
            assert!(parse(text).unwrap_err().contains(problem), "{text}");
        }
    }
}
