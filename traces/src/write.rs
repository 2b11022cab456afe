//! Traces as files for other tools.

use std::fmt::Write;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use crate::folder::has_extension;
use crate::formats::{self, EXACT_TIMES, Options};
use crate::spec::{UnknownName, choose};
use crate::text::MAX_FILE_SIZE;
use crate::{Capacity, OPPORTUNITY_BYTES, RateTrace, Time, Trace};

/// How far a Mahimahi trace's mean may be from the original's.
const TOLERANCE: f64 = 0.0009;
const OPPORTUNITY_BITS: f64 = OPPORTUNITY_BYTES as f64 * 8.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OutputFormat {
    TwoColumn,
    Mahimahi,
    Sabre,
}

/// A file's content, and how it differs from the trace.
#[derive(Debug)]
pub struct Written {
    pub text: String,
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("the file would be over the limit of {MAX_FILE_SIZE} or 49 days; shorten the duration")]
pub struct TooLarge;

impl FromStr for OutputFormat {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<OutputFormat, UnknownName> {
        use OutputFormat::{Mahimahi, Sabre, TwoColumn};
        let formats = [("two-column", TwoColumn), ("mahimahi", Mahimahi), ("sabre", Sabre)];
        choose("format", name, &formats).copied()
    }
}

impl OutputFormat {
    /// The format that a file's name asks for, with or without `.gz` after it.
    pub fn of_name(path: &Path) -> OutputFormat {
        let unpacked =
            path.file_stem().filter(|_| has_extension(path, &["gz"])).map_or(path, Path::new);
        if has_extension(unpacked, &["json"]) {
            OutputFormat::Sabre
        } else if has_extension(unpacked, &["up", "down", "mahi", "trace"]) {
            OutputFormat::Mahimahi
        } else {
            OutputFormat::TwoColumn
        }
    }

    pub fn write(self, trace: &Trace) -> Result<Written, TooLarge> {
        let mut warnings = Vec::new();
        let text = match (self, &trace.capacity) {
            (OutputFormat::TwoColumn, capacity) => two_column(&capacity.to_rates())?,
            (OutputFormat::Sabre, _) => sabre(trace)?,
            (OutputFormat::Mahimahi, Capacity::Rates(rates)) => mahimahi(rates, &mut warnings)?,
            (OutputFormat::Mahimahi, Capacity::Opportunities(opportunities)) => {
                lines(opportunities.millis(), |text, millis| writeln!(text, "{millis}"))?
            }
        };
        if trace.rtt.is_some() && self != OutputFormat::Sabre {
            warnings.push("the trace's round-trip times are left out: the format has none".into());
        }
        if trace.loss.is_some() {
            warnings.push("the trace's loss is left out: the format has none".into());
        }
        Ok(Written { text, warnings })
    }
}

/// A row's rate holds until its time, so the first row only marks the start.
fn two_column(rates: &RateTrace) -> Result<String, TooLarge> {
    let (ends, values) = (rates.schedule().ends(), rates.schedule().values());
    let rows = [(&Time::ZERO, &values[0])].into_iter().chain(ends.iter().zip(values));
    let text = lines(rows, |text, (end, rate)| {
        writeln!(text, "{}\t{}", end.as_nanos() as f64 / 1e9, rate.mbps() as f32)
    })?;
    // Pensieve's reader takes no header, so there is one only where the numbers leave a doubt.
    let reads_back = |text: &str| {
        formats::read(text, &Options::default()).is_ok_and(|document| {
            let is_as_long =
                |read: &Trace| read.capacity.period().abs_diff(rates.period()) < rates.period() / 2;
            document.diagnostics.warnings.is_empty()
                && document.traces[0].trace.as_ref().is_ok_and(is_as_long)
        })
    };
    if reads_back(&text) {
        return Ok(text);
    }
    let text = format!("# time_s\trate_Mbps\n{text}");
    Ok(if reads_back(&text) { text } else { format!("{EXACT_TIMES}\n{text}") })
}

fn sabre(trace: &Trace) -> Result<String, TooLarge> {
    let millis = |span: Duration| span.as_nanos() as f64 / 1e6;
    let mut start = Time::ZERO;
    let periods = lines(trace.capacity.to_rates().schedule().steps(), |text, (span, rate)| {
        let latency = trace.rtt.as_ref().map_or(0.0, |rtt| millis(rtt.at(start)));
        start += span;
        let (duration, kbps) = (millis(span), rate.kbps() as f32);
        writeln!(
            text,
            r#"  {{"duration_ms": {duration}, "bandwidth_kbps": {kbps}, "latency_ms": {latency}}},"#
        )
    })?;
    Ok(format!("[\n{}\n]\n", periods.trim_end_matches([',', '\n'])))
}

/// A short or slow trace is not a whole number of packets, and is repeated until it nearly is.
fn mahimahi(rates: &RateTrace, warnings: &mut Vec<String>) -> Result<String, TooLarge> {
    let pass_millis = rates.period().as_secs_f64() * 1e3;
    let packets_per_milli = rates.mean().bps() / 1e3 / OPPORTUNITY_BITS;
    let shape = |passes: u32| {
        let millis = pass_millis * f64::from(passes);
        (passes, millis.round(), (millis * packets_per_milli).round())
    };
    let (passes, millis, packets) = (1..=1_000_000)
        .map(shape)
        .find(|(_, millis, packets)| (packets / millis / packets_per_milli - 1.0).abs() < TOLERANCE)
        .ok_or(TooLarge)?;
    if millis > f64::from(u32::MAX)
        || packets * millis.log10().ceil() > MAX_FILE_SIZE.bytes() as f64
    {
        return Err(TooLarge);
    }
    if passes > 1 {
        warnings
            .push(format!("written {passes} times over, so that whole packets make up its mean"));
    }
    let bits_each = rates.bits_until(Time::ZERO + rates.period()) * f64::from(passes) / packets;
    let (last, count) = (millis as u64, packets as u64);
    lines(1..=count, |text, packet| {
        // Rounding must not push a packet past an outage, or into the next millisecond.
        let due = rates.time_when((packet as f64 - 1e-4) * bits_each);
        let due = due.as_nanos().div_ceil(1_000_000).min(last);
        // The last timestamp is the trace's length.
        writeln!(text, "{}", if packet == count { last } else { due })
    })
}

fn lines<T>(
    items: impl IntoIterator<Item = T>,
    mut line: impl FnMut(&mut String, T) -> std::fmt::Result,
) -> Result<String, TooLarge> {
    let mut text = String::new();
    for item in items {
        if line(&mut text, item).is_err() || text.len() as u64 > MAX_FILE_SIZE.bytes() {
            return Err(TooLarge);
        }
    }
    Ok(text)
}
