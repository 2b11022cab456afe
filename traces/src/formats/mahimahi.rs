//! Mahimahi's traces: on each line, a millisecond at which one packet may cross.

use super::error::excerpt;
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError, Table};
use crate::{Capacity, OpportunityTrace};

const NAME: &str = "mahimahi";
/// A longer column of rates is not in rising order by chance.
const SHORT: usize = 30;
const OTHER_READINGS: &str = "if these are rates and not Mahimahi's milliseconds, add \
    \":step=1s,rate-unit=Mbit\", and if they are LeoReplayer's delays, give the link the delay \
    \"trace:FILE:step=10ms\"";

pub(super) fn format<'a>() -> Format<Table<'a>> {
    let about = "a Mahimahi trace, as it is one column of numbers";
    Format { name: NAME, about, options: &["decimal"], recognises, read }
}

fn recognises(table: &Table, options: &Options) -> bool {
    table.width() == 1
        && options.purpose.needs_rates()
        && options.step.is_none()
        && options.rate_unit.is_none()
        && !options.name_a_column()
        && !table.has_titled_columns()
}

fn read(table: &Table, options: &Options) -> Result<Document, ParseError> {
    let mut millis: Vec<u32> = Vec::new();
    let (first, last) = table.for_each_row(|row| {
        let cell = row.cell(0);
        let time = match cell.parse() {
            Ok(time) => time,
            Err(_) => whole_millis(row.amount(0, "a whole number of milliseconds")?, cell)?,
        };
        if let Some(previous) = millis.last().filter(|previous| **previous > time) {
            let reason =
                format!("time runs backwards, from {previous} to {time}; {OTHER_READINGS}");
            return Err(ErrorKind::Layout(reason));
        }
        millis.push(time);
        Ok(())
    })?;
    let mut diagnostics = Diagnostics::default();
    let is_declared =
        options.format.is_some() || options.has_mahimahi_name || !table.titles().is_empty();
    if !is_declared && may_be_rates(&millis) {
        diagnostics.warnings.push(format!(
            "read as the milliseconds at which a packet may cross, which format=mahimahi confirms; \
             {OTHER_READINGS}"
        ));
    }
    let opportunities = OpportunityTrace::new(millis).map_err(|_| {
        let reason = "every timestamp is zero, so the trace lasts no time; end it with a later one";
        ErrorKind::Layout(reason.to_owned()).between(first, last)
    })?;
    Ok(Document::single(NAME, Capacity::Opportunities(opportunities).into(), diagnostics))
}

/// People write short Mahimahi traces for constant rates: one line, or a pattern that spreads its
/// packets as evenly as whole milliseconds allow.
fn may_be_rates(millis: &[u32]) -> bool {
    let (count, last) = (millis.len(), millis.last().map_or(0, |last| *last as usize));
    let gap = last as f64 / count as f64;
    let is_even = (1..)
        .zip(millis)
        .all(|(place, time)| (f64::from(*time) - gap * f64::from(place)).abs() < 1.0);
    let is_pattern = count == 1 || last == 1 || (is_even && (gap <= 1.0 || gap.fract() != 0.0));
    !is_pattern && (count <= SHORT || millis[0] as usize == last)
}

/// A timestamp as a spreadsheet writes it: `12.0` or `1.2E+01`.
fn whole_millis(value: f64, cell: &str) -> Result<u32, ErrorKind> {
    if value > f64::from(u32::MAX) {
        return Err(ErrorKind::OverLimit("the timestamp", "49 days"));
    }
    if value.fract() != 0.0 {
        let cell = excerpt(cell);
        return Err(ErrorKind::Layout(format!("{cell:?} is not a whole number; {OTHER_READINGS}")));
    }
    Ok(value as u32)
}
