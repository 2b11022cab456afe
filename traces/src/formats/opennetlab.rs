//! OpenNetLab's JSON: a pattern of capacities, perhaps with loss and round-trip times.

use serde::Deserialize;

use super::json::{self, Amount};
use super::steps::{Steps, millis};
use super::{Diagnostics, Document, ErrorKind, Format, Options, ParseError};
use crate::{Bitrate, Direction};

pub(super) const FORMAT: Format<str> = Format {
    name: "opennetlab",
    about: "OpenNetLab's JSON",
    options: &["direction"],
    recognises,
    read,
};

#[derive(Deserialize, Default)]
#[serde(default)]
struct File {
    uplink: Side,
    downlink: Side,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Side {
    trace_pattern: Vec<Period>,
}

#[derive(Deserialize)]
#[serde(expecting = "a period with a duration and a capacity")]
struct Period {
    duration: Amount,
    capacity: Amount,
    loss: Option<Amount>,
    rtt: Option<Amount>,
    jitter: Option<Amount>,
}

fn recognises(text: &str, _: &Options) -> bool {
    json::is_json(text) && text.contains("\"trace_pattern\"")
}

fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    let file: File = json::parse(text)?;
    // The published files describe a call's one direction, and name it the uplink.
    let usual = match (file.uplink.trace_pattern.is_empty(), file.downlink.trace_pattern.is_empty())
    {
        (true, _) => Direction::Down,
        (false, true) => Direction::Up,
        (false, false) => options.direction().unwrap_or(Direction::Up),
    };
    let (name, pattern) = match options.direction.unwrap_or(usual) {
        Direction::Up => ("uplink", file.uplink.trace_pattern),
        Direction::Down => ("downlink", file.downlink.trace_pattern),
    };
    if pattern.is_empty() {
        let advice = if options.direction.is_some() { "; leave out direction=" } else { "" };
        let error = ErrorKind::Layout(format!("the {name}'s trace_pattern is empty{advice}"));
        return Err(json::throughout(text, error));
    }
    let side_start = text.find(&format!("\"{name}\"")).unwrap_or(0);
    let earlier = text[..side_start].matches("\"capacity\"").count();
    let mut steps = Steps::default();
    for (index, period) in (earlier..).zip(&pattern) {
        add(&mut steps, period).map_err(|error| json::at_nth(text, "capacity", index, error))?;
    }
    let mut diagnostics = Diagnostics::default();
    diagnostics.notes.push(format!("read the {name}"));
    if pattern.iter().any(|period| period.jitter.is_some_and(|jitter| jitter.0 > 0.0)) {
        diagnostics
            .warnings
            .push("its jitter is not replayed; set the link's jitter instead".into());
    }
    let trace = steps.finish().map_err(|error| json::throughout(text, error))?;
    Ok(Document::single(FORMAT.name, trace, diagnostics))
}

fn add(steps: &mut Steps, period: &Period) -> Result<(), ErrorKind> {
    if let Some(rtt) = period.rtt {
        steps.set_rtt(millis(rtt.0))?;
    }
    if let Some(loss) = period.loss {
        steps.set_loss(loss.0)?;
    }
    steps.push(millis(period.duration.0), Bitrate::from_kbps(period.capacity.0))
}
