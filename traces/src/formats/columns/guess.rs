//! Units that neither an option nor a title states. They are decided only where the other readings
//! make no sense as a network; otherwise the user is asked.

use std::time::Duration;

use super::Units;
use super::samples::Samples;
use crate::Bitrate;
use crate::formats::{Fault, ParseError, Remarks};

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

pub(super) fn units(samples: &Samples, remarks: &mut Remarks) -> Result<Units, ParseError> {
    if !samples.unused.is_empty() {
        remarks.warnings.push(format!(
            "not replayed: {}; to replay a column, add rtt=COLUMN,rtt-unit=ms or \
             loss=COLUMN,loss-unit=fraction",
            samples.unused.join(", ")
        ));
    }
    let shape = Shape::of(samples);
    let known_time = samples.time_unit.or_else(|| unix_unit(samples.rows[0].time));
    let is_oboe = known_time.is_none_or(|unit| unit == MILLISECOND) && shape.is_oboe();
    let time = match known_time {
        Some(unit) => unit,
        None if is_oboe => MILLISECOND,
        None => shape.time_unit(remarks)?,
    };
    let rate = match samples.rate_unit {
        _ if samples.counts_bytes => None,
        Some(unit) => Some(unit),
        None if is_oboe => Some(KBIT),
        None => Some(shape.rate_unit(time)?),
    };
    Ok(Units { time, rate, is_oboe })
}

/// Why the `guessed` unit of the rates may be wrong. A title or a comment may have `mentioned` a
/// unit, or only some rate, so that does not decide.
pub(super) fn doubt(
    samples: &Samples,
    guessed: Bitrate,
    mentioned: Option<Bitrate>,
) -> Option<String> {
    match mentioned {
        Some(unit) if unit == guessed => None,
        Some(unit) => Some(format!(
            "a value of 1 is read as {guessed}, but the text above the data speaks of {unit}; \
             rate-unit= settles it"
        )),
        None => (guessed == MBIT && samples.usual_value() >= DOUBTFUL_MBIT).then(|| {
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
            length: rows[rows.len() - 1].time - rows[0].time,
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

    fn time_unit(&self, remarks: &mut Remarks) -> Result<Duration, Fault> {
        let is_sparse = self.rows >= RECORDING_ROWS && self.step >= MAX_RECORDING_STEP;
        let fits_millis = self.length >= 1_000.0 && self.step >= 10.0;
        if is_sparse && (MAX_MBIT..MAX_KBIT).contains(&self.value) {
            remarks.warnings.push(
                "read as milliseconds and kbit/s; time-unit= and rate-unit= say otherwise".into(),
            );
            return Ok(MILLISECOND);
        }
        if is_sparse || (fits_millis && self.value >= MIN_KBIT) {
            return Err(Fault::Ambiguous {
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
            remarks
                .warnings
                .push(format!("read as steps of {step} s; time-unit=ms says otherwise"));
        }
        Ok(SECOND)
    }

    fn rate_unit(&self, time: Duration) -> Result<Bitrate, Fault> {
        if time == MILLISECOND && (MAX_MBIT..MAX_KBIT).contains(&self.value) {
            return Ok(KBIT);
        }
        // Seconds go with Mbit/s by convention, and mmWave recordings rely on it.
        let ceiling = if time == SECOND { MAX_MBIT } else { MIN_KBIT };
        if self.value >= ceiling {
            return Err(Fault::Ambiguous {
                question: format!("values near {} may be Mbit/s, kbit/s or bit/s", self.value),
                options: "\":rate-unit=Mbit\", \":rate-unit=kbit\" or \":rate-unit=bit\"",
            });
        }
        Ok(MBIT)
    }
}
