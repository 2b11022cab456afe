//! Which column holds what, from the user's options and the titles.

use std::time::Duration;

use super::Units;
use crate::Bitrate;
use crate::formats::error::excerpt;
use crate::formats::options::Direction;
use crate::formats::unit_names::{rate_unit, time_unit};
use crate::formats::{Fault, Options, Table};
use crate::spec::UnknownName;

const TIME_WORDS: &[&str] =
    &["time", "timestamp", "t", "ts", "datetime", "date", "elapsed", "seconds"];
const RATE_WORDS: &[&str] =
    &["rate", "bitrate", "bandwidth", "bw", "throughput", "tput", "goodput", "capacity"];
const RTT_WORDS: &[&str] = &["rtt", "latency", "delay"];
const IRISH_DOWN: &str = "DL_bitrate";
const IRISH_UP: &str = "UL_bitrate";
/// The most titles that a message lists.
const MAX_LISTED: usize = 40;

pub(super) struct Layout {
    /// Nothing where each row lasts one `step`.
    pub time: Option<usize>,
    /// Rates, or else the bytes of each interval.
    pub value: usize,
    pub counts_bytes: bool,
    pub rtt: Option<usize>,
    pub loss: Option<usize>,
    /// The units that an option or a title states.
    pub time_unit: Option<Duration>,
    pub rate_unit: Option<Bitrate>,
    pub rtt_unit: Option<Duration>,
    pub loss_unit: Option<f64>,
    /// Titles that look like a delay or a loss and were not asked for.
    pub unused: Vec<String>,
    is_irish: bool,
}

impl Layout {
    pub fn of(table: &Table, options: &Options) -> Result<Layout, Fault> {
        let titles = table.titles();
        let named = |name: &Option<String>| name.as_ref().map(|name| find(table, name)).transpose();
        let irish_title = match options.direction {
            Some(Direction::Up) => IRISH_UP,
            _ => IRISH_DOWN,
        };
        let irish = titles.iter().position(|title| is_called(title, irish_title));
        if options.direction.is_some() && irish.is_none() {
            return Err(Fault::Inapplicable { option: "direction", format: "columns" });
        }
        let value = named(&options.rate)?.or(named(&options.bytes)?).or(irish);
        let value = value.or_else(|| only(titles, is_rate_title));
        let time = named(&options.time)?.or_else(|| only(titles, is_time_title));
        let (time, value) = match (options.step, time, value, table.width()) {
            (Some(_), _, Some(value), _) => (None, value),
            (Some(_), _, None, 1) => (None, 0),
            (None, Some(time), Some(value), _) if time != value => (Some(time), value),
            (None, None, Some(value), 2) => (Some(1 - value), value),
            (None, Some(time), None, 2) => (Some(time), 1 - time),
            (None, None, None, 2) => (Some(0), 1),
            _ => return Err(which_columns(table)),
        };
        let title = |column: usize| titles.get(column).copied().unwrap_or("");
        let is_irish = [IRISH_DOWN, IRISH_UP].iter().any(|t| is_called(title(value), t));
        // Unasked, a column is replayed only if its title leaves no doubt about meaning and unit.
        let rtt = named(&options.rtt)?
            .or_else(|| only(titles, |t| has_word(t, &["rtt"]) && time_unit_in(t).is_some()));
        let loss = named(&options.loss)?
            .or_else(|| only(titles, |t| has_word(t, &["loss"]) && loss_unit_in(t).is_some()));
        let unused = (0..titles.len()).filter(|column| {
            ![time, Some(value), rtt, loss].contains(&Some(*column))
                && (has_word(title(*column), RTT_WORDS) || has_word(title(*column), &["loss"]))
        });
        let counts_bytes = options.bytes.is_some();
        let stated_rate_unit = options.rate_unit.or_else(|| rate_unit_in(&table.heading(value)));
        if !counts_bytes && stated_rate_unit.is_none() && has_word(title(value), &["bytes"]) {
            let question = format!("{:?} may be a rate or a count", excerpt(title(value)));
            let options = "\":bytes=COLUMN\" (bytes since the last row) or \":rate-unit=B/s\"";
            return Err(Fault::Ambiguous { question, options });
        }
        Ok(Layout {
            time_unit: options
                .step
                .or(options.time_unit)
                .or_else(|| time_unit_in(&table.heading(time?))),
            rate_unit: stated_rate_unit.or(is_irish.then_some(Bitrate::from_kbps(1.0))),
            rtt_unit: options.rtt_unit.or_else(|| time_unit_in(&table.heading(rtt?))),
            loss_unit: options.loss_unit.or_else(|| loss_unit_in(&table.heading(loss?))),
            unused: unused.map(|column| excerpt(title(column))).take(MAX_LISTED).collect(),
            time,
            value,
            counts_bytes,
            rtt,
            loss,
            is_irish,
        })
    }

    pub fn format_name(&self, table: &Table, units: &Units) -> &'static str {
        match table.width() {
            _ if self.is_irish => "irish-csv",
            2 if units.is_oboe => "oboe",
            2 => "two-column",
            _ => "csv",
        }
    }

    pub fn describe(&self, table: &Table, units: &Units) -> String {
        let column = |index: usize| match table.titles().get(index) {
            Some(title) => format!("{:?}", excerpt(title)),
            None => format!("column {}", index + 1),
        };
        let time = match self.time {
            Some(index) => format!("time is {} in units of {:?}", column(index), units.time),
            None => format!("each row lasts {:?}", units.time),
        };
        match units.rate {
            Some(unit) => format!("{time}; rate is {} in units of {unit}", column(self.value)),
            None => format!("{time}; bytes are {}", column(self.value)),
        }
    }
}

pub(in crate::formats) fn is_rate_title(title: &str) -> bool {
    (has_word(title, RATE_WORDS) && !has_word(title, &["loss", "frame", "error"]))
        || rate_unit_in(title).is_some()
}

fn is_time_title(title: &str) -> bool {
    !is_rate_title(title)
        && !has_word(title, RTT_WORDS)
        && (has_word(title, TIME_WORDS) || time_unit_in(title).is_some() && words(title).len() == 1)
}

/// The column with the title `name`, or with that number.
fn find(table: &Table, name: &str) -> Result<usize, Fault> {
    let titles = table.titles();
    let numbered = name.parse::<usize>().ok().filter(|place| (1..=table.width()).contains(place));
    let exact = only(titles, |title| title == name);
    let alike = || only(titles, |title| is_called(title, name));
    exact.or_else(alike).or(numbered.map(|place| place - 1)).ok_or_else(|| {
        if titles.is_empty() || titles.contains(&name) {
            return Fault::Layout(format!(
                "no one column is called {name:?}; give its number, from 1 to {}",
                table.width()
            ));
        }
        UnknownName::new("column", name, titles.iter().take(MAX_LISTED).map(|t| excerpt(t))).into()
    })
}

fn is_called(title: &str, name: &str) -> bool {
    let plain = |text: &str| text.to_lowercase().replace([' ', '_', '-'], "");
    plain(title) == plain(name)
}

fn only(titles: &[&str], test: impl Fn(&str) -> bool) -> Option<usize> {
    let mut matches = (0..titles.len()).filter(|column| test(titles[*column]));
    matches.next().filter(|_| matches.next().is_none())
}

fn which_columns(table: &Table) -> Fault {
    if table.width() == 1 {
        let question = "the file has no times, so how long a value lasts is unknown".to_owned();
        return Fault::Ambiguous { question, options: "\":step=1s,rate-unit=Mbit\"" };
    }
    let titles: Vec<String> = table.titles().iter().take(MAX_LISTED).map(|t| excerpt(t)).collect();
    let listed =
        if titles.is_empty() { String::new() } else { format!(" ({})", titles.join(", ")) };
    Fault::Ambiguous {
        question: format!("it is unclear which of the {} columns{listed} to read", table.width()),
        options: "\":time=COLUMN,rate=COLUMN,time-unit=s,rate-unit=Mbit\", with titles or numbers \
                  from 1,",
    }
}

/// The words of `Time (ms)`, `bw_kbit/s` or `timeMs`.
fn words(title: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for part in title.split(|c: char| !c.is_alphanumeric() && c != '/') {
        let mut start = 0;
        // A unit such as `kBps` is one word in spite of its capital.
        if rate_unit(part).is_none() {
            for (at, pair) in (1..).zip(part.as_bytes().windows(2)) {
                if pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase() {
                    words.push(&part[std::mem::replace(&mut start, at)..at]);
                }
            }
        }
        words.push(&part[start..]);
    }
    words.retain(|word| !word.is_empty());
    words
}

fn has_word(title: &str, wanted: &[&str]) -> bool {
    let is_wanted = |word: &str| wanted.iter().any(|wanted| wanted.eq_ignore_ascii_case(word));
    words(title).iter().any(|word| word.split('/').any(is_wanted))
}

fn time_unit_in(title: &str) -> Option<Duration> {
    let words = words(title);
    match words.last()?.rsplit('/').next()?.to_lowercase().as_str() {
        "millis" => Some(Duration::from_millis(1)),
        "micros" | "microseconds" | "usec" => Some(Duration::from_micros(1)),
        "nanos" | "nanoseconds" => Some(Duration::from_nanos(1)),
        // More often metres, a minimum or a date than a unit.
        "m" | "d" | "day" => None,
        "min" if has_word(title, RTT_WORDS) => None,
        unit => time_unit(unit),
    }
}

pub(super) fn rate_unit_in(title: &str) -> Option<Bitrate> {
    let spelt = title.replace(['_', '-'], " ").replace(" per ", "/");
    let spelt = spelt.replace("/second", "/s").replace("/sec", "/s");
    // A bare "bit" is part of "bit rate", and "bits" a count.
    let is_bare = |word: &str| ["bit", "bits"].contains(&word.to_lowercase().as_str());
    words(&spelt)
        .into_iter()
        .rev()
        .filter(|word| !is_bare(word))
        .find_map(|word| rate_unit(word).or_else(|| rate_unit(word.split_once('/')?.1)))
}

fn loss_unit_in(title: &str) -> Option<f64> {
    if title.contains('%') || has_word(title, &["percent", "pct"]) {
        return Some(0.01);
    }
    has_word(title, &["fraction", "ratio", "probability"]).then_some(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_state_units_in_many_ways() {
        for title in ["kbps", "bw_kbps", "Rate (kbit/s)", "rateKbps", "kbit_per_second", "bw/kbps"]
        {
            assert_eq!(rate_unit_in(title), Some(Bitrate::from_kbps(1.0)), "{title}");
        }
        assert_eq!(rate_unit_in("Speed [kB/s]"), Some(Bitrate::from_kbps(8.0)));
        assert_eq!(rate_unit_in("bits_per_second"), Some(Bitrate::from_bps(1.0)));
        assert_eq!(rate_unit_in("bit rate"), None);
        for title in ["ms", "time_ms", "Time (ms)", "timeMs", "t/ms", "epoch_millis"] {
            assert_eq!(time_unit_in(title), Some(Duration::from_millis(1)), "{title}");
            assert!(is_time_title(title) || title == "epoch_millis", "{title}");
        }
    }
}
