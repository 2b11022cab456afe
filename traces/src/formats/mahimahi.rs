//! Mahimahi's traces: on each line, a millisecond at which one packet may cross.

use super::error::excerpt;
use super::{Document, Fault, Format, Options, ParseError, Remarks, Table};
use crate::{Capacity, OpportunityTrace};

const NAME: &str = "mahimahi";
const IF_RATES: &str = ", or add \":step=1s,rate-unit=Mbit\" if these are rates and not \
                        Mahimahi's milliseconds";

pub(super) fn format<'a>() -> Format<Table<'a>> {
    Format { name: NAME, options: &["decimal"], recognises, read }
}

fn recognises(table: &Table, options: &Options) -> bool {
    table.width() == 1
        && options.step.is_none()
        && options.rate_unit.is_none()
        && !options.name_a_column()
        && !table.titles().iter().any(|title| super::columns::is_rate_title(title))
}

fn read(table: &Table, _: &Options) -> Result<Document, ParseError> {
    let mut millis: Vec<u32> = Vec::new();
    let (first, last) = table.for_each_row(|row| {
        let cell = row.cell(0);
        let time = match cell.parse() {
            Ok(time) => time,
            Err(_) => whole_millis(row.amount(0, "a whole number of milliseconds")?, cell)?,
        };
        if let Some(previous) = millis.last().filter(|previous| **previous > time) {
            let (from, to) = (previous.to_string(), time.to_string());
            return Err(Fault::Backwards { from, to, advice: IF_RATES });
        }
        millis.push(time);
        Ok(())
    })?;
    let opportunities = OpportunityTrace::new(millis).map_err(|_| {
        let reason = "every timestamp is zero, so the trace lasts no time; end it with a later one";
        Fault::Layout(reason.to_owned()).between(first, last)
    })?;
    Ok(Document::single(NAME, Capacity::Opportunities(opportunities).into(), Remarks::default()))
}

/// A timestamp as a spreadsheet writes it: `12.0` or `1.2E+01`.
fn whole_millis(value: f64, cell: &str) -> Result<u32, Fault> {
    if value > f64::from(u32::MAX) {
        return Err(Fault::OverLimit("the timestamp", "49 days"));
    }
    if value.fract() != 0.0 {
        let cell = excerpt(cell);
        return Err(Fault::Layout(format!("{cell:?} is not a whole number; correct it{IF_RATES}")));
    }
    Ok(value as u32)
}
