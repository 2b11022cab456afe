//! The numbers of the chosen columns, before their units are settled.

use std::time::Duration;

use jiff::civil::{self, DateTime};
use jiff::tz::TimeZone;

use super::layout::Layout;
use crate::Bitrate;
use crate::formats::error::excerpt;
use crate::formats::steps::span_of;
use crate::formats::table::Row;
use crate::formats::unit_names::{rate_unit, time_unit};
use crate::formats::{Fault, Options, ParseError, Table};

const SECOND: Duration = Duration::from_secs(1);
/// Medians are taken over about this many rows.
const MEDIAN_ROWS: usize = 10_000;

pub(super) struct Sample {
    pub line: usize,
    pub time: f64,
    pub value: f64,
}

#[derive(Default)]
pub(super) struct Samples {
    /// At least two, in order of time.
    pub rows: Vec<Sample>,
    /// Each row's round-trip time and loss; empty if no column has them.
    pub path: Vec<(Option<Duration>, Option<f64>)>,
    pub time_unit: Option<Duration>,
    pub rate_unit: Option<Bitrate>,
    pub counts_bytes: bool,
    pub are_dated: bool,
    pub lines: (usize, usize),
    /// The first line without a rate, and how many there are.
    pub missing: Option<(usize, usize)>,
    pub merged: usize,
    pub unused: Vec<String>,
    /// How many rows the last sample stands for.
    in_last: f64,
}

impl Samples {
    pub fn read(table: &Table, layout: &Layout, options: &Options) -> Result<Samples, ParseError> {
        let mut samples = Samples {
            time_unit: layout.time_unit,
            rate_unit: layout.rate_unit,
            counts_bytes: layout.counts_bytes,
            unused: layout.unused.clone(),
            ..Samples::default()
        };
        if options.step.is_some() {
            // The start of the first step.
            samples.rows.push(Sample { line: 0, time: 0.0, value: 0.0 });
            samples.path.extend(layout.rtt.or(layout.loss).map(|_| (None, None)));
        }
        let mut count = 0.0;
        samples.lines = table.for_each_row(|row| {
            count += 1.0;
            let time = layout.time.map_or(Ok(count), |column| samples.time(row, column))?;
            samples.add(row, time, layout)
        })?;
        let (first, last) = samples.lines;
        match &samples.rows[..] {
            [start, .., end] if start.time < end.time => Ok(samples),
            [] => Err(Fault::Empty.between(first, last)),
            _ => Err(Fault::OneRow.between(first, last)),
        }
    }

    /// The median interval, in the file's unit.
    pub fn usual_step(&self) -> f64 {
        let steps = self.rows.windows(2).map(|pair| pair[1].time - pair[0].time);
        self.median(steps.filter(|step| *step > 0.0))
    }

    /// The median of the values above zero, in the file's unit.
    pub fn usual_value(&self) -> f64 {
        self.median(self.rows.iter().map(|row| row.value).filter(|value| *value > 0.0))
    }

    fn median(&self, values: impl Iterator<Item = f64>) -> f64 {
        let mut values: Vec<f64> = values.step_by(self.rows.len() / MEDIAN_ROWS + 1).collect();
        values.sort_by(f64::total_cmp);
        values.get(values.len() / 2).copied().unwrap_or(0.0)
    }

    fn add(&mut self, row: &Row, time: f64, layout: &Layout) -> Result<(), Fault> {
        if let Some(last) = self.rows.last().filter(|last| last.time > time) {
            let (from, to) = match layout.time.filter(|_| self.are_dated) {
                Some(column) => (format!("line {}", last.line), excerpt(row.cell(column))),
                None => (last.time.to_string(), time.to_string()),
            };
            return Err(Fault::Backwards { from, to, advice: "" });
        }
        if row.is_missing(layout.value) {
            self.missing.get_or_insert((row.line, 0)).1 += 1;
            return Ok(());
        }
        let value = self.value(row, layout.value)?;
        // A date counts whole seconds, so rows that share one are different measurements.
        if let Some(last) = self.rows.last_mut()
            && last.time == time
            && self.are_dated
            && !self.counts_bytes
        {
            self.in_last += 1.0;
            self.merged += 1;
            last.value += (value - last.value) / self.in_last;
            return Ok(());
        }
        self.in_last = 1.0;
        self.rows.push(Sample { line: row.line, time, value });
        if layout.rtt.is_some() || layout.loss.is_some() {
            self.path.push((rtt(row, layout)?, loss(row, layout)?));
        }
        Ok(())
    }

    fn time(&mut self, row: &Row, column: usize) -> Result<f64, Fault> {
        let cell = row.cell(column);
        let wrong =
            || Fault::not_a("a time like the others, such as 1.5 or 2024-05-01 12:00:00", cell);
        if let Some(time) = row.number(column) {
            return if self.are_dated { Err(wrong()) } else { Ok(time) };
        }
        if let Some((time, unit)) = row.number_with_unit(column) {
            let unit = time_unit(unit).ok_or_else(wrong)?;
            return Ok(time * unit.div_duration_f64(*self.time_unit.get_or_insert(unit)));
        }
        let seconds = date_in_seconds(cell).filter(|_| self.are_dated || self.rows.is_empty());
        (self.are_dated, self.time_unit) = (true, Some(SECOND));
        seconds.ok_or_else(wrong)
    }

    fn value(&mut self, row: &Row, column: usize) -> Result<f64, Fault> {
        row.amount(column, "a rate").or_else(|fault| {
            let with_unit = row.number_with_unit(column).filter(|_| !self.counts_bytes);
            match with_unit.and_then(|(value, unit)| Some((value, rate_unit(unit)?))) {
                Some((value, _)) if value < 0.0 => Err(Fault::Negative(excerpt(row.cell(column)))),
                Some(_) if self.rate_unit.is_none() && self.usual_value() > 0.0 => {
                    Err(Fault::Ambiguous {
                        question: "this rate has a unit and those above have none".to_owned(),
                        options: "\":rate-unit=Mbit\"",
                    })
                }
                Some((value, unit)) => {
                    Ok(value * unit.bps() / self.rate_unit.get_or_insert(unit).bps())
                }
                None => Err(fault),
            }
        })
    }
}

fn rtt(row: &Row, layout: &Layout) -> Result<Option<Duration>, Fault> {
    let Some(column) = layout.rtt.filter(|column| !row.is_missing(*column)) else {
        return Ok(None);
    };
    let with_unit = row.number_with_unit(column).filter(|(value, _)| *value >= 0.0);
    if let Some(rtt) = with_unit.and_then(|(value, unit)| Some(span_of(value, time_unit(unit)?))) {
        return Ok(Some(rtt));
    }
    let unit = layout.rtt_unit.ok_or_else(|| Fault::Ambiguous {
        question: "the round-trip times have no unit".to_owned(),
        options: "\"rtt-unit=ms\"",
    })?;
    Ok(Some(span_of(row.amount(column, "a round-trip time")?, unit)))
}

fn loss(row: &Row, layout: &Layout) -> Result<Option<f64>, Fault> {
    let Some(column) = layout.loss.filter(|column| !row.is_missing(*column)) else {
        return Ok(None);
    };
    if let Some((percent @ 0.0.., "%")) = row.number_with_unit(column) {
        return Ok(Some(percent / 100.0));
    }
    let unit = layout.loss_unit.ok_or_else(|| Fault::Ambiguous {
        question: "the loss may be a fraction or a percentage".to_owned(),
        options: "\"loss-unit=fraction\" or \"loss-unit=percent\"",
    })?;
    Ok(Some(row.amount(column, "a loss")? * unit))
}

/// Seconds since some fixed moment. Only orders that cannot be mistaken are read: year first, or a
/// time of day alone.
fn date_in_seconds(cell: &str) -> Option<f64> {
    let local = || {
        let patterns = ["%Y.%m.%d_%H.%M.%S", "%Y/%m/%d %H:%M:%S%.f"];
        let patterned = patterns.iter().find_map(|pattern| DateTime::strptime(pattern, cell).ok());
        let time_of_day =
            || civil::Time::strptime("%H:%M:%S%.f", cell).ok().map(|t| t.on(1970, 1, 1));
        let date = patterned.or_else(|| cell.parse().ok()).or_else(time_of_day)?;
        TimeZone::UTC.to_timestamp(date).ok()
    };
    let moment = cell.parse::<jiff::Timestamp>().ok().or_else(local)?;
    Some(moment.as_duration().as_secs_f64())
}
