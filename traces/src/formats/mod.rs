//! Trace files. Each format recognises itself from the content and reads it into a [`Document`].

mod columns;
mod error;
mod json;
mod json_arrays;
mod mahimahi;
mod matrix;
mod opennetlab;
mod options;
mod receive_log;
mod sabre;
mod steps;
mod table;
mod unit_names;

use error::Fault;
pub(crate) use error::ParseError;
pub(crate) use options::Options;
use table::Table;

use crate::Trace;
use crate::spec::choose;

/// The most traces that one file may hold.
const MAX_TRACES: usize = 100_000;

/// A layout of `Input`: JSON text, or a table.
struct Format<Input: ?Sized> {
    name: &'static str,
    /// The options that mean something to it.
    options: &'static [&'static str],
    recognises: fn(&Input, &Options) -> bool,
    read: fn(&Input, &Options) -> Result<Document, ParseError>,
}

/// In the order in which they are tried; the last takes whatever is left.
fn json_formats() -> [Format<str>; 3] {
    [sabre::FORMAT, opennetlab::FORMAT, json_arrays::FORMAT]
}

fn table_formats<'a>() -> [Format<Table<'a>>; 4] {
    [mahimahi::format(), receive_log::format(), matrix::format(), columns::format()]
}

/// What `lab trace info` calls some files, and the format that reads them. `oboe` is left out: it
/// names units, which `format` does not set.
const ALIASES: &[(&str, &str)] = &[
    ("two-column", "columns"),
    ("csv", "columns"),
    ("irish-csv", "columns"),
    ("hsdpa", "receive-log"),
    ("ghent", "receive-log"),
    ("dash-if", "json-arrays"),
];

/// The traces of one file: at least one.
#[derive(Debug)]
pub(crate) struct Document {
    pub format: &'static str,
    pub traces: Vec<Entry>,
    pub remarks: Remarks,
}

/// One bad trace does not keep the others of its file from being used.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: String,
    pub trace: Result<Trace, ParseError>,
}

#[derive(Debug, Default)]
pub(crate) struct Remarks {
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

pub(crate) fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    if json::is_json(text) {
        return read_as(&json_formats(), text, options);
    }
    let table = Table::new(text, options.decimal)?;
    let mut document = read_as(&table_formats(), &table, options)?;
    table.remark(&mut document.remarks);
    Ok(document)
}

impl Document {
    fn single(format: &'static str, trace: Trace, remarks: Remarks) -> Document {
        Document { format, traces: vec![Entry { name: "1".to_owned(), trace: Ok(trace) }], remarks }
    }
}

fn read_as<Input: ?Sized>(
    formats: &[Format<Input>],
    input: &Input,
    options: &Options,
) -> Result<Document, ParseError> {
    let format = match &options.format {
        Some(name) => {
            let name = choose("format", name, ALIASES).copied().unwrap_or(name);
            let choices: Vec<_> = formats.iter().map(|format| (format.name, format)).collect();
            *choose("format for this file", name, &choices).map_err(Fault::from)?
        }
        None => {
            let found = formats.iter().find(|format| (format.recognises)(input, options));
            found.expect("the last format takes anything")
        }
    };
    if let Some(option) = options.given().find(|option| !format.options.contains(option)) {
        return Err(Fault::Inapplicable { option, format: format.name }.into());
    }
    (format.read)(input, options)
}
