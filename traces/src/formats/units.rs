//! Units written without a number, as options, titles and cells have them.

use std::time::Duration;

use crate::Bitrate;
use crate::units::parse_duration;

const KIBI: f64 = 1024.0;

/// The span that a unit such as `ms` stands for.
pub(super) fn time_unit(name: &str) -> Option<Duration> {
    if !name.starts_with(char::is_alphabetic) {
        return None;
    }
    let lower = name.to_lowercase();
    let usual = match lower.as_str() {
        "nsec" | "nanos" | "nanosecond" | "nanoseconds" => "ns",
        "usec" | "usecs" | "micros" | "microsecond" | "microseconds" => "us",
        "msecs" | "millis" | "millisec" | "millisecs" | "millisekunden" | "мс" => "ms",
        "sek" | "sekunde" | "sekunden" | "seconde" | "secondes" | "seg" | "segundos" | "с" => "s",
        "minuten" | "minutos" => "min",
        "hr" | "hrs" | "stunden" => "h",
        other => other,
    };
    parse_duration(&format!("1 {usual}")).ok()
}

/// The rate that a unit such as `kbit`, `Mbps`, `KiB/s` or `Mbits/sec` stands for.
pub(super) fn rate_unit(name: &str) -> Option<Bitrate> {
    if let Some((amount, span)) = name.split_once('/').or_else(|| name.split_once(" per ")) {
        return Some(per(data_unit(amount.trim())?, time_unit(span.trim())?));
    }
    let bits = match strip_suffix(name, "ps") {
        // Where every letter is a capital, the B says nothing.
        Some(_) if name.ends_with("BPS") => data_unit(&name[..name.len() - 2].to_lowercase()),
        Some(amount) => data_unit(amount).filter(|_| !amount.ends_with('o')),
        None => strip_suffix(name, "bit").or(strip_suffix(name, "bits")).and(data_unit(name)),
    };
    bits.map(Bitrate::from_bps)
}

pub(super) fn per(bits: f64, span: Duration) -> Bitrate {
    Bitrate::from_bps(bits / span.as_secs_f64())
}

/// The bits in a unit such as `kB`, `Mibit` or `megabytes`.
pub(super) fn data_unit(name: &str) -> Option<f64> {
    let spelt = |words: &[&str]| words.iter().find_map(|word| strip_suffix(name, word));
    let bits = spelt(&["bit", "bits", "бит"]).or(name.strip_suffix('b'));
    let octets = name.strip_suffix('o').filter(|prefix| (1..=2).contains(&prefix.len()));
    let bytes = spelt(&["byte", "bytes", "octet", "octets", "байт"]);
    match bits {
        Some(written) => prefix(written),
        None => Some(8.0 * prefix(bytes.or(name.strip_suffix(['B', 'Б'])).or(octets)?)?),
    }
}

pub(super) fn prefix(name: &str) -> Option<f64> {
    Some(match name.to_lowercase().as_str() {
        "" => 1.0,
        "k" | "kilo" | "к" => 1e3,
        "m" | "mega" | "м" => 1e6,
        "g" | "giga" | "г" => 1e9,
        "t" | "tera" => 1e12,
        "ki" | "kibi" => KIBI,
        "mi" | "mebi" => KIBI * KIBI,
        "gi" | "gibi" => KIBI * KIBI * KIBI,
        _ => return None,
    })
}

pub(super) fn is_unit(word: &str) -> bool {
    word == "%" || time_unit(word).is_some() || rate_unit(word).is_some()
}

fn strip_suffix<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    let (start, end) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_case_of_the_b_tells_bytes_from_bits() {
        for (bps, names) in [
            (
                1e3,
                &["kbit", "Kbits/sec", "kbps", "KBPS", "kb/s", "kilobits per second", "bit/ms"][..],
            ),
            (8e6, &["MB/s", "MB/S", "MBps", "MByte/s", "Mo/s", "megabytes/sec"]),
            (8192.0, &["KiB/s", "KiBps", "kibibytes/s"]),
            (1048576.0, &["Mibit/s", "Mibps", "Mib/s"]),
        ] {
            for name in names {
                assert_eq!(rate_unit(name), Some(Bitrate::from_bps(bps)), "{name}");
            }
        }
        for name in ["MB", "bytes", "pps", "gps", "ops", "mops", "km/h", "rabbit", "", "/s"] {
            assert_eq!(rate_unit(name), None, "{name}");
        }
    }
}
