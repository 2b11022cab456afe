//! iperf3's report for the terminal, with or without a time stamp or a title before each line.
//! iperf 2 writes its intervals in the same way.

use super::{Interval, Log, RESOLUTION, Run, direction_of};
use crate::formats::units::{data_unit, prefix};
use crate::formats::{ErrorKind, ParseError};

/// A line such as `[  5]   0.00-1.00   sec  1.25 MBytes  10.5 Mbits/sec`.
struct Line<'a> {
    /// A stream's number, or `SUM`.
    stream: &'a str,
    /// In a test of both directions: `TX-C`, `RX-S` and so on.
    role: Option<&'a str>,
    interval: Interval,
    /// The words after the rate.
    rest: Vec<&'a str>,
}

/// The lines of one test, as one end printed them.
#[derive(Default)]
struct Test<'a> {
    is_server: bool,
    /// Whether it is known to be a client that did not ask the server to send.
    is_forward: bool,
    is_relayed: bool,
    /// Whether the table's heading is one that only a sender prints, or only a UDP receiver.
    sends: Option<bool>,
    is_udp: bool,
    lines: Vec<Line<'a>>,
    totals: Vec<Line<'a>>,
}

pub(super) fn recognises(head: &str) -> bool {
    let is_iperf = |line: &str| {
        line.contains("[ ID]")
            || line.starts_with("iperf3: ")
            || matches!(Line::parse(line), Some(Some(_)))
    };
    head.lines().filter(|line| !line.starts_with('#')).any(is_iperf)
}

pub(super) fn read(text: &str) -> Result<Log, ParseError> {
    let mut log = Log::default();
    let mut test = Test::default();
    let last = text.trim_end().lines().count();
    for (number, text) in (1..).zip(text.lines()) {
        let has = |words: &str| text.contains(words);
        match Line::parse(text) {
            Some(Some(line)) => test.add(line, &mut log),
            Some(None) if number == last => log.is_cut_short = true,
            Some(None) => {
                return Err(ErrorKind::not_a("an interval with its rate", text.trim()).at(number));
            }
            None if has("Server output:") => test.restart(true, &mut log).is_relayed = true,
            None if has("Accepted connection") || has("Server listening") => {
                let is_relayed = test.is_relayed && test.lines.is_empty();
                test.restart(true, &mut log).is_relayed = is_relayed;
            }
            None if has("Connecting to host") || has("Client connecting") => {
                test.restart(false, &mut log).is_forward = true;
            }
            None if has("Reverse mode") => test.is_forward = false,
            None if has("[ ID]") && test.lines.is_empty() => {
                test.is_udp = has("Datagrams");
                test.sends = (has("Retr") || test.is_udp).then_some(!has("Jitter"));
            }
            None => {
                let error = text.split_once("iperf3: ").map(|(_, error)| error.trim().to_owned());
                log.error = error.or(log.error);
            }
        }
    }
    test.restart(false, &mut log);
    Ok(log)
}

impl<'a> Test<'a> {
    fn add(&mut self, line: Line<'a>, log: &mut Log) {
        let Interval { start, end, .. } = line.interval;
        let last = self.lines.last().map(|last| last.interval).filter(|last| !last.is_omitted);
        let goes_back = last.is_some_and(|last| start < last.start - RESOLUTION);
        let is_tagged = line.rest.iter().any(|word| ["sender", "receiver"].contains(word));
        if is_tagged || (goes_back && last.is_some_and(|last| end > last.start)) {
            return self.totals.push(line);
        }
        // Tests may follow each other with their other lines filtered out.
        if goes_back || !self.totals.is_empty() {
            let (is_forward, sends, is_udp) = (self.is_forward, self.sends, self.is_udp);
            self.restart(self.is_server, log);
            (self.is_forward, self.sends, self.is_udp) = (is_forward, sends, is_udp);
        }
        self.lines.push(line);
    }

    /// Ends this test and begins the next.
    fn restart(&mut self, is_server: bool, log: &mut Log) -> &mut Self {
        let ended = std::mem::replace(self, Test { is_server, ..Test::default() });
        log.runs
            .extend([None, Some("TX"), Some("RX")].into_iter().filter_map(|role| ended.run(role)));
        self
    }

    fn run(&self, role: Option<&str>) -> Option<Run> {
        let in_role = |line: &&Line| line.role.map(|role| &role[..2]) == role;
        let lines: Vec<&Line> = self.lines.iter().filter(in_role).collect();
        let total = |side: &str| {
            let totals =
                self.totals.iter().filter(in_role).filter(|line| line.rest.contains(&side));
            let totals = without_doubles(totals.collect());
            Some(totals.iter().map(|line| line.interval.bps).sum::<f64>()).filter(|bps| *bps > 0.0)
        };
        let first = lines.first()?;
        let has_jitter = first.rest.contains(&"ms");
        let has_count = first.rest.first().is_some_and(|word| word.parse::<u64>().is_ok());
        let is_client = first.role.map_or(!self.is_server, |role| role.ends_with('C'));
        // Only some systems give a TCP sender columns of its own.
        let is_sender = role.map(|role| role == "TX").or(self.sends).unwrap_or_else(|| {
            let is_plain_sender =
                if is_client { self.is_forward } else { total("receiver").is_none() };
            has_count || (!has_jitter && is_plain_sender && total("sender").is_some())
        });
        let mut run = Run::new(direction_of(is_client, is_sender), is_sender);
        (run.is_udp, run.is_relayed) = (self.is_udp || has_jitter, self.is_relayed);
        run.received = total("receiver");
        let mut streams: Vec<&str> = Vec::new();
        for line in without_doubles(lines) {
            let new = line.interval;
            let is_same = |last: &&mut Interval| {
                let margin = (new.end - new.start) / 2.0;
                (last.start - new.start).abs() <= margin && last.is_omitted == new.is_omitted
            };
            // iperf3 runs 128 streams at most.
            let is_another = streams.len() < 128 && !streams.contains(&line.stream);
            match run.intervals.last_mut().filter(is_same).filter(|_| is_another) {
                Some(sum) => {
                    sum.bps += new.bps;
                    sum.bytes = sum.bytes.zip(new.bytes).map(|(sum, new)| sum + new);
                }
                None => {
                    streams.clear();
                    run.intervals.push(new);
                }
            }
            streams.push(line.stream);
        }
        Some(run)
    }
}

/// The sums of parallel streams if they are printed, or else the streams.
fn without_doubles<'a, 'b>(mut lines: Vec<&'a Line<'b>>) -> Vec<&'a Line<'b>> {
    if lines.iter().any(|line| line.stream == "SUM") {
        lines.retain(|line| line.stream == "SUM");
    }
    lines
}

impl<'a> Line<'a> {
    /// Nothing for a line of another kind, and `Some(None)` for a damaged interval.
    fn parse(text: &'a str) -> Option<Option<Line<'a>>> {
        let (stream, rest) = text.match_indices('[').take(4).find_map(|(at, _)| {
            let (stream, rest) = text[at + 1..].split_once(']')?;
            let stream = stream.trim();
            let is_stream = stream == "SUM" || (stream.len() <= 4 && stream.parse::<u16>().is_ok());
            is_stream.then_some((stream, rest))
        })?;
        let tagged = rest.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        let tagged = tagged.filter(|(role, _)| ["TX-C", "RX-C", "TX-S", "RX-S"].contains(role));
        let (role, rest) = tagged.map_or((None, rest), |(role, rest)| (Some(role), rest));
        let (times, rest) = rest.split_once(" sec")?;
        let (start, end) = times.split_once('-')?;
        let (start, end) = (number(start.trim())?, number(end.trim())?);
        // iperf 2 counts these on lines of their own.
        if rest.contains("out-of-order") {
            return None;
        }
        let mut words = rest.split_whitespace();
        let mut amount = |suffix: &str| {
            let (value, unit) = (number(words.next()?)?, words.next()?.strip_suffix(suffix)?);
            Some((value, value * bits_in(unit)?))
        };
        let Some(((_, bits), (printed, bps))) = amount("").zip(amount("/sec")) else {
            return Some(None);
        };
        // In a unit that is too large for it, the rate has lost its digits.
        let bps = if printed < 1.0 && end - start >= 0.1 { bits / (end - start) } else { bps };
        let rest: Vec<&str> = words.take(8).collect();
        let is_omitted = rest.contains(&"(omitted)");
        let interval = Interval { start, end, bps, bytes: Some(bits / 8.0), is_omitted };
        Some(Some(Line { stream, role, interval, rest }))
    }
}

fn number(text: &str) -> Option<f64> {
    text.replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0)
}

/// iperf's prefixes are binary for bytes, and decimal for bits.
fn bits_in(unit: &str) -> Option<f64> {
    match unit.strip_suffix("Bytes") {
        Some("") | None => data_unit(unit),
        Some(letter) => Some(8.0 * 1024f64.powi(prefix(letter)?.log10().round() as i32 / 3)),
    }
}
