//! Short names for cells.

use serde_json::Value;

use crate::results::value_text;

/// Whether a matrix key says where something is tried, and not what is tried.
pub fn is_condition(key: &str) -> bool {
    matches!(key, "seed" | "link.down" | "link.up") || key.ends_with(".video")
}

pub fn short_key(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}

/// The value, with a path cut down to its last part.
pub fn short_value(key: &str, value: &Value) -> String {
    let text = value_text(value);
    match text.trim_end_matches('/').rsplit_once('/') {
        // A slash before a lone "s" is that of a rate.
        Some((_, name)) if is_condition(key) && name.split([' ', ',']).next() != Some("s") => {
            name.to_owned()
        }
        _ => text,
    }
}

/// Names speak for themselves; a number or a flag is given with its key.
pub fn cell_label<'a>(values: impl IntoIterator<Item = (&'a String, &'a Value)>) -> String {
    let parts = values.into_iter().map(|(key, value)| {
        let text = short_value(key, value);
        if value.is_string() && text.starts_with(char::is_alphabetic) {
            text
        } else {
            format!("{}={text}", short_key(key))
        }
    });
    parts.collect::<Vec<_>>().join(", ")
}
