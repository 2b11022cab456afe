//! The units of the columns. One that is stated is used or refused. One that is not is decided only
//! where the other readings make no sense as a network; otherwise the user is asked.

use std::time::Duration;

use super::layout::{Layout, Quantity, is_irish};
use super::samples::{MEDIAN_ROWS, Samples, median};
use crate::Bitrate;
use crate::formats::date::DAY;
use crate::formats::error::excerpt;
use crate::formats::title::{Stated, Title};
use crate::formats::{Diagnostics, ErrorKind, Options, ParseError, Table};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const MBIT: Bitrate = Bitrate::from_mbps(1.0);
const KBIT: Bitrate = Bitrate::from_kbps(1.0);

/// A usual value under this is too slow to be kbit/s.
const MIN_KBIT: f64 = 50.0;
/// A usual value over this is too fast to be taken for Mbit/s; mmWave 5G reaches about 2000.
const MAX_MBIT: f64 = 2_000.0;
/// From this usual value on, a slow link in kbit/s is as likely as a fast one in Mbit/s.
const DOUBTFUL_MBIT: f64 = 100.0;
/// A usual value over this may as well be bit/s as kbit/s.
const MAX_KBIT: f64 = 100_000.0;
/// Fewer rows are a schedule written by hand, whose steps may well last minutes.
const RECORDING_ROWS: usize = 10;
/// Nobody records a network in steps of this many seconds.
const MAX_RECORDING_STEP: f64 = 100.0;
const PREAMBLE_LINES: usize = 20;
/// The years 1982 to 2064, as spreadsheets count days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 30_000.0..60_000.0;
/// The delays of real paths in milliseconds, which make no sense in any other unit.
const USUAL_MILLIS: std::ops::Range<f64> = 2.0..2_000.0;

/// What a value of 1 stands for in the columns of times and of rates.
pub(super) struct Units {
    pub time: Duration,
    /// Nothing where the column holds no rates.
    pub rate: Option<Bitrate>,
    /// Whether the rows pair up as the start and the end of a download.
    pub is_oboe: bool,
}

/// The same for delay and loss. Without a unit here, each cell must have its own.
pub(super) struct PathUnits {
    pub delay: Option<Duration>,
    pub loss: Option<f64>,
}

/// The unit that an option or the title gives the rates.
pub(super) fn stated_rate_unit(
    table: &Table,
    layout: &Layout,
    options: &Options,
    diagnostics: &mut Diagnostics,
) -> Result<Option<Bitrate>, ErrorKind> {
    if options.rate_unit.is_some() || layout.quantity != Quantity::Rate {
        return Ok(options.rate_unit);
    }
    let heading = table.heading(layout.value.index);
    let (title, quoted) = (Title::new(heading), excerpt(heading));
    match title.rate_unit() {
        Stated::Unit(unit) => {
            if heading.ends_with("Bps") && unit == Bitrate::from_bps(1.0) {
                diagnostics.notes.push("Bps is read as bits a second, as Starlink means it".into());
            }
            Ok(Some(unit))
        }
        Stated::BitsOrBytes(unit) => {
            diagnostics.warnings.push(format!(
                "{quoted:?} may mean bits or bytes, and a value of 1 is read as {unit}; rate-unit= \
                 settles it, as in rate-unit=bit or rate-unit=B/s"
            ));
            Ok(Some(unit))
        }
        _ if is_irish(table, layout.value.index) => Ok(Some(KBIT)),
        _ if layout.value.units.is_some() => Ok(None),
        Stated::Unknown if title.has(&["bytes"]) => Err(ErrorKind::Ambiguous {
            question: format!("{quoted:?} may be a rate or a count"),
            options: "\":bytes=COLUMN\" (bytes since the last row) or \":rate-unit=B/s\"",
        }),
        Stated::Unknown => Err(ErrorKind::Ambiguous {
            question: format!("the unit in {quoted:?} is not understood as one of data a second"),
            options: "the rate that a value of 1 stands for, as in \":rate-unit=kB/s\" or \
                      \":rate-unit=12kbit\",",
        }),
        Stated::Unclear | Stated::Nothing => Ok(None),
    }
}

impl PathUnits {
    pub fn of(
        table: &Table,
        layout: &Layout,
        options: &Options,
        diagnostics: &mut Diagnostics,
    ) -> PathUnits {
        let (delay, loss) = match layout.quantity {
            Quantity::Rate | Quantity::Bytes => {
                (layout.delay.map(|(column, _)| column), layout.loss)
            }
            Quantity::RoundTrip | Quantity::OneWay => (Some(layout.value), None),
            Quantity::Loss => (None, Some(layout.value)),
        };
        let title = |index| Title::new(table.heading(index));
        let mut units = PathUnits {
            delay: options
                .delay_unit
                .or(options.rtt_unit)
                .or_else(|| title(delay?.index).time_unit().unit()),
            loss: options.loss_unit.or_else(|| title(loss?.index).loss_unit()),
        };
        let (index, name) = (layout.value.index, excerpt(table.heading(layout.value.index)));
        let is_unnamed = options.rtt.is_none() && options.delay.is_none();
        if layout.quantity == Quantity::OneWay && is_unnamed {
            if table.titles().is_empty() {
                // LeoReplayer's files.
                units.delay = Some(MILLISECOND);
            } else if title(index).is_one_way().is_none() {
                diagnostics.warnings.push(format!(
                    "{name:?} is read as a one-way delay; delay=COLUMN confirms that, and \
                     rtt=COLUMN says that it is a round trip"
                ));
            }
        }
        let numbers = || table.cells(index).filter_map(|(_, cell)| table.number(cell));
        match layout.quantity {
            _ if layout.value.units.is_some() => {}
            Quantity::RoundTrip | Quantity::OneWay
                if units.delay.is_none()
                    && title(index).time_unit() == Stated::Nothing
                    && USUAL_MILLIS.contains(&median(numbers().take(MEDIAN_ROWS))) =>
            {
                units.delay = Some(MILLISECOND);
                diagnostics.notes.push("the delays have no unit, and fit only milliseconds".into());
            }
            Quantity::Loss if units.loss.is_none() && numbers().all(|loss| loss <= 1.0) => {
                units.loss = Some(1.0);
                if numbers().any(|loss| loss > 0.0) {
                    diagnostics.warnings.push(format!(
                        "{name:?} has no unit and is read as a fraction, so 1 is 100 %; \
                         loss=COLUMN,loss-unit=fraction or percent settles it"
                    ));
                }
            }
            _ => {}
        }
        units
    }
}

impl Units {
    pub fn of(
        table: &Table,
        layout: &Layout,
        samples: &Samples,
        diagnostics: &mut Diagnostics,
    ) -> Result<Units, ParseError> {
        let mut shape = Shape::of(samples);
        if !matches!(layout.quantity, Quantity::Rate | Quantity::Bytes) {
            // The times must be read as they are for the file's rates.
            let rates = layout.rate.into_iter().flat_map(|rate| table.cells(rate.index));
            let rates = rates.filter_map(|(_, cell)| table.number(cell)).filter(|rate| *rate > 0.0);
            shape.value = median(rates.take(MEDIAN_ROWS));
        }
        let time_title = layout.time.map_or("", |time| table.heading(time.index));
        let stated_time = Title::new(time_title).time_unit();
        if samples.time_unit.is_none() && stated_time == Stated::Unknown {
            let question = format!("the unit in {:?} is not understood", excerpt(time_title));
            let options = "the time that a value of 1 stands for, as in \":time-unit=100ms\",";
            return Err(ErrorKind::Ambiguous { question, options }.into());
        }
        let start = samples.rows[0].time;
        let known_time = samples.time_unit.or_else(|| unix_unit(start)).or_else(|| {
            let note = "the times are a spreadsheet's day numbers; time-unit=s says otherwise";
            are_days(start, shape.step).then(|| {
                diagnostics.notes.push(note.into());
                Duration::from_secs_f64(DAY)
            })
        });
        let is_oboe = known_time.is_none_or(|unit| unit == MILLISECOND) && shape.is_oboe();
        let time = match known_time {
            Some(unit) => unit,
            None if is_oboe => MILLISECOND,
            None => shape.time_unit(diagnostics)?,
        };
        if known_time.is_none() && stated_time == Stated::Unclear {
            diagnostics.warnings.push(format!(
                "{:?} names no known unit, and is read in units of {time:?}; time-unit= settles it",
                excerpt(time_title)
            ));
        }
        let rate = match samples.rate_unit {
            _ if layout.quantity != Quantity::Rate => None,
            Some(unit) => Some(unit),
            None if is_oboe => Some(KBIT),
            // Days are dates, and those go with the same rates as seconds.
            None if time.as_secs_f64() == DAY => Some(shape.rate_unit(SECOND)?),
            None => Some(shape.rate_unit(time)?),
        };
        if let Some(guessed) = rate.filter(|_| samples.rate_unit.is_none()) {
            let note = "the file does not state the unit of its rates, so that is assumed";
            diagnostics.notes.push(note.into());
            diagnostics.warnings.extend(doubt(table, layout, shape.value, guessed));
        }
        Ok(Units { time, rate, is_oboe })
    }
}

/// Whether times from `start` that are `step` apart count days, as spreadsheets' dates do.
fn are_days(start: f64, step: f64) -> bool {
    let is_whole = |value: f64, margin| value >= 0.9 && (value - value.round()).abs() < margin;
    let (seconds, is_round) = (step * DAY, is_whole(step * 1e3, 1e-3));
    if SPREADSHEET_DAYS.contains(&start) {
        !is_round && step < 1.0 && (seconds < 61.0 || is_whole(seconds / 60.0, 0.002))
    } else {
        // A time of day alone is a part of one.
        (0.0..1.0).contains(&start) && seconds < 61.0 && is_whole(seconds, 0.02)
    }
}

/// Why the `guessed` unit of the rates may be wrong. A title or a comment may mention a
/// unit, or only some rate, so that does not decide.
fn doubt(table: &Table, layout: &Layout, usual: f64, guessed: Bitrate) -> Option<String> {
    let heading = table.heading(layout.value.index);
    if Title::new(heading).rate_unit() == Stated::Unclear {
        return Some(format!(
            "{:?} names no known unit, and a value of 1 is read as {guessed}; rate-unit= settles it",
            excerpt(heading)
        ));
    }
    let mut preamble = table.preamble().take(PREAMBLE_LINES);
    match preamble.find_map(|line| Title::new(line).rate_unit().unit()) {
        Some(unit) if unit == guessed => None,
        Some(unit) => Some(format!(
            "a value of 1 is read as {guessed}, but the text above the data speaks of {unit}; \
             rate-unit= settles it"
        )),
        None => (guessed == MBIT && usual >= DOUBTFUL_MBIT).then(|| {
            "the rates have no unit and are read as Mbit/s, as fast as mmWave 5G; add \
             \":rate-unit=Mbit\" to the name if that is right, or \":rate-unit=kbit\""
                .to_owned()
        }),
    }
}

/// The unit in which `time` is a Unix time of this era.
fn unix_unit(time: f64) -> Option<Duration> {
    let mut units = [1_000_000_000, 1_000_000, 1_000, 1].map(Duration::from_nanos).into_iter();
    units.find(|unit| (9e8..5e9).contains(&(time * unit.as_secs_f64())))
}

/// What the bare numbers look like.
struct Shape {
    rows: usize,
    length: f64,
    step: f64,
    value: f64,
    /// Whether rows come in pairs of one value.
    is_paired: bool,
}

impl Shape {
    fn of(samples: &Samples) -> Shape {
        let rows = &samples.rows;
        Shape {
            rows: rows.len(),
            length: rows.iter().map(|row| row.time - rows[0].time).fold(0.0, f64::max),
            step: samples.usual_step(),
            value: samples.usual_value(),
            is_paired: rows.chunks_exact(2).all(|pair| pair[0].value == pair[1].value)
                && rows.iter().any(|row| row.value != rows[0].value),
        }
    }

    fn is_oboe(&self) -> bool {
        self.is_paired
            && self.rows >= RECORDING_ROWS
            && self.length / self.rows as f64 >= MAX_RECORDING_STEP
            && (MIN_KBIT..MAX_KBIT).contains(&self.value)
    }

    fn time_unit(&self, diagnostics: &mut Diagnostics) -> Result<Duration, ErrorKind> {
        let is_sparse = self.rows >= RECORDING_ROWS && self.step >= MAX_RECORDING_STEP;
        let fits_millis = self.length >= 1_000.0 && self.step >= 10.0;
        if is_sparse && (MAX_MBIT..MAX_KBIT).contains(&self.value) {
            diagnostics.warnings.push(
                "read as milliseconds and kbit/s; time-unit= and rate-unit= say otherwise".into(),
            );
            return Ok(MILLISECOND);
        }
        if is_sparse && self.value == 0.0 {
            return Err(ErrorKind::Ambiguous {
                question: format!("times {} apart may be seconds or milliseconds", self.step),
                options: "\":time-unit=s\" or \":time-unit=ms\"",
            });
        }
        if is_sparse || (fits_millis && self.value >= MIN_KBIT) {
            return Err(ErrorKind::Ambiguous {
                question: format!(
                    "times {} apart with values near {} may be seconds or milliseconds, and \
                     Mbit/s or kbit/s",
                    self.step, self.value
                ),
                options: "\":time-unit=s,rate-unit=Mbit\" or \":time-unit=ms,rate-unit=kbit\"",
            });
        }
        if fits_millis && self.step >= MAX_RECORDING_STEP {
            let step = self.step;
            diagnostics
                .warnings
                .push(format!("read as steps of {step} s; time-unit=ms says otherwise"));
        }
        Ok(SECOND)
    }

    fn rate_unit(&self, time: Duration) -> Result<Bitrate, ErrorKind> {
        if time == MILLISECOND && (MAX_MBIT..MAX_KBIT).contains(&self.value) {
            return Ok(KBIT);
        }
        // Seconds go with Mbit/s by convention, and mmWave recordings rely on it.
        let ceiling = if time == SECOND { MAX_MBIT } else { MIN_KBIT };
        if self.value >= ceiling {
            return Err(ErrorKind::Ambiguous {
                question: format!("values near {} may be Mbit/s, kbit/s or bit/s", self.value),
                options: "\":rate-unit=Mbit\", \":rate-unit=kbit\" or \":rate-unit=bit\"",
            });
        }
        Ok(MBIT)
    }
}
