//! The numbers of the chosen columns, before the units of times and rates are settled.

use std::time::Duration;

use super::layout::{Column, Layout, Quantity};
use super::times::Clock;
use super::units::PathUnits;
use crate::Bitrate;
use crate::formats::error::excerpt;
use crate::formats::table::Row;
use crate::formats::title::Title;
use crate::formats::units::{rate_unit, time_unit};
use crate::formats::{ErrorKind, Options, ParseError, Table};

/// Medians are taken over about this many rows.
pub(super) const MEDIAN_ROWS: usize = 10_000;

pub(super) struct Sample {
    pub line: u32,
    /// Its place in [`Samples::path`].
    pub index: u32,
    pub time: f64,
    /// A rate in the file's unit, bytes, a round trip in seconds, or a loss as a fraction.
    pub value: f64,
}

/// The first line that something is true of, and how many there are.
pub(super) type Tally = Option<(usize, usize)>;

#[derive(Default)]
pub(super) struct Samples {
    /// At least two, of which not all have one time.
    pub rows: Vec<Sample>,
    /// The round trips in seconds and the losses that go with rates; empty if no column has them.
    pub path: Vec<(Option<f64>, Option<f64>)>,
    pub time_unit: Option<Duration>,
    pub rate_unit: Option<Bitrate>,
    pub are_dated: bool,
    pub lines: (usize, usize),
    pub without_value: Tally,
    pub without_time: Tally,
    pub merged: usize,
    /// How many rows the last sample stands for.
    in_last: f64,
}

impl Samples {
    pub fn read(
        table: &Table,
        layout: &Layout,
        options: &Options,
        rate_unit: Option<Bitrate>,
        units: &PathUnits,
    ) -> Result<Samples, ParseError> {
        let clock = layout.time.map(|column| Clock::new(table, layout, column, options));
        let mut clock = clock.transpose()?;
        let are_dated = clock.as_ref().is_some_and(|clock| clock.is_dated);
        let mut samples = Samples { rate_unit, are_dated, ..Samples::default() };
        if clock.is_none() {
            // The start of the first step.
            samples.rows.push(Sample { line: 0, index: u32::MAX, time: 0.0, value: 0.0 });
        }
        let mut count = 0.0;
        samples.lines = table.for_each_row(|row| {
            let is_other = |(column, way)| Title::new(row.cell(column)).direction() != Some(way);
            if layout.filter.is_some_and(is_other) {
                return Ok(());
            }
            count += 1.0;
            match clock.as_mut().map_or(Ok(Some(count)), |clock| clock.read(row))? {
                Some(time) => samples.add(row, time, layout, units)?,
                None => samples.without_time.get_or_insert((row.line, 0)).1 += 1,
            }
            Ok(())
        })?;
        samples.time_unit = options.step.or(clock.and_then(|clock| clock.unit));
        let (first, last) = samples.lines;
        match &samples.rows[..] {
            [] => Err(ErrorKind::Empty.between(first, last)),
            [start, rest @ ..] if rest.iter().any(|row| row.time != start.time) => Ok(samples),
            _ => Err(ErrorKind::OneRow.between(first, last)),
        }
    }

    /// The median interval, in the file's unit.
    pub fn usual_step(&self) -> f64 {
        let steps = self.rows.windows(2).map(|pair| pair[1].time - pair[0].time);
        median(steps.filter(|step| *step > 0.0).step_by(self.rows.len() / MEDIAN_ROWS + 1))
    }

    /// The median of the values above zero, in the file's unit.
    pub fn usual_value(&self) -> f64 {
        let values = self.rows.iter().map(|row| row.value).filter(|value| *value > 0.0);
        median(values.step_by(self.rows.len() / MEDIAN_ROWS + 1))
    }

    fn add(
        &mut self,
        row: &Row,
        time: f64,
        layout: &Layout,
        units: &PathUnits,
    ) -> Result<(), ErrorKind> {
        let value = match layout.quantity {
            _ if row.is_missing(layout.value.index) => None,
            Quantity::Rate => Some(self.rate(row, layout.value)?),
            Quantity::Bytes => Some(row.amount(layout.value.index, "a number of bytes")?),
            Quantity::Loss => loss(row, layout.value, units)?,
            quantity => rtt(row, layout.value, quantity, units)?,
        };
        let Some(value) = value else {
            self.without_value.get_or_insert((row.line, 0)).1 += 1;
            return Ok(());
        };
        // A date counts whole seconds, so rows that share one are different measurements.
        if let Some(last) = self.rows.last_mut()
            && last.time == time
            && self.are_dated
            && layout.quantity != Quantity::Bytes
        {
            self.in_last += 1.0;
            self.merged += 1;
            last.value += (value - last.value) / self.in_last;
            return Ok(());
        }
        self.in_last = 1.0;
        self.rows.push(Sample {
            line: row.line as u32,
            index: self.path.len() as u32,
            time,
            value,
        });
        if layout.delay.is_some() || layout.loss.is_some() {
            self.path.push((
                layout
                    .delay
                    .map_or(Ok(None), |(column, quantity)| rtt(row, column, quantity, units))?,
                layout.loss.map_or(Ok(None), |column| loss(row, column, units))?,
            ));
        }
        Ok(())
    }

    fn rate(&mut self, row: &Row, column: Column) -> Result<f64, ErrorKind> {
        let (value, Some(name)) = amount(row, column, "a rate")? else {
            return row.amount(column.index, "a rate");
        };
        let unit = rate_unit(name).ok_or_else(|| {
            ErrorKind::not_a("a unit of rate, such as kbit/s, Mbps or MiB/s", name)
        })?;
        if self.rate_unit.is_none() && self.usual_value() > 0.0 {
            return Err(ErrorKind::Ambiguous {
                question: "this rate has a unit and those above have none".to_owned(),
                options: "\":rate-unit=Mbit\"",
            });
        }
        Ok(value * unit.bps() / self.rate_unit.get_or_insert(unit).bps())
    }
}

pub(super) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}

/// A number that is not negative, with its own unit if it has one.
fn amount<'a>(
    row: &'a Row,
    column: Column,
    wanted: &'static str,
) -> Result<(f64, Option<&'a str>), ErrorKind> {
    let cell = row.cell(column.index);
    match row.measure(column.index, column.units) {
        Some((value, _)) if value < 0.0 => Err(ErrorKind::Negative(excerpt(cell))),
        Some(measure) => Ok(measure),
        None => Err(ErrorKind::not_a(wanted, cell)),
    }
}

/// In seconds.
fn rtt(
    row: &Row,
    column: Column,
    quantity: Quantity,
    units: &PathUnits,
) -> Result<Option<f64>, ErrorKind> {
    let is_timeout = || {
        ["-1", "timeout", "timed out"]
            .iter()
            .any(|mark| mark.eq_ignore_ascii_case(row.cell(column.index)))
    };
    if row.is_missing(column.index) || is_timeout() {
        return Ok(None);
    }
    let (value, unit) = match amount(row, column, "a delay")? {
        (value, Some(name)) => {
            (value, time_unit(name).ok_or_else(|| ErrorKind::not_a("a unit of time", name))?)
        }
        (value, None) => {
            let options = match quantity {
                Quantity::OneWay => "\"delay=COLUMN,delay-unit=ms\"",
                _ => "\"rtt=COLUMN,rtt-unit=ms\"",
            };
            let unknown =
                || ErrorKind::Ambiguous { question: "the delays have no unit".into(), options };
            (value, units.delay.ok_or_else(unknown)?)
        }
    };
    let ways = if quantity == Quantity::OneWay { 2.0 } else { 1.0 };
    Ok(Some(value * ways * unit.as_secs_f64()))
}

fn loss(row: &Row, column: Column, units: &PathUnits) -> Result<Option<f64>, ErrorKind> {
    if row.is_missing(column.index) {
        return Ok(None);
    }
    if let Ok(is_lost) = row.cell(column.index).to_lowercase().parse::<bool>() {
        return Ok(Some(f64::from(is_lost)));
    }
    match amount(row, column, "a loss")? {
        (percent, Some("%")) => Ok(Some(percent / 100.0)),
        (_, Some(_)) => Err(ErrorKind::not_a("a loss", row.cell(column.index))),
        (value, None) => {
            let unknown = || ErrorKind::Ambiguous {
                question: "the loss may be a fraction or a percentage".to_owned(),
                options: "\"loss=COLUMN,loss-unit=fraction\" or \"loss=COLUMN,loss-unit=percent\"",
            };
            Ok(Some(value * units.loss.ok_or_else(unknown)?))
        }
    }
}
