//! Trace files. Each format recognises itself from the content and reads it into a [`Document`].

mod columns;
mod date;
mod error;
mod iperf3;
mod json;
mod json_arrays;
mod mahimahi;
mod matrix;
mod opennetlab;
mod options;
mod ping;
mod receive_log;
mod sabre;
mod steps;
mod table;
mod title;
mod units;

pub(crate) use columns::EXACT_TIMES;
use error::ErrorKind;
pub(crate) use error::ParseError;
pub(crate) use options::Options;
use table::Table;

use crate::Trace;
use crate::spec::choose;

/// The most traces that one file may hold.
const MAX_TRACES: usize = 100_000;

/// How much of a file tells its format.
const HEAD_BYTES: usize = 65_536;

/// A layout of `Input`: a whole text, or a table.
struct Format<Input: ?Sized> {
    name: &'static str,
    /// What an error says that the file seems to be.
    about: &'static str,
    /// The options that mean something to it.
    options: &'static [&'static str],
    recognises: fn(&Input, &Options) -> bool,
    read: fn(&Input, &Options) -> Result<Document, ParseError>,
}

/// In the order in which they are tried. What none of them takes is a table.
const TEXT_FORMATS: [Format<str>; 5] =
    [iperf3::FORMAT, ping::FORMAT, sabre::FORMAT, opennetlab::FORMAT, json_arrays::FORMAT];

/// The last takes whatever is left.
fn table_formats<'a>() -> [Format<Table<'a>>; 4] {
    [mahimahi::format(), receive_log::format(), matrix::format(), columns::format()]
}

/// What `lab trace info` calls some files, and the format that reads them. `oboe` is left out: it
/// names units, which `format` does not set.
const ALIASES: &[(&str, &str)] = &[
    ("two-column", "columns"),
    ("csv", "columns"),
    ("irish-csv", "columns"),
    ("delays", "columns"),
    ("hsdpa", "receive-log"),
    ("ghent", "receive-log"),
    ("dash-if", "json-arrays"),
];

/// The traces of one file: at least one.
#[derive(Debug)]
pub(crate) struct Document {
    pub format: &'static str,
    pub traces: Vec<Entry>,
    pub diagnostics: Diagnostics,
}

/// One bad trace does not keep the others of its file from being used.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: String,
    pub trace: Result<Trace, ParseError>,
}

#[derive(Debug, Default)]
pub(crate) struct Diagnostics {
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

pub(crate) fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    let name = options
        .format
        .as_deref()
        .map(|name| choose("format", name, ALIASES).copied().unwrap_or(name));
    let table_formats = table_formats();
    let names = TEXT_FORMATS
        .iter()
        .map(|format| format.name)
        .chain(table_formats.iter().map(|format| format.name));
    let names: Vec<_> = names.map(|name| (name, name)).collect();
    let name = name.map(|name| choose("format", name, &names).copied()).transpose();
    let name = name.map_err(ErrorKind::from)?;
    if let Some(format) = find(&TEXT_FORMATS, name, text, options) {
        return format.apply(text, options);
    }
    let read = Table::new(text, options.decimal).and_then(|table| {
        let format =
            find(&table_formats, name, &table, options).expect("the last format takes anything");
        let mut document = format.apply(&table, options)?;
        table.report(&mut document.diagnostics);
        Ok(document)
    });
    read.map_err(|error| foreign(text).map_or(error, |what| ErrorKind::Foreign(what).into()))
}

impl Document {
    fn single(format: &'static str, trace: Trace, diagnostics: Diagnostics) -> Document {
        Document {
            format,
            traces: vec![Entry { name: "1".to_owned(), trace: Ok(trace) }],
            diagnostics,
        }
    }
}

impl<Input: ?Sized> Format<Input> {
    fn apply(&self, input: &Input, options: &Options) -> Result<Document, ParseError> {
        if let Some(option) = options.given().find(|option| !self.options.contains(option)) {
            return Err(ErrorKind::Inapplicable { option, format: self.name }.into());
        }
        (self.read)(input, options).map_err(|error| error.in_format(self.about))
    }
}

/// The format called `name`, or without one the first that recognises the input.
fn find<'a, Input: ?Sized>(
    formats: &'a [Format<Input>],
    name: Option<&str>,
    input: &Input,
    options: &Options,
) -> Option<&'a Format<Input>> {
    formats.iter().find(|format| match name {
        Some(name) => format.name == name,
        None => (format.recognises)(input, options),
    })
}

/// Files that are often taken for traces.
fn foreign(text: &str) -> Option<&'static str> {
    let start = head(text).trim_start().to_lowercase();
    let kinds = [
        ("<!doctype html", "a web page; download the raw file"),
        ("<html", "a web page; download the raw file"),
        ("<?xml", "XML; export the measurements as CSV"),
        ("#extm3u", "an HLS playlist, which describes a video"),
        ("version https://git-lfs", "a Git LFS pointer; fetch the file with git lfs pull"),
        ("# mahimahi mm-link", "a log of mm-link; give the trace that its first line names"),
        ("traceroute to", "traceroute's output; record delays with ping"),
    ];
    kinds.into_iter().find(|(mark, _)| start.starts_with(mark)).map(|(_, what)| what)
}

fn head(text: &str) -> &str {
    let end = (0..=text.len().min(HEAD_BYTES)).rfind(|end| text.is_char_boundary(*end));
    &text[..end.unwrap_or(0)]
}
