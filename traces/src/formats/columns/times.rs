//! A column of times: numbers, dates or times of day, and the order that they must come in.

use std::time::Duration;

use super::layout::{Column, Layout};
use super::samples::Sample;
use crate::formats::date::{DAY, Date, DateOrder, Timestamp};
use crate::formats::error::excerpt;
use crate::formats::steps::MAX_STEP_BACK;
use crate::formats::table::Row;
use crate::formats::title::Title;
use crate::formats::units::time_unit;
use crate::formats::{Diagnostics, ErrorKind, Options, ParseError, Table};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// Reads each row's time.
pub(super) struct Clock {
    column: Column,
    date: Option<usize>,
    pub is_dated: bool,
    /// As far as options, the title or the cells have stated it.
    pub unit: Option<Duration>,
    order: DateOrder,
    /// What the last field of a time like `10:30` counts.
    last_field: Option<Duration>,
    /// For times of day: the last one, and the seconds of the midnights passed.
    previous: f64,
    days: f64,
}

impl Clock {
    pub fn new(
        table: &Table,
        layout: &Layout,
        column: Column,
        options: &Options,
    ) -> Result<Clock, ParseError> {
        let title = Title::new(table.heading(column.index));
        let example = table.examples().get(column.index).copied().unwrap_or("");
        let pictured =
            [("hh", MINUTE), ("ss", SECOND)].into_iter().find(|(part, _)| title.has(&[part]));
        // Eight digits may as well be a count as a date.
        let is_dated = Timestamp::parse(example)
            .is_some_and(|stamp| stamp.clock.is_some() || table.number(example).is_none());
        let stated = options.time_unit.or(title.time_unit().unit());
        let is_dated = is_dated && (table.number(example).is_none() || stated.is_none());
        Ok(Clock {
            column,
            date: layout.date,
            is_dated,
            unit: if is_dated { Some(SECOND) } else { stated },
            order: match options.dates {
                Some(order) => order,
                None if is_dated => date_order(table, column.index, layout.date)?,
                None => DateOrder::Day,
            },
            last_field: options.time_unit.or(pictured.map(|(_, unit)| unit)),
            previous: 0.0,
            days: 0.0,
        })
    }

    /// Nothing if the row has no time.
    pub fn read(&mut self, row: &Row) -> Result<Option<f64>, ErrorKind> {
        if row.is_missing(self.column.index) {
            return Ok(None);
        }
        let cell = row.cell(self.column.index);
        let wrong =
            || ErrorKind::not_a("a time like the others, such as 1.5 or 2024-05-01 12:00:00", cell);
        if !self.is_dated {
            return match row.measure(self.column.index, self.column.units).ok_or_else(wrong)? {
                (time, None) => Ok(Some(time)),
                (time, Some(unit)) => {
                    let unit = time_unit(unit).ok_or_else(wrong)?;
                    Ok(Some(time * unit.div_duration_f64(*self.unit.get_or_insert(unit))))
                }
            };
        }
        let stamp = stamp(cell, self.date.map(|date| row.cell(date))).ok_or_else(wrong)?;
        let mut seconds = stamp.seconds(self.order).ok_or_else(wrong)?;
        if stamp.has_two_fields {
            let unit = self.last_field.ok_or_else(|| ErrorKind::Ambiguous {
                question: format!("{:?} may end in minutes or in seconds", excerpt(cell)),
                options: "\":time-unit=min\" or \":time-unit=s\"",
            })?;
            seconds *= unit.div_duration_f64(MINUTE);
        }
        if stamp.date.is_none() {
            // Minutes and seconds alone start again each hour.
            let turn =
                if cell.matches(':').count() == 1 && seconds < 3600.0 && self.previous < 3600.0 {
                    3600.0
                } else {
                    DAY
                };
            let step = seconds - std::mem::replace(&mut self.previous, seconds);
            if step < -turn / 2.0 {
                self.days += turn;
            } else if step < 60.0 - DAY / 2.0 {
                // A clock of twelve hours without AM and PM.
                self.days += DAY / 2.0;
            } else if step > turn - 60.0 && self.days > 0.0 {
                self.days -= turn;
            }
            seconds += self.days;
        }
        Ok(Some(seconds))
    }
}

fn stamp(time: &str, date: Option<&str>) -> Option<Timestamp> {
    let stamp = Timestamp::parse(time)?;
    let Some(date) = date else { return Some(stamp) };
    Some(Timestamp { date: Some(Timestamp::parse(date)?.date?), has_two_fields: false, ..stamp })
}

/// The order matters only where the date changes, and there a recording usually just runs on.
fn date_order(table: &Table, time: usize, date: Option<usize>) -> Result<DateOrder, ParseError> {
    let mut dates = date.map(|date| table.cells(date));
    let mut stamps = table.cells(time).filter_map(|(line, cell)| {
        let date = dates.as_mut().and_then(Iterator::next).map(|(_, date)| date);
        Some((line, date.unwrap_or(cell), stamp(cell, date)?))
    });
    let Some((_, _, mut last @ Timestamp { date: Some(Date::Numbers(_)), .. })) = stamps.next()
    else {
        return Ok(DateOrder::Day);
    };
    // Each order that fits so far, with the steps in which the date changes.
    let mut fitting: Vec<(DateOrder, Vec<f64>)> =
        DateOrder::ALL.map(|order| (order, Vec::new())).into();
    fitting.retain(|(order, _)| last.seconds(*order).is_some());
    let mut first_change = None;
    for (line, cell, stamp) in stamps {
        if stamp.date != last.date {
            first_change.get_or_insert((line, cell));
            let step = |order| Some(stamp.seconds(order)? - last.seconds(order)?);
            // A date that fits no order is reported when its row is read.
            if fitting.iter().any(|(order, _)| step(*order).is_some()) {
                fitting.retain_mut(|(order, steps)| {
                    step(*order).map(|step| steps.push(step)).is_some()
                });
            }
        }
        last = stamp;
    }
    let tests: [fn(&f64) -> bool; 3] =
        [|_| true, |step| step.abs() < DAY / 2.0, |step| *step > 0.0];
    for test in tests {
        let passing: Vec<_> = fitting.iter().filter(|(_, steps)| steps.iter().all(test)).collect();
        if let Some((order, steps)) = passing.first()
            && passing.iter().all(|(_, others)| others == steps)
        {
            return Ok(*order);
        }
    }
    let (line, cell) = first_change.unwrap_or((1, ""));
    let question = format!("the date {:?} may have the day or the month first", excerpt(cell));
    let options = "\":dates=day-first\" or \":dates=month-first\"";
    Err(ErrorKind::Ambiguous { question, options }.at(line))
}

/// Leaves out the rows that a clock's correction put before those above them. Counts of bytes are
/// passed on to the next row.
pub(super) fn drop_steps_back(
    rows: &mut Vec<Sample>,
    unit: Duration,
    are_counts: bool,
    diagnostics: &mut Diagnostics,
) -> Result<(), ParseError> {
    let (total, mut latest) = (rows.len(), rows[0].time);
    let (mut first, mut too_far) = (None, None);
    let (mut is_behind, mut carried) = (false, 0.0);
    rows.retain_mut(|row| {
        is_behind = row.time < latest || (is_behind && row.time == latest);
        if is_behind {
            let back = (latest - row.time) * unit.as_secs_f64();
            first.get_or_insert((row.line, back));
            if back > MAX_STEP_BACK {
                too_far.get_or_insert((row.line, back));
            }
            carried += if are_counts { row.value } else { 0.0 };
        } else {
            latest = row.time;
            row.value += std::mem::take(&mut carried);
        }
        !is_behind
    });
    let dropped = total - rows.len();
    // So many rows out of order are no correction of a clock.
    let is_disorder = dropped * if is_behind { 4 } else { 2 } > total;
    if let Some((line, seconds)) = too_far.or(first.filter(|_| is_disorder)) {
        return Err(ErrorKind::Backwards { seconds }.at(line as usize));
    }
    if let Some((line, seconds)) = first {
        diagnostics.warnings.push(format!(
            "the clock steps back by {} s on line {line}; rows are left out until it has caught up: \
             {dropped}",
            (seconds * 1e6).round() / 1e6
        ));
    }
    Ok(())
}
