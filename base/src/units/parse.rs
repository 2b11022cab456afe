//! Quantities as people type them: `10 Mbps`, `20ms`, `1.5 MB`, `2 %`.

use std::str::FromStr;
use std::time::Duration;

use super::{Bitrate, DataSize, Time};

/// The longest span that input may state: a year.
pub const MAX_DURATION: Duration = Duration::from_secs(366 * 86_400);

/// Text that is not the quantity it should be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {wanted}; write it like {examples}")]
pub struct UnitError {
    pub text: String,
    wanted: &'static str,
    examples: &'static str,
}

/// Reads a span such as `20ms` or `1.5 min`. Only zero may go without a unit.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let seconds = scaled(text, |unit| match unit.to_lowercase().as_str() {
        "ns" => Some(1e-9),
        "us" | "µs" | "μs" => Some(1e-6),
        "ms" | "msec" | "millisecond" | "milliseconds" => Some(1e-3),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1.0),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60.0),
        "h" | "hour" | "hours" => Some(3600.0),
        "d" | "day" | "days" => Some(86_400.0),
        _ => None,
    });
    seconds
        .filter(|seconds| *seconds <= MAX_DURATION.as_secs_f64())
        .map(|seconds| Time::from_secs_f64(seconds).since_start())
        .ok_or_else(|| error(text, "a time between zero and a year", "20ms, 60s or 5min"))
}

/// Reads a share of one, as `0.02` or `2%`.
pub fn parse_fraction(text: &str) -> Result<f64, UnitError> {
    let share = scaled(text, |unit| match unit {
        "" => Some(1.0),
        "%" => Some(0.01),
        _ => None,
    });
    share
        .filter(|share| *share <= 1.0)
        .ok_or_else(|| error(text, "a fraction from 0 to 1", "0.02 or 2%"))
}

impl FromStr for Bitrate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Bitrate, UnitError> {
        let bps = scaled(text, |unit| {
            let (scale, rest) = decimal_prefix(unit);
            match (rest, rest.to_lowercase().as_str()) {
                // Only the case of the B tells bytes from bits here.
                ("B/s" | "Bps", _) | (_, "byte/s" | "bytes/s") => Some(scale * 8.0),
                (_, "bit" | "bits" | "bps" | "bit/s" | "bits/s" | "b/s") => Some(scale),
                _ => None,
            }
        });
        bps.map(Bitrate::from_bps).filter(|rate| *rate <= Bitrate::MAX).ok_or_else(|| {
            error(text, "a rate between zero and 1 Tbit/s", "500kbit, 50Mbit or 1.5 Gbps")
        })
    }
}

impl FromStr for DataSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<DataSize, UnitError> {
        let bytes = scaled(text, |unit| match unit.to_lowercase().as_str() {
            "kib" => Some(1024.0),
            "mib" => Some(1024.0 * 1024.0),
            "gib" => Some(1024.0 * 1024.0 * 1024.0),
            lower => match decimal_prefix(lower) {
                (scale, "" | "b" | "byte" | "bytes") => Some(scale),
                _ => None,
            },
        });
        bytes
            .filter(|bytes| *bytes <= 1e15)
            .map(|bytes| DataSize::from_bytes(bytes.round() as u64))
            .ok_or_else(|| error(text, "a size in bytes", "15000, 64kB or 10MB"))
    }
}

/// A finite, non-negative number times the scale of the unit that follows it.
fn scaled(text: &str, scale_of: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '.');
    let unit = text[number.len()..].trim();
    let value: f64 =
        number.parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0)?;
    if value == 0.0 && unit.is_empty() { Some(0.0) } else { Some(value * scale_of(unit)?) }
}

fn decimal_prefix(unit: &str) -> (f64, &str) {
    match unit.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'k') => (1e3, &unit[1..]),
        Some(b'm') => (1e6, &unit[1..]),
        Some(b'g') => (1e9, &unit[1..]),
        Some(b't') => (1e12, &unit[1..]),
        _ => (1.0, unit),
    }
}

fn error(text: &str, wanted: &'static str, examples: &'static str) -> UnitError {
    UnitError { text: text.to_owned(), wanted, examples }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_however_they_are_spelt() {
        for text in ["10Mbit", "10 Mbps", "10mbit/s", " 1e4 kbit", "0.01Gb/s", "1.25 MB/s"] {
            assert_eq!(text.parse(), Ok(Bitrate::from_mbps(10.0)), "{text}");
        }
    }

    #[test]
    fn a_rate_needs_a_unit_and_a_sane_value() {
        for text in ["10", "10M", "-1Mbit", "inf Mbit", "Mbit", "", "2Tbit", "1,5Mbit", "5 é"] {
            assert!(text.parse::<Bitrate>().is_err(), "{text}");
        }
    }

    #[test]
    fn spans_sizes_and_fractions() {
        assert_eq!(parse_duration("1.5 min"), Ok(Duration::from_secs(90)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert!(parse_duration("20").is_err());
        assert!(parse_duration("1e30s").is_err());
        assert_eq!("10MB".parse(), Ok(DataSize::from_bytes(10_000_000)));
        assert_eq!("2 KiB".parse(), Ok(DataSize::from_bytes(2048)));
        assert_eq!(parse_fraction("2 %"), Ok(0.02));
        assert!(parse_fraction("2").is_err());
    }
}
