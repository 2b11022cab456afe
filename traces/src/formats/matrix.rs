//! A CSV with one whole trace on each row, as Luu et al. keep theirs.

use std::time::Duration;

use super::steps::Steps;
use super::{
    Diagnostics, Document, Entry, ErrorKind, Format, MAX_TRACES, Options, ParseError, Table,
};
use crate::Bitrate;

const NAME: &str = "matrix";
/// Narrower tables are taken for columns, unless the user says otherwise.
const MIN_WIDTH: usize = 12;
/// The published sets, as (values in a row, seconds that each lasts).
const PUBLISHED: [(usize, u64); 2] = [(320, 1), (32, 10)];
/// Values above this are no rate of an access link in kbit/s.
const ONLY_BITS_PER_SECOND: f64 = 100_000.0;

pub(super) fn format<'a>() -> Format<Table<'a>> {
    Format {
        name: NAME,
        about: "a table with a trace on each row",
        options: &["rate-unit", "step", "decimal"],
        recognises,
        read,
    }
}

fn recognises(table: &Table, options: &Options) -> bool {
    table.width() >= MIN_WIDTH
        && !options.name_a_column()
        && !table.has_titled_columns()
        && table.first_numbers().iter().filter(|number| number.is_nan()).count() <= 1
}

fn read(table: &Table, options: &Options) -> Result<Document, ParseError> {
    let mut rows: Vec<(usize, Vec<f64>)> = Vec::new();
    table.for_each_ragged_row(|row| {
        if rows.len() == MAX_TRACES {
            return Err(ErrorKind::OverLimit("the number of traces", "100,000"));
        }
        let value = |column| {
            if row.is_missing(column) { Ok(f64::NAN) } else { row.amount(column, "a rate") }
        };
        let values = (0..row.len()).map(value);
        rows.push((row.line, values.collect::<Result<_, _>>()?));
        Ok(())
    })?;
    let values = || rows.iter().flat_map(|(_, values)| values);
    let are_bits =
        values().filter(|value| **value >= ONLY_BITS_PER_SECOND).count() * 2 > values().count();
    let published = PUBLISHED
        .iter()
        .find(|(width, _)| are_bits && rows.iter().all(|(_, values)| values.len() == *width));
    let (Some(unit), Some(step)) = (
        options.rate_unit.or(published.map(|_| Bitrate::from_bps(1.0))),
        options.step.or(published.map(|(_, seconds)| Duration::from_secs(*seconds))),
    ) else {
        let question = "each row looks like a trace, but the file does not say the unit or how \
                        long a value lasts";
        let options = "\":rate-unit=bit,step=1s\" (or name columns, as in \":time=1,rate=2\")";
        return Err(ErrorKind::Ambiguous { question: question.to_owned(), options }.into());
    };
    let mut diagnostics = Diagnostics::default();
    let reading = format!("a value of 1 is {unit}, and each lasts {step:?}");
    match options.step {
        Some(_) => diagnostics.notes.push(reading),
        None => diagnostics.warnings.push(format!(
            "the file has no times, and is read like the set of Luu et al. that has its shape: \
             {reading}; step= says otherwise"
        )),
    }
    let missing = values().filter(|value| value.is_nan()).count();
    if missing > 0 {
        diagnostics.warnings.push(format!(
            "cells without a rate are left out, and the next one covers their time: {missing}"
        ));
    }
    let entry = |(number, (line, values)): (usize, (usize, Vec<f64>))| {
        let mut steps = Steps::default();
        let mut runs = values.split_inclusive(|value| !value.is_nan());
        let pushed = runs.try_for_each(|run| match run[run.len() - 1] {
            value if value.is_nan() => Ok(()),
            value => steps.push(step.saturating_mul(run.len() as u32), unit * value),
        });
        let trace = pushed.and_then(|()| steps.finish()).map_err(|error| error.at(line));
        Entry { name: number.to_string(), trace }
    };
    Ok(Document { format: NAME, traces: (1..).zip(rows).map(entry).collect(), diagnostics })
}
