//! The six-column logs of the Norwegian HSDPA and the Ghent 4G measurements: Unix time, a clock,
//! latitude, longitude, then the bytes received and the milliseconds that they took.

use super::steps::{MAX_STEP_BACK, Steps, millis};
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError, Table};
use crate::Bitrate;

const UNIX_SECONDS: std::ops::Range<f64> = 9e8..5e9;
const UNIX_MILLIS: std::ops::Range<f64> = 9e11..5e12;

pub(super) fn format<'a>() -> Format<Table<'a>> {
    Format {
        name: "receive-log",
        about: "an HSDPA or Ghent log",
        options: &["decimal"],
        recognises,
        read,
    }
}

fn recognises(table: &Table, options: &Options) -> bool {
    let is_log_row = |row: &[f64]| match *row {
        [unix, clock, latitude, longitude, bytes, span] => {
            (UNIX_SECONDS.contains(&unix) || UNIX_MILLIS.contains(&unix))
                && latitude.abs() <= 90.0
                && longitude.abs() <= 180.0
                && [clock, bytes, span].iter().all(|value| value.fract() == 0.0)
        }
        _ => false,
    };
    !options.name_a_column() && !table.has_titled_columns() && is_log_row(&table.first_numbers())
}

fn read(table: &Table, _: &Options) -> Result<Document, ParseError> {
    let mut steps = Steps::default();
    let mut previous = (0.0, 0.0);
    let mut bytes = 0.0;
    let mut step_back = None;
    let (first, last) = table.for_each_row(|row| {
        let clocks = (row.amount(0, "a Unix time")?, row.amount(1, "a time in milliseconds")?);
        // Either clock alone may be reset in the middle of a drive.
        if clocks.0 < previous.0 && clocks.1 < previous.1 {
            let seconds = (previous.1 - clocks.1) / 1e3;
            if seconds > MAX_STEP_BACK {
                return Err(ErrorKind::Layout(format!(
                    "time runs backwards by {seconds} s; if recordings were joined, split the file here"
                )));
            }
            step_back.get_or_insert(row.line);
        }
        previous = clocks;
        bytes += row.amount(4, "a number of bytes")?;
        let span = millis(row.amount(5, "a number of milliseconds")?);
        if span.is_zero() {
            return Ok(());
        }
        steps.push(span, Bitrate::from_bps(std::mem::take(&mut bytes) * 8.0 / span.as_secs_f64()))
    })?;
    let trace = steps.finish().map_err(|error| error.between(first, last))?;
    let name = if UNIX_MILLIS.contains(&previous.0) { "ghent" } else { "hsdpa" };
    let warning =
        |line| format!("the clock steps back on line {line}; each row keeps its own length");
    let warnings = step_back.map(warning).into_iter().collect();
    Ok(Document::single(name, trace, Diagnostics { warnings, notes: Vec::new() }))
}
