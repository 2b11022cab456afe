//! What a table's user should know of how it was read, and signs that the reading is wrong.

use std::time::Duration;

use super::layout::{Layout, Quantity};
use super::samples::{Sample, Samples};
use super::units::Units;
use crate::Bitrate;
use crate::formats::error::excerpt;
use crate::formats::steps::span_of;
use crate::formats::{Diagnostics, ErrorKind, ParseError, Table};

/// An interval this many times the usual one is a gap in the recording.
const GAP_FACTOR: f64 = 30.0;
const MIN_GAP: Duration = Duration::from_secs(60);
/// Rows that a buffer let out together are this many times closer than the mean step, and at
/// most `MAX_BUNCHED` apart.
const BUNCH_FACTOR: f64 = 20.0;
const MAX_BUNCHED: Duration = Duration::from_millis(10);
/// No recording of a usable link stays under this.
const SLOW: Bitrate = Bitrate::from_kbps(50.0);

/// The stated unit of a column.
pub(super) enum Scale {
    Rate(Option<Bitrate>),
    Time(Option<Duration>),
}

/// Says what was left out or merged.
pub(super) fn report_rows(samples: &Samples, layout: &Layout, diagnostics: &mut Diagnostics) {
    let Diagnostics { warnings, notes } = diagnostics;
    if !layout.unused.is_empty() {
        warnings.push(format!(
            "not replayed: {}; to replay a column, add rtt=COLUMN,rtt-unit=ms or \
             loss=COLUMN,loss-unit=fraction",
            layout.unused.join(", ")
        ));
    }
    if samples.rows[0].time != 0.0 && !samples.are_dated {
        notes.push(format!("the first time, {}, is moved to zero", samples.rows[0].time));
    }
    if let Some((line, count)) = samples.without_value {
        let what = match layout.quantity {
            Quantity::Rate | Quantity::Bytes => "rate",
            Quantity::RoundTrip | Quantity::OneWay => "delay",
            Quantity::Loss => "loss",
        };
        warnings.push(format!(
            "rows without a {what} are left out, and a neighbour's {what} covers their time: \
             {count}, the first on line {line}"
        ));
    }
    if let Some((line, count)) = samples.without_time {
        warnings
            .push(format!("rows without a time are left out: {count}, the first on line {line}"));
    }
    if samples.merged > 0 {
        notes.push(format!("rows averaged with others of the same timestamp: {}", samples.merged));
    }
    let mut repeats = samples.rows.windows(2).filter(|pair| length(pair) == 0.0);
    if let Some(pair) = repeats.next() {
        warnings.push(format!(
            "rows that repeat the time before them last no time: {}, the first on line {}",
            1 + repeats.count(),
            pair[1].line
        ));
    }
}

/// Times that are valid, but unlike those of a recording.
pub(super) fn times(samples: &Samples, layout: &Layout, units: &Units) -> Option<String> {
    // Counts of bytes are right however their times fall.
    let bunched =
        || bunched(&samples.rows, units.time).filter(|_| layout.quantity != Quantity::Bytes);
    layout.time?;
    too_short(samples, units.time)
        .or_else(|| packed_clock(samples))
        .or_else(bunched)
        .or_else(|| gap(samples, units.time))
}

fn too_short(samples: &Samples, unit: Duration) -> Option<String> {
    let rows = &samples.rows;
    let total = span_of(rows[rows.len() - 1].time - rows[0].time, unit);
    let is_dense = span_of(samples.usual_step(), unit) < Duration::from_micros(500);
    (total < Duration::from_millis(if is_dense { 1_000 } else { 20 })).then(|| {
        format!(
            "the whole trace lasts only {total:?}; if the times have another unit, add time-unit=, \
             and if they are not when the rows were measured, add step="
        )
    })
}

/// Times of day without their colons jump by 40 at each minute.
fn packed_clock(samples: &Samples) -> Option<String> {
    let is_clock =
        |row: &Sample| row.time < 240_000.0 && row.time % 100.0 < 60.0 && row.time % 1e4 < 6e3;
    let step = samples.usual_step();
    let jump = samples.rows.windows(2).find(|pair| length(pair) == step + 40.0)?;
    (!samples.are_dated && samples.rows.iter().all(is_clock)).then(|| {
        format!(
            "the times look like hhmmss, and are read as plain numbers that jump on line {}; if \
             they are times of day, add step={step}s",
            jump[1].line
        )
    })
}

fn bunched(rows: &[Sample], unit: Duration) -> Option<String> {
    let mean = (rows[rows.len() - 1].time - rows[0].time) / (rows.len() - 1) as f64;
    let limit = (mean / BUNCH_FACTOR).min(MAX_BUNCHED.div_duration_f64(unit));
    let count = rows.windows(2).filter(|pair| length(pair) > 0.0 && length(pair) < limit).count();
    if count < 3 || count * 5 < rows.len() * 2 {
        return None;
    }
    let last_bunch = 1 + rows.windows(2).rposition(|pair| length(pair) >= limit)?;
    let step = (rows[last_bunch].time - rows[0].time) / last_bunch as f64 * unit.as_secs_f64();
    Some(format!(
        "{count} of {} rows come in bunches, as when buffered output is stamped late, so the first of \
         each bunch counts for nearly all of its time; if they were measured evenly, add step={}s",
        rows.len(),
        (step * 1e3).round().max(1.0) / 1e3
    ))
}

fn gap(samples: &Samples, unit: Duration) -> Option<String> {
    let pair = samples.rows.windows(2).max_by(|a, b| length(a).total_cmp(&length(b)))?;
    let span = span_of(length(pair), unit);
    (length(pair) > GAP_FACTOR * samples.usual_step() && span > MIN_GAP).then(|| {
        format!(
            "a gap of {:.0} s ends on line {}; it is replayed at one rate, not as an outage",
            span.as_secs_f64(),
            pair[1].line
        )
    })
}

/// In `1.500`, the point may come before decimals or between thousands, and so may a comma. Where
/// nothing else in the table has settled that, the column's other numbers and their unit may.
pub(super) fn thousands(
    table: &Table,
    column: usize,
    unit: Scale,
    diagnostics: &mut Diagnostics,
) -> Result<(), ParseError> {
    let Some(mark) = table.assumed_decimal_mark() else { return Ok(()) };
    let (mut first, mut highest) = (None, 0.0f64);
    let (mut has_bare, mut has_padded) = (false, false);
    for (line, cell) in table.cells(column) {
        let Some(value) = table.number(cell) else { continue };
        match cell.split_once(mark) {
            Some((_, decimals)) if decimals.len() == 3 && (1.0..1000.0).contains(&value) => {
                first.get_or_insert((line, cell));
                has_padded |= decimals.ends_with('0');
                highest = highest.max(value);
            }
            None if value < 1000.0 => has_bare |= value > 0.0,
            _ => return Ok(()),
        }
    }
    let Some((line, cell)) = first else { return Ok(()) };
    // What pads its decimals with zeros gives them to every number.
    let is_mixed = has_bare && has_padded;
    let (is_small_unit, is_tiny) = match unit {
        Scale::Rate(Some(unit)) => (unit < Bitrate::from_mbps(1.0), unit * highest < SLOW),
        Scale::Time(Some(unit)) => (unit.as_secs() == 0, span_of(highest, unit).as_secs() == 0),
        Scale::Rate(None) | Scale::Time(None) => (false, false),
    };
    let question = format!("the {mark:?} in {:?} may mark decimals or thousands", excerpt(cell));
    let options = "\":decimal=point\" (1.5 is 3/2) or \":decimal=comma\" (1,5 is 3/2)";
    let doubt = ErrorKind::Ambiguous { question, options }.at(line);
    let is_european = table.has_semicolons() && mark == '.';
    if is_small_unit && (is_mixed || (is_tiny && table.has_semicolons())) {
        return Err(doubt);
    }
    if is_mixed || is_tiny || (is_european && is_small_unit) {
        diagnostics.warnings.push(format!("read with decimals, but on {doubt}"));
    }
    Ok(())
}

fn length(pair: &[Sample]) -> f64 {
    pair[1].time - pair[0].time
}
