//! What a column's title says: the quantity, the direction and the unit.

use std::time::Duration;

use super::units::{data_unit, per, prefix, rate_unit, time_unit};
use crate::{Bitrate, Direction};

const TIME: &[&str] = &[
    "time",
    "timestamp",
    "t",
    "ts",
    "datetime",
    "date",
    "elapsed",
    "seconds",
    "epoch",
    "zeit",
    "uhrzeit",
    "zeitstempel",
    "temps",
    "tiempo",
];
const RATE: &[&str] =
    &["rate", "bitrate", "bandwidth", "bw", "throughput", "tput", "goodput", "capacity"];
/// Other things that have a rate.
const NOT_DATA: &[&str] = &["frame", "error", "sample", "sampling", "retransmission", "code"];
const ROUND_TRIP: &[&str] = &["rtt", "srtt", "roundtrip", "trip", "ping", "latency"];
const ONE_WAY: &[&str] = &["owd", "oneway", "way"];
const LOSS: &[&str] = &["loss", "plr", "drop", "lost"];
/// Figures that stand beside a measurement.
const SPREAD: &[&str] = &["min", "max", "jitter", "std", "stdev", "stddev", "mdev", "var", "seq"];
const DOWN: &[&str] = &["download", "downlink", "downstream", "down", "dl", "rx", "received"];
const UP: &[&str] = &["upload", "uplink", "upstream", "up", "ul", "tx", "sent"];
/// What brackets hold other than units.
const QUALIFIERS: &[&str] = &[
    "avg",
    "average",
    "mean",
    "median",
    "total",
    "measured",
    "estimated",
    "tcp",
    "udp",
    "utc",
    "gmt",
    "local",
    "unix",
    "relative",
];
const OTHER_WORDS: &[&str] = &["speed", "delay", "packet", "avg"];

pub(super) struct Title<'a> {
    text: &'a str,
    /// With "per" for a slash.
    words: Vec<String>,
}

/// What a title says of a unit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stated<T> {
    Nothing,
    Unit(T),
    /// Probably this, but it is written alike for bits and for bytes.
    BitsOrBytes(T),
    /// A unit, but none that can be used.
    Unknown,
    /// Brackets hold something that may be a unit.
    Unclear,
}

impl<T> Stated<T> {
    pub fn unit(self) -> Option<T> {
        match self {
            Stated::Unit(unit) | Stated::BitsOrBytes(unit) => Some(unit),
            _ => None,
        }
    }
}

impl<'a> Title<'a> {
    pub fn new(text: &'a str) -> Title<'a> {
        // Longer text is no title, and may be a whole file on one line.
        let text = text.char_indices().nth(200).map_or(text, |(end, _)| &text[..end]);
        let spelt = text.replace('/', " per ").replace("⁻¹", "");
        let mut words: Vec<String> = Vec::new();
        for word in spelt.split(|c: char| !c.is_alphanumeric()).flat_map(split_compound) {
            let is_prefix = |last: &str| prefix(last).is_some() && !["t", "T"].contains(&last);
            match words.last_mut() {
                // The capital of `kB` or `KiBps` starts no word.
                Some(last) if is_prefix(last) && is_data(&format!("{last}{word}")) => *last += word,
                _ => words.push(word.to_owned()),
            }
        }
        Title { text, words }
    }

    pub fn has(&self, wanted: &[&str]) -> bool {
        self.words.iter().any(|word| is_among(word, wanted))
    }

    pub fn is_rate(&self) -> bool {
        (self.has(RATE) && !self.has(LOSS) && !self.has(NOT_DATA))
            || self.rate_unit().unit().is_some()
    }

    /// Whether it is a direction and little else, as speed tests title their rates.
    pub fn is_speed(&self) -> bool {
        let is_plain =
            |word: &String| [DOWN, UP, &["speed"]].iter().any(|list| is_among(word, list));
        self.direction().is_some() && self.words.iter().all(is_plain)
    }

    pub fn is_time(&self) -> bool {
        let is_unit = self.words.len() == 1 && self.time_unit().unit().is_some();
        !self.is_rate() && !self.is_delay() && (self.has(TIME) || is_unit)
    }

    pub fn is_delay(&self) -> bool {
        (self.has(ROUND_TRIP) || self.has(&["delay", "owd"]))
            && !self.is_loss()
            && !self.is_rate()
            && !self.has(&["unit"])
    }

    /// Nothing for a bare "delay", which is used for both.
    pub fn is_one_way(&self) -> Option<bool> {
        if self.has(ONE_WAY) { Some(true) } else { self.has(ROUND_TRIP).then_some(false) }
    }

    pub fn is_loss(&self) -> bool {
        self.has(LOSS)
    }

    pub fn is_spread(&self) -> bool {
        self.has(SPREAD)
    }

    pub fn direction(&self) -> Option<Direction> {
        match (self.has(DOWN), self.has(UP)) {
            (true, false) => Some(Direction::Down),
            (false, true) => Some(Direction::Up),
            _ => None,
        }
    }

    pub fn time_unit(&self) -> Stated<Duration> {
        let is_unit = |at: usize| match self.words[at].to_lowercase().as_str() {
            // More often metres, a minimum or a date than a unit.
            "m" | "day" => false,
            "d" => self.bracketed() == Some("d"),
            "min" if self.has(ROUND_TRIP) || self.has(&["delay"]) => false,
            "s" | "h" | "us" => at + 1 == self.words.len() || self.bracketed().is_some(),
            _ => true,
        };
        let mut places = (0..self.words.len()).rev();
        match places.find_map(|at| Some((at, time_unit(&self.words[at]).filter(|_| is_unit(at))?)))
        {
            Some((at, _)) if self.is_multiplied(at) => Stated::Unknown,
            Some((_, unit)) => Stated::Unit(unit),
            None if self.has(&["ticks", "frames", "jiffies", "cs", "ds", "hhmmss", "weeks"]) => {
                Stated::Unknown
            }
            None => self.without_unit(),
        }
    }

    pub fn rate_unit(&self) -> Stated<Bitrate> {
        let mut places = (0..self.words.len()).rev();
        let Some((at, unit)) = places.find_map(|at| Some((at, self.rate_unit_at(at)?))) else {
            let is_foreign = |word: &String| {
                let is_count =
                    word.len() > 1 && data_unit(word).is_some() && !is_among(word, &["bit"]);
                is_count
                    || is_among(word, &["pps", "packets", "pkts", "baud", "kbs", "mbs", "k", "m"])
            };
            let is_quotient = |pair: &[String]| pair[0] == "per" && time_unit(&pair[1]).is_some();
            let has_unit = self.words.iter().any(is_foreign)
                || self.words.windows(2).any(is_quotient)
                || self.text.contains('%')
                || self.is_multiplied(0);
            return if has_unit { Stated::Unknown } else { self.without_unit() };
        };
        let word = self.words[at].as_str();
        let is_camel_case = || {
            let before = self.text.rsplit_once(word).map_or("", |(before, _)| before);
            before.ends_with(char::is_alphanumeric)
        };
        match word {
            _ if self.is_multiplied(at) => Stated::Unknown,
            // Starlink's dishes report bits under these names.
            "Bps" if self.text.to_lowercase().contains("linkthroughputbps") => {
                Stated::Unit(Bitrate::from_bps(1.0))
            }
            "Bps" if is_camel_case() => Stated::BitsOrBytes(Bitrate::from_bps(1.0)),
            "Bps" => Stated::BitsOrBytes(unit),
            // Binary prefixes go with bytes, unless the capital was left out on purpose.
            "kib" | "mib" | "gib" => Stated::BitsOrBytes(unit * 8.0),
            _ => Stated::Unit(unit),
        }
    }

    /// The share of packets that a loss of 1 stands for.
    pub fn loss_unit(&self) -> Option<f64> {
        if self.text.contains('%') || self.has(&["percent", "percentage", "pct", "perc"]) {
            return Some(0.01);
        }
        let is_starlink = self.has(&["pop"]) && self.has(&["drop"]);
        (is_starlink || self.has(&["fraction", "ratio", "probability"])).then_some(1.0)
    }

    fn rate_unit_at(&self, at: usize) -> Option<Bitrate> {
        let is_per = |word: &String| is_among(word, &["per", "pro", "par", "por"]);
        let span = |word| Some(word).filter(|word| *word != "m").and_then(time_unit);
        let word = &self.words[at];
        let (unit, rest) = match (data_unit(word), &self.words[at + 1..]) {
            (Some(bits), [slash, next, rest @ ..]) if is_per(slash) => {
                (per(bits, span(next)?), rest)
            }
            (Some(bits), [next, rest @ ..]) if word.len() > 1 && span(next).is_some() => {
                (per(bits, span(next)?), rest)
            }
            // A bare "bit" is part of "bit rate", and "bits" a count.
            _ if is_among(word, &["bit", "bits"]) => return None,
            (_, rest) => (rate_unit(word)?, rest),
        };
        (!rest.get(1).is_some_and(|word| is_among(word, &["hz"]))).then_some(unit)
    }

    /// Whether the unit at this place has a factor, as in `(100 kbit/s)` or `kbps x1000`.
    fn is_multiplied(&self, at: usize) -> bool {
        let is_power = |word: &str| {
            let exponent = word.strip_prefix("10").or(word.strip_prefix("1e"));
            exponent.is_some_and(|rest| rest.chars().all(char::is_numeric))
        };
        let is_factor = |word: &String| word.strip_prefix(['x', 'X']).is_some_and(is_power);
        let is_number = |word: &String| word.chars().all(char::is_numeric) || is_power(word);
        let follows_number = self.words[..at].last().is_some_and(|word| {
            is_number(word) && self.bracketed().is_some_and(|inside| inside.contains(word.as_str()))
        });
        follows_number
            || self.words.iter().any(is_factor)
            || self.has(&["thousands", "millions", "tenths"])
            || ["×10", "× 10", "*10", " x 10", "10^"].iter().any(|mark| self.text.contains(mark))
    }

    fn without_unit<T>(&self) -> Stated<T> {
        let is_known = |word: &String| {
            [TIME, RATE, DOWN, UP, QUALIFIERS].iter().any(|list| is_among(word, list))
        };
        match self.bracketed() {
            Some(inside) if !Title::new(inside).words.iter().all(is_known) => Stated::Unclear,
            _ => Stated::Nothing,
        }
    }

    fn bracketed(&self) -> Option<&str> {
        let (_, inside) = self.text.rsplit_once(['(', '['])?;
        inside.split([')', ']']).next().map(str::trim)
    }
}

fn is_among(word: &str, list: &[&str]) -> bool {
    list.iter().any(|known| known.eq_ignore_ascii_case(word))
}

fn is_data(word: &str) -> bool {
    data_unit(word).is_some() || rate_unit(word).is_some()
}

/// The words of `timeMs`, `DLThroughput` or `pingavg`.
fn split_compound(part: &str) -> Vec<&str> {
    let lists = [TIME, RATE, ROUND_TRIP, LOSS, DOWN, UP, SPREAD, OTHER_WORDS];
    let is_known = |word: &str| lists.iter().any(|list| is_among(word, list));
    let is_whole = |word: &str| is_known(word) || rate_unit(word).is_some() || word == "ms";
    let humps =
        part.as_bytes().chunk_by(|a, b| !(a.is_ascii_lowercase() && b.is_ascii_uppercase()));
    let mut words = Vec::new();
    for hump in humps.filter_map(|bytes| str::from_utf8(bytes).ok()) {
        let mut splits = (2..hump.len().min(12)).filter_map(|at| hump.split_at_checked(at));
        let split = splits.find(|(first, second)| is_known(first) && is_whole(second));
        match split.filter(|_| !is_whole(hump)) {
            Some((first, second)) => words.extend([first, second]),
            None => words.push(hump),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bps(title: &str) -> Stated<Bitrate> {
        Title::new(title).rate_unit()
    }

    #[test]
    fn titles_state_units_in_many_ways() {
        for (unit, titles) in [
            (1e3, &["kbps", "bw_kbps", "Rate (kbit/s)", "rateKbps", "kbit_per_second"][..]),
            (1e3, &["bw/kbps", "ratekbps", "DL_KBPS", "rate [kbit s⁻¹]", "run_10_kbps"]),
            (8e3, &["Speed [kB/s]", "rate_kB_s", "kilobytesPerSecond", "rate (bytes/ms)"]),
            (8192.0, &["rate (KiB/s)", "rateKiBps", "KiB_per_s"]),
            (1.0, &["bits_per_second", "downlinkThroughputBps", "rate_bps"]),
        ] {
            for title in titles {
                assert_eq!(bps(title), Stated::Unit(Bitrate::from_bps(unit)), "{title}");
            }
        }
        for title in
            ["ms", "time_ms", "Time (ms)", "timeMs", "t/ms", "epoch_millis", "t (ms since boot)"]
        {
            let read = Title::new(title);
            assert_eq!(read.time_unit(), Stated::Unit(Duration::from_millis(1)), "{title}");
            assert!(read.is_time(), "{title}");
        }
    }

    #[test]
    fn a_unit_that_is_not_understood_is_not_passed_over() {
        for title in ["rate (pkt/s)", "rate_kB", "bw (100 kbit/s)", "kbps x1000", "rate (bit/s/Hz)"]
        {
            assert_eq!(bps(title), Stated::Unknown, "{title}");
        }
        assert_eq!(bps("rate (furlongs)"), Stated::Unclear);
        for title in ["bit rate", "Throughput (downlink)", "rate_b"] {
            assert_eq!(bps(title), Stated::Nothing, "{title}");
        }
        assert_eq!(bps("rateBps"), Stated::BitsOrBytes(Bitrate::from_bps(1.0)));
        assert_eq!(bps("rate_Bps"), Stated::BitsOrBytes(Bitrate::from_bps(8.0)));
        assert_eq!(Title::new("time (1/10 s)").time_unit(), Stated::Unknown);
    }
}
