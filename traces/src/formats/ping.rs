//! What `ping` prints on Linux, BusyBox, macOS, the BSDs and Windows: round trips and losses.

use std::time::Duration;

use super::date::{Date, DateOrder, Timestamp};
use super::steps::{NO_RATE, Steps, millis, span_of};
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError, head};
use crate::Purpose;

pub(super) const FORMAT: Format<str> =
    Format { name: "ping", about: "ping's output", options: &["step"], recognises, read };

const USUAL_STEP: Duration = Duration::from_secs(1);
/// Sequence numbers have 16 bits.
const WRAP: i64 = 1 << 16;
/// What Windows prints in English for a request without a reply.
const FAILURES: [&str; 4] = ["timed out", "unreachable", "general failure", "ttl expired"];

struct Reply {
    line: usize,
    sequence: i64,
    rtt_ms: f64,
    /// When it was printed, in seconds.
    stamp: Option<f64>,
}

/// One call of ping.
#[derive(Default)]
struct Run {
    replies: Vec<Reply>,
    /// The lowest and the highest sequence number that are known to have been sent.
    sent: Option<(i64, i64)>,
    /// What the summary says: how many were sent, and over how many seconds.
    count: Option<i64>,
    seconds: Option<f64>,
    /// The first sequence number, where the heading tells the kind of ping.
    first: Option<i64>,
    /// Lines since the last reply, where replies have no numbers.
    unexplained: Option<i64>,
}

fn recognises(text: &str, options: &Options) -> bool {
    let is_ping = |line: &str| {
        let is_reply = rtt(line).is_some()
            && (line.to_lowercase().contains("ttl=") || line.contains("Reply from"));
        is_reply || line.contains("icmp_seq=") || heading(line).is_some()
    };
    let names_a_column = options.name_a_column() || options.rtt.is_some();
    !names_a_column
        && head(text).lines().filter(|line| !line.starts_with('#')).take(100).any(is_ping)
}

fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    if options.purpose.needs_rates() {
        return Err(ErrorKind::NoRates { unclear: None }.into());
    }
    let mut runs = vec![Run::default()];
    for (number, line) in (1..).zip(text.lines()) {
        let run = runs.last_mut().expect("there is always one");
        match heading(line) {
            Some(first) => runs.push(Run { first, ..Run::default() }),
            None if run.starts_again(line) => {
                let mut next = Run::default();
                next.add(number, line);
                runs.push(next);
            }
            None => run.add(number, line),
        }
    }
    let mut diagnostics = Diagnostics::default();
    let measured = runs.iter().find_map(Run::step);
    let step = options.step.or(measured).unwrap_or(USUAL_STEP);
    diagnostics.notes.push(match options.step.or(measured) {
        Some(_) => format!("a request every {step:?}"),
        None => {
            "the file has no times, so a request a second is assumed; step= says otherwise".into()
        }
    });
    if matches!(options.purpose, Purpose::Delay(_)) && runs.iter().all(|run| run.replies.is_empty())
    {
        return Err(ErrorKind::Layout("no request was answered; record it again".into()).into());
    }
    let mut steps = Steps::default();
    for run in runs {
        let step = options.step.or(run.step()).unwrap_or(step);
        run.add_to(&mut steps, step)?;
    }
    Ok(Document::single(FORMAT.name, steps.finish_for(options.purpose)?, diagnostics))
}

impl Run {
    fn add(&mut self, number: usize, line: &str) {
        let lower = line.to_lowercase();
        if let Some((before, after)) = lower.split_once(" packets transmitted") {
            self.count = before
                .rsplit(' ')
                .next()
                .and_then(|count| count.parse::<u32>().ok())
                .map(i64::from);
            self.seconds = number_after(after, "time ").map(|(millis, _)| millis / 1e3);
            return;
        }
        let rtt_ms = rtt(line).filter(|_| !line.contains("DUP"));
        let last = self.sent.map(|(_, last)| last);
        let sequence = match sequence(line) {
            Some(short) => last
                .map_or(short, |last| last + (short - last + WRAP / 2).rem_euclid(WRAP) - WRAP / 2),
            None if rtt_ms.is_some() || FAILURES.iter().any(|words| lower.contains(words)) => {
                // Between replies without numbers, a line in any language is a failure.
                let is_counted = self.first.is_none();
                if !is_counted && rtt_ms.is_none() {
                    return;
                }
                last.map_or(0, |last| last + 1) + self.unexplained.replace(0).unwrap_or(0)
            }
            None => {
                self.unexplained =
                    self.unexplained.filter(|_| !line.trim().is_empty()).map(|count| count + 1);
                return;
            }
        };
        let (lowest, highest) = self.sent.unwrap_or((sequence, sequence));
        self.sent = Some((lowest.min(sequence), highest.max(sequence)));
        self.replies.extend(rtt_ms.map(|rtt_ms| Reply {
            line: number,
            sequence,
            rtt_ms,
            stamp: stamp(line),
        }));
    }

    /// Whether a first reply comes that has come before, in a log without headings.
    fn starts_again(&self, line: &str) -> bool {
        let is_first =
            |sequence| self.replies.first().is_some_and(|first| first.sequence == sequence);
        self.sent.is_some_and(|(_, last)| last < WRAP / 2)
            && !line.contains("DUP")
            && rtt(line).is_some()
            && sequence(line).is_some_and(is_first)
    }

    /// The time between requests, by the time stamps or else by the summary.
    fn step(&self) -> Option<Duration> {
        let sent_at =
            |reply: &Reply| Some((reply.sequence as f64, reply.stamp? - reply.rtt_ms / 1e3));
        let stamped = || {
            let first = self.replies.iter().find_map(sent_at)?;
            let last = self.replies.iter().rev().find_map(sent_at)?;
            let midnight = if last.1 < first.1 - 43_200.0 { 86_400.0 } else { 0.0 };
            Some((last.1 + midnight - first.1) / (last.0 - first.0))
        };
        let summed = || Some(self.seconds? / (self.count? - 1) as f64);
        let is_sound = |seconds: &f64| seconds.is_finite() && *seconds >= 1e-6;
        let seconds = stamped().filter(is_sound).or_else(summed).filter(is_sound)?;
        Some(span_of((seconds * 1e6).round(), Duration::from_micros(1)))
    }

    /// A reply's round trip holds until the next reply, and a lost request's time loses everything.
    fn add_to(mut self, steps: &mut Steps, step: Duration) -> Result<(), ParseError> {
        let (lowest, highest) = self.sent.unwrap_or((self.first.unwrap_or(0), -1));
        // A log may have been cut from the middle of a long run.
        let mut next = self.first.filter(|first| *first <= lowest).unwrap_or(lowest);
        let end = self
            .count
            .filter(|_| self.first.is_some())
            .map_or(0, |count| next + count)
            .max(highest + 1);
        self.replies.sort_by_key(|reply| reply.sequence);
        self.replies.dedup_by_key(|reply| reply.sequence);
        let lose = |steps: &mut Steps, count: i64| match count {
            ..=0 => Ok(()),
            _ => {
                steps.set_loss(1.0).and_then(|()| steps.push(span_of(count as f64, step), NO_RATE))
            }
        };
        for reply in &self.replies {
            lose(steps, reply.sequence - next)
                .and_then(|()| steps.set_loss(0.0))
                .and_then(|()| steps.set_rtt(millis(reply.rtt_ms)))
                .and_then(|()| steps.push(step, NO_RATE))
                .map_err(|error| error.at(reply.line))?;
            next = reply.sequence + 1;
        }
        Ok(lose(steps, end - next)?)
    }
}

/// For the line that starts a run, the first sequence number; Windows has none.
fn heading(line: &str) -> Option<Option<i64>> {
    if line.contains("Pinging ") && line.contains(" bytes") {
        return Some(None);
    }
    let (_, rest) = line.split_once("PING")?;
    let is_heading = rest.contains(" bytes") && !rest.contains("bytes from");
    is_heading.then(|| Some(i64::from(!rest.contains(": ") && !rest.starts_with("6("))))
}

fn sequence(line: &str) -> Option<i64> {
    let found = ["seq=", "icmp_req=", "icmp_seq "].iter().find_map(|key| number_after(line, key));
    found.map(|(sequence, _)| sequence as i64 % WRAP)
}

/// The milliseconds of `time=12.3 ms` in any language. Windows' `time<1ms` counts as half of one.
fn rtt(line: &str) -> Option<f64> {
    line.rmatch_indices(['=', '<']).take(8).find_map(|(at, mark)| {
        let (value, rest) = number_after(&line[at..], mark)?;
        let is_millis = ["ms", "мс"].iter().any(|unit| rest.trim_start().starts_with(unit));
        is_millis.then_some(if mark == "<" { value / 2.0 } else { value })
    })
}

/// The number that directly follows `key`, and the text after it.
fn number_after<'a>(line: &'a str, key: &str) -> Option<(f64, &'a str)> {
    let (_, rest) = line.split_once(key)?;
    let length =
        rest.find(|c: char| !c.is_ascii_digit() && !".,".contains(c)).unwrap_or(rest.len());
    let number = rest[..length].trim_end_matches([',', '.']).replace(',', ".").parse().ok()?;
    Some((number, &rest[length..]))
}

/// The time before a reply, from `ping -D`, `ts` or a script.
fn stamp(line: &str) -> Option<f64> {
    let before = match (line.split_once(" bytes from"), line.split_once("Reply from")) {
        (Some((before, _)), _) => before.trim_end_matches(|c: char| c.is_ascii_digit()),
        (_, Some((before, _))) => before,
        _ => line.split_once(']')?.0,
    };
    let before = before.trim_matches(|c: char| !c.is_alphanumeric());
    let number = before.replace(',', ".").parse::<f64>().ok();
    let number = number.map(|time| if time > 1e11 { time / 1e3 } else { time });
    number.or_else(|| {
        let stamp = Timestamp::parse(before)?;
        // Where the order of the date is unknown, the time of day serves.
        match stamp.date {
            Some(Date::Numbers(_)) => stamp.clock,
            _ => stamp.seconds(DateOrder::Day),
        }
    })
}
