//! What iperf3 prints, as [`text`] or as [`json`]. Both are read into [`Run`]s, from which the
//! trace is made.

mod json;
mod text;

use std::time::Duration;

use super::steps::{Steps, span_of};
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError, head};
use crate::{Bitrate, Direction};

pub(super) const FORMAT: Format<str> =
    Format { name: "iperf3", about: "iperf3's output", options: &["direction"], recognises, read };

/// Text gives times in hundredths of a second.
const RESOLUTION: f64 = 0.011;

/// One direction of one test, as one end saw it.
struct Run {
    direction: Direction,
    /// Whether that end sent the data.
    is_sender: bool,
    is_udp: bool,
    /// Whether it is the server's report, which a client printed after its own.
    is_relayed: bool,
    intervals: Vec<Interval>,
    /// The receiver's mean over the whole test, in bit/s.
    received: Option<f64>,
}

/// What all parallel streams carried between two times, in seconds.
#[derive(Clone, Copy)]
struct Interval {
    start: f64,
    end: f64,
    bps: f64,
    bytes: Option<f64>,
    is_omitted: bool,
}

/// The tests of a file.
#[derive(Default)]
struct Log {
    runs: Vec<Run>,
    /// What iperf3 gave as the reason for stopping.
    error: Option<String>,
    is_cut_short: bool,
}

fn recognises(text: &str, options: &Options) -> bool {
    json::recognises(head(text)) || (!options.name_a_column() && text::recognises(head(text)))
}

fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    let log = if json::recognises(head(text)) { json::read(text)? } else { text::read(text)? };
    let mut runs = log.runs;
    runs.retain(|run| run.intervals.iter().any(|interval| !interval.is_omitted));
    let error =
        log.error.map(|error| format!(" ({:?})", error.chars().take(120).collect::<String>()));
    let error = error.unwrap_or_default();
    let has = |direction| runs.iter().any(|run| run.direction == direction);
    let wanted = options.direction().unwrap_or(Direction::Down);
    let direction = match runs.first() {
        None => {
            let reason = format!("the test measured no interval{error}; record it again");
            return Err(ErrorKind::Layout(reason).into());
        }
        Some(_) if has(wanted) => wanted,
        Some(_) if options.direction.is_some() => {
            let reason = format!("no test measured the {}; remove direction=", wanted.name());
            return Err(ErrorKind::Layout(reason).into());
        }
        Some(only) => only.direction,
    };
    let runs = best_reports(runs.into_iter().filter(|run| run.direction == direction));
    let mut diagnostics = describe(&runs);
    if log.is_cut_short || !error.is_empty() {
        diagnostics
            .warnings
            .push(format!("the test was cut short{error}; what it measured is used"));
    }
    let mut steps = Steps::default();
    for run in &runs {
        for (seconds, bps) in run.steps() {
            steps.push(span_of(seconds, Duration::from_secs(1)), Bitrate::from_bps(bps))?;
        }
    }
    Ok(Document::single(FORMAT.name, steps.finish()?, diagnostics))
}

/// Of the two reports on one test, the receiver's.
fn best_reports(runs: impl Iterator<Item = Run>) -> Vec<Run> {
    let mut best: Vec<Run> = Vec::new();
    for run in runs {
        match best.last_mut().filter(|_| run.is_relayed) {
            Some(own) if own.is_sender => *own = run,
            Some(_) => {}
            None => best.push(run),
        }
    }
    best
}

fn describe(runs: &[Run]) -> Diagnostics {
    let mut diagnostics = Diagnostics::default();
    let (protocol, scale) = if runs[0].is_udp { ("UDP", 1.019) } else { ("TCP", 1.036) };
    diagnostics.notes.push(format!(
        "read the {}; iperf3 counts {protocol} payload, and scale={scale} adds the headers of \
         full-size IPv4 packets",
        runs[0].direction.name()
    ));
    if let Some(run) = runs.iter().find(|run| run.is_sender) {
        let what = if run.is_udp { "what it offered" } else { "what entered its buffer" };
        let scaled = if run.received.is_some() { ", scaled to the receiver's mean" } else { "" };
        diagnostics.warnings.push(format!(
            "these are the sender's figures{scaled}: they show {what}, not what arrived; for the \
             receiver's, record with -R or --get-server-output"
        ));
    }
    if runs.len() > 1 {
        let count = runs.len();
        diagnostics.warnings.push(format!("its {count} tests are played one after another"));
    }
    diagnostics
}

impl Run {
    fn new(direction: Direction, is_sender: bool) -> Run {
        Run {
            direction,
            is_sender,
            is_udp: false,
            is_relayed: false,
            intervals: Vec::new(),
            received: None,
        }
    }

    /// As (seconds, bit/s).
    fn steps(&self) -> Vec<(f64, f64)> {
        let mut steps = Vec::new();
        let mut reached = None;
        let has_omitted = self.intervals.iter().any(|interval| interval.is_omitted);
        for interval in self.intervals.iter().filter(|interval| !interval.is_omitted) {
            // After omitted seconds, some versions state a wrong start, and divide by a wrong length.
            let is_misdated = reached.is_none() && has_omitted && interval.start > RESOLUTION;
            let start = reached.unwrap_or(if has_omitted { 0.0 } else { interval.start });
            // A server whose client went away prints its last interval twice.
            if interval.end <= start {
                continue;
            }
            let span = interval.end - start;
            let counted = interval.bytes.filter(|_| is_misdated).map(|bytes| bytes * 8.0 / span);
            steps.push((span, counted.unwrap_or(interval.bps)));
            reached = Some(interval.end);
        }
        let total = |part: fn(&(f64, f64)) -> f64| steps.iter().map(part).sum::<f64>();
        let mean = total(|(span, bps)| span * bps) / total(|(span, _)| *span);
        if let Some(received) = self.received.filter(|_| self.is_sender && mean > 0.0) {
            steps.iter_mut().for_each(|(_, bps)| *bps *= received / mean);
        }
        steps
    }
}

/// The direction of the data that an end sends or receives.
fn direction_of(is_client: bool, is_sender: bool) -> Direction {
    if is_client == is_sender { Direction::Up } else { Direction::Down }
}
