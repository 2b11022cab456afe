//! Tables with a column of times and a column of rates: the two-column format of Pensieve, Oboe's,
//! the Irish 4G and 5G logs, and any CSV whose columns the user names.

mod guess;
mod layout;
mod samples;

use std::time::Duration;

use layout::Layout;
pub(super) use layout::is_rate_title;
use samples::{Sample, Samples};

use super::options::Stamp;
use super::steps::{Steps, span_of};
use super::{Document, Format, Options, ParseError, Remarks, Table};
use crate::Bitrate;

/// An interval this many times the usual one is a gap in the recording.
const GAP_FACTOR: f64 = 30.0;
const MIN_GAP: Duration = Duration::from_secs(60);
const PREAMBLE_LINES: usize = 20;

pub(super) fn format<'a>() -> Format<Table<'a>> {
    let options = &[
        "time",
        "rate",
        "bytes",
        "rtt",
        "loss",
        "time-unit",
        "rate-unit",
        "rtt-unit",
        "loss-unit",
        "step",
        "stamp",
        "direction",
        "decimal",
    ];
    Format { name: "columns", options, recognises: |_, _| true, read }
}

fn read(table: &Table, options: &Options) -> Result<Document, ParseError> {
    let layout = Layout::of(table, options)?;
    let samples = Samples::read(table, &layout, options)?;
    let (first, last) = samples.lines;
    let mut remarks = Remarks::default();
    let units = guess::units(&samples, &mut remarks)?;
    remarks.notes.push(layout.describe(table, &units));
    if let Some(guessed) = units.rate.filter(|_| samples.rate_unit.is_none()) {
        let mentioned = table.preamble().take(PREAMBLE_LINES).find_map(layout::rate_unit_in);
        remarks
            .notes
            .push("the file does not state the unit of its rates, so that is assumed".into());
        remarks.warnings.extend(guess::doubt(&samples, guessed, mentioned));
    }
    remark_on_quirks(&samples, units.time, &mut remarks);
    let name = layout.format_name(table, &units);
    let steps = steps(samples, &units, options.stamp.unwrap_or(Stamp::End))?;
    let trace = steps.finish().map_err(|fault| fault.between(first, last))?;
    Ok(Document::single(name, trace, remarks))
}

/// What a value of 1 stands for in each column.
struct Units {
    time: Duration,
    /// Nothing where the column counts the bytes of each interval.
    rate: Option<Bitrate>,
    /// Whether the rows pair up as the start and the end of a download.
    is_oboe: bool,
}

fn steps(samples: Samples, units: &Units, stamp: Stamp) -> Result<Steps, ParseError> {
    let mut steps = Steps::default();
    let origin = samples.rows[0].time;
    let since_origin = |sample: &Sample| span_of(sample.time - origin, units.time);
    let count = samples.rows.len();
    let mut bytes = 0.0;
    for index in usize::from(stamp == Stamp::End)..count {
        let sample = &samples.rows[index];
        // The last of the rows that start their intervals lasts as long as the one before it.
        let end = if stamp == Stamp::End { index } else { (index + 1).min(count - 1) };
        let span = since_origin(&samples.rows[end]) - since_origin(&samples.rows[end - 1]);
        let rate = match units.rate {
            Some(unit) => unit * sample.value,
            None if span.is_zero() => {
                bytes += sample.value;
                continue;
            }
            None => {
                let bits = (std::mem::take(&mut bytes) + sample.value) * 8.0;
                Bitrate::from_bps(bits / span.as_secs_f64())
            }
        };
        let (rtt, loss) = samples.path.get(index).copied().unwrap_or_default();
        rtt.map_or(Ok(()), |rtt| steps.set_rtt(rtt))
            .and_then(|()| loss.map_or(Ok(()), |loss| steps.set_loss(loss)))
            .and_then(|()| steps.push(span, rate))
            .map_err(|fault| fault.at(sample.line))?;
    }
    Ok(steps)
}

fn remark_on_quirks(samples: &Samples, unit: Duration, remarks: &mut Remarks) {
    let rows = &samples.rows;
    if rows[0].time != 0.0 && !samples.are_dated {
        remarks.notes.push(format!("the first time, {}, is moved to zero", rows[0].time));
    }
    if let Some((line, count)) = samples.missing {
        remarks.warnings.push(format!(
            "rows without a rate are left out, and a neighbour's rate covers their time: {count}, \
             the first on line {line}"
        ));
    }
    if samples.merged > 0 {
        let count = samples.merged;
        remarks.notes.push(format!("rows averaged with others of the same timestamp: {count}"));
    }
    let mut repeats = rows.windows(2).filter(|pair| pair[0].time == pair[1].time);
    if let Some(pair) = repeats.next() {
        remarks.warnings.push(format!(
            "rows that repeat the time before them last no time: {}, the first on line {}",
            1 + repeats.count(),
            pair[1].line
        ));
    }
    let length = |pair: &[Sample]| pair[1].time - pair[0].time;
    let longest = rows.windows(2).max_by(|a, b| length(a).total_cmp(&length(b)));
    if let Some(pair) = longest
        && length(pair) > GAP_FACTOR * samples.usual_step()
        && span_of(length(pair), unit) > MIN_GAP
    {
        remarks.warnings.push(format!(
            "a gap of {:.0} s ends on line {}; it is replayed at one rate, not as an outage",
            span_of(length(pair), unit).as_secs_f64(),
            pair[1].line
        ));
    }
}
