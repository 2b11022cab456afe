//! Tables with a column of times and a column of rates, delays or losses: the two-column format of
//! Pensieve, Oboe's, the Irish 4G and 5G logs, LeoReplayer's delays, and any CSV.
//!
//! [`layout`] picks the columns, [`samples`] and [`times`] read their numbers, [`units`] settles
//! what those stand for, and [`checks`] asks whether the result is plausible.

mod checks;
mod layout;
mod samples;
mod times;
mod units;

use std::time::Duration;

use checks::Scale;
use layout::{Layout, Quantity};
use samples::{Sample, Samples};
use units::{PathUnits, Units};

use super::date::DAY;
use super::error::excerpt;
use super::options::Stamp;
use super::steps::{NO_RATE, Steps, span_of};
use super::title::Title;
use super::{Diagnostics, Document, Format, Options, ParseError, Table};
use crate::Bitrate;

/// The first line of a file of ours whose times a reader might otherwise take for mistakes.
pub(crate) const EXACT_TIMES: &str = "# Each rate holds until the time of its row.";
const SECOND: Duration = Duration::from_secs(1);

pub(super) fn format<'a>() -> Format<Table<'a>> {
    let options = &[
        "time",
        "rate",
        "bytes",
        "rtt",
        "delay",
        "loss",
        "time-unit",
        "rate-unit",
        "rtt-unit",
        "delay-unit",
        "loss-unit",
        "step",
        "stamp",
        "direction",
        "decimal",
        "dates",
    ];
    Format { name: "columns", about: "a table", options, recognises: |_, _| true, read }
}

fn read(table: &Table, options: &Options) -> Result<Document, ParseError> {
    let layout = Layout::of(table, options)?;
    let mut diagnostics = Diagnostics::default();
    let rate_unit = units::stated_rate_unit(table, &layout, options, &mut diagnostics)?;
    if layout.quantity == Quantity::Rate {
        checks::thousands(table, layout.value.index, Scale::Rate(rate_unit), &mut diagnostics)?;
    }
    if let Some(time) = layout.time {
        let stated = options.time_unit.or(Title::new(table.heading(time.index)).time_unit().unit());
        checks::thousands(table, time.index, Scale::Time(stated), &mut diagnostics)?;
    }
    let path_units = PathUnits::of(table, &layout, options, &mut diagnostics);
    let mut samples = Samples::read(table, &layout, options, rate_unit, &path_units)?;
    let is_titled = layout.time.is_some_and(|time| !table.heading(time.index).is_empty());
    if (is_titled || samples.are_dated) && samples.rows.is_sorted_by(|a, b| a.time >= b.time) {
        samples.rows.reverse();
        diagnostics.warnings.push("the newest row comes first, so they are read upwards".into());
    }
    let units = Units::of(table, &layout, &samples, &mut diagnostics)?;
    let are_counts = layout.quantity == Quantity::Bytes;
    times::drop_steps_back(&mut samples.rows, units.time, are_counts, &mut diagnostics)?;
    diagnostics.notes.insert(0, describe(table, &layout, &units));
    checks::report_rows(&samples, &layout, &mut diagnostics);
    if table.preamble().next() != Some(EXACT_TIMES) {
        diagnostics.warnings.extend(checks::times(&samples, &layout, &units));
    }
    let name = match table.width() {
        _ if layout::is_irish(table, layout.value.index) => "irish-csv",
        1 if layout.quantity == Quantity::OneWay => "delays",
        2 if units.is_oboe => "oboe",
        2 if layout.value.units.is_none() => "two-column",
        _ => "csv",
    };
    let (first, last) = samples.lines;
    let steps = steps(samples, layout.quantity, &units, options.stamp.unwrap_or(Stamp::End))?;
    let trace = steps.finish_for(options.purpose).map_err(|error| error.between(first, last))?;
    Ok(Document::single(name, trace, diagnostics))
}

fn steps(
    samples: Samples,
    quantity: Quantity,
    units: &Units,
    stamp: Stamp,
) -> Result<Steps, ParseError> {
    let mut steps = Steps::default();
    let origin = samples.rows[0].time;
    let since_origin = |sample: &Sample| match sample.time - origin {
        // A day's decimals do not come out even in seconds.
        days if units.time.as_secs_f64() == DAY => {
            span_of((days * DAY * 1e3).round() / 1e3, SECOND)
        }
        time => span_of(time, units.time),
    };
    let count = samples.rows.len();
    let mut bytes = 0.0;
    for index in usize::from(stamp == Stamp::End)..count {
        let sample = &samples.rows[index];
        // The last of the rows that start their intervals lasts as long as the one before it.
        let end = if stamp == Stamp::End { index } else { (index + 1).min(count - 1) };
        let span = since_origin(&samples.rows[end]) - since_origin(&samples.rows[end - 1]);
        let (mut rtt, mut loss) =
            samples.path.get(sample.index as usize).copied().unwrap_or_default();
        let rate = match quantity {
            Quantity::Rate => units.rate.unwrap_or(NO_RATE) * sample.value,
            Quantity::Bytes if span.is_zero() => {
                bytes += sample.value;
                continue;
            }
            Quantity::Bytes => {
                let bits = (std::mem::take(&mut bytes) + sample.value) * 8.0;
                Bitrate::from_bps(bits / span.as_secs_f64())
            }
            Quantity::RoundTrip | Quantity::OneWay => {
                rtt = Some(sample.value);
                NO_RATE
            }
            Quantity::Loss => {
                loss = Some(sample.value);
                NO_RATE
            }
        };
        rtt.map_or(Ok(()), |rtt| steps.set_rtt(span_of(rtt, SECOND)))
            .and_then(|()| loss.map_or(Ok(()), |loss| steps.set_loss(loss)))
            .and_then(|()| steps.push(span, rate))
            .map_err(|error| error.at(sample.line as usize))?;
    }
    Ok(steps)
}

fn describe(table: &Table, layout: &Layout, units: &Units) -> String {
    let column = |index: usize| match table.titles().get(index) {
        Some(title) => format!("{:?}", excerpt(title)),
        None => format!("column {}", index + 1),
    };
    let time = match layout.time {
        Some(time) => format!("time is {} in units of {:?}", column(time.index), units.time),
        None => format!("each row lasts {:?}", units.time),
    };
    let name = column(layout.value.index);
    let value = match (layout.quantity, layout.value.units, units.rate) {
        (Quantity::Rate, None, Some(unit)) => format!("rate is {name} in units of {unit}"),
        (Quantity::Rate, Some(at), _) => format!("rate is {name} in the units of {}", column(at)),
        (Quantity::Rate | Quantity::Bytes, ..) => format!("bytes are {name}"),
        (Quantity::RoundTrip, ..) => format!("the round trip is {name}"),
        (Quantity::OneWay, ..) => format!("the one-way delay is {name}"),
        (Quantity::Loss, ..) => format!("loss is {name}"),
    };
    match layout.filter {
        Some((_, way)) => format!("{time}; {value}, in the rows of the {}", way.name()),
        None => format!("{time}; {value}"),
    }
}
