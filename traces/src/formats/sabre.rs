//! Sabre's JSON: an array of periods, each with a duration, a bandwidth and a latency.

use serde::Deserialize;

use super::json::{self, Amount};
use super::steps::{Steps, millis};
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError};
use crate::Bitrate;

pub(super) const FORMAT: Format<str> = Format {
    name: "sabre",
    about: "Sabre's JSON, or another list of objects",
    options: &[],
    recognises,
    read,
};

#[derive(Deserialize)]
#[serde(expecting = "a period with duration_ms, bandwidth_kbps and latency_ms")]
struct Period {
    duration_ms: Amount,
    bandwidth_kbps: Amount,
    /// From a request to its first byte, so a round trip.
    latency_ms: Option<Amount>,
}

fn recognises(text: &str, _: &Options) -> bool {
    json::body(text).strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'))
}

fn read(text: &str, _: &Options) -> Result<Document, ParseError> {
    let mut steps = Steps::default();
    for (index, period) in json::parse::<Vec<Period>>(text)?.into_iter().enumerate() {
        add(&mut steps, &period)
            .map_err(|error| json::at_nth(text, "duration_ms", index, error))?;
    }
    let trace = steps.finish().map_err(|error| json::throughout(text, error))?;
    Ok(Document::single(FORMAT.name, trace, Diagnostics::default()))
}

fn add(steps: &mut Steps, period: &Period) -> Result<(), ErrorKind> {
    if let Some(latency) = period.latency_ms {
        steps.set_rtt(millis(latency.0))?;
    }
    steps.push(millis(period.duration_ms.0), Bitrate::from_kbps(period.bandwidth_kbps.0))
}
