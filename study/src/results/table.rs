//! Results as CSV.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::{Map, Value};

use super::{FolderError, Row, Rows, value_text};

/// Text that a spreadsheet will not take for a formula.
pub fn csv_text(text: &str) -> Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

pub fn series_csv<T: Serialize>(records: &[T]) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for record in records {
        writer.serialize(record).expect("a series record is a flat struct");
    }
    writer.into_inner().expect("writing to memory succeeds")
}

/// For a series that may have no records: it keeps its header, so readers see an empty table.
pub fn series_csv_or_header<T: Serialize + Default>(records: &[T]) -> Vec<u8> {
    if !records.is_empty() {
        return series_csv(records);
    }
    let blank = series_csv(&[T::default()]);
    blank.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default().to_vec()
}

/// Every field that any row has, with the matrix keys first.
pub(super) fn columns(rows: &Rows) -> Result<Vec<String>, FolderError> {
    let mut columns = serde_json::Map::new();
    rows.for_each(|row| {
        for (name, _) in flattened(row) {
            columns.entry(name).or_insert(Value::Null);
        }
        Ok::<_, FolderError>(())
    })?;
    Ok(columns.into_iter().map(|(name, _)| name).collect())
}

pub(super) fn write(rows: &Rows, columns: &[String], out: impl Write) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(columns)?;
    rows.for_each(|row| {
        let fields = flattened(row);
        let field = |name: &String| match fields.get(name) {
            None | Some(Value::Null) => String::new(),
            Some(Value::Array(warnings)) if name == "warnings" => {
                csv_text(&warnings.iter().map(value_text).collect::<Vec<_>>().join(" | ")).into()
            }
            Some(Value::Number(number)) => number.to_string(),
            Some(other) => csv_text(&value_text(other)).into_owned(),
        };
        writer.write_record(columns.iter().map(field)).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    })?;
    writer.flush()
}

/// The matrix keys and then the fields, with each link's as `links.NAME.FIELD` and a program's as
/// `metrics.NAME`.
fn flattened(row: Row) -> Map<String, Value> {
    fn add(flat: &mut Map<String, Value>, name: String, value: Value) {
        match value {
            Value::Object(fields) => {
                fields
                    .into_iter()
                    .for_each(|(inner, value)| add(flat, format!("{name}.{inner}"), value));
            }
            Value::Array(_) if name.starts_with("metrics.") => {}
            plain => drop(flat.insert(name, plain)),
        }
    }
    let mut flat: Map<_, _> = row.cell().map(|(key, value)| (key.clone(), value.clone())).collect();
    for (name, value) in row.0.into_iter().filter(|(name, _)| name != "cell") {
        add(&mut flat, name, value);
    }
    flat
}

impl From<FolderError> for io::Error {
    fn from(error: FolderError) -> io::Error {
        io::Error::other(error)
    }
}
