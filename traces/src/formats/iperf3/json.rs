//! `iperf3 --json` and `--json-stream`: any number of objects, perhaps among messages, and perhaps
//! cut off.

use serde::Deserialize;
use serde_json::{Deserializer, Value};

use super::{Interval, Log, Run, direction_of, text};
use crate::formats::{ErrorKind, ParseError};

/// A whole test, or one event of a stream.
#[derive(Deserialize, Default)]
#[serde(default)]
struct Object {
    start: Value,
    intervals: Vec<Sums>,
    end: Value,
    error: Value,
    server_output_json: Option<Box<Object>>,
    server_output_text: Option<String>,
    event: Option<String>,
    data: Value,
}

/// An interval's sums: one for each direction, with whether this end sent it, where that is stated.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Sums(Vec<(Option<bool>, Interval)>);

pub(super) fn recognises(head: &str) -> bool {
    let has = |key: &str| head.contains(&format!("\"{key}\""));
    has("test_start")
        || (has("intervals") && (has("start") || has("sum")))
        || (has("event") && has("data") && (has("interval") || has("start") || has("error")))
}

pub(super) fn read(text: &str) -> Result<Log, ParseError> {
    let mut log = Log::default();
    let mut streamed = Object::default();
    let mut rest = text;
    while let Some(start) = rest.find('{') {
        rest = &rest[start..];
        let place = |error: serde_json::Error| {
            let above = text[..text.len() - rest.len()].matches('\n').count();
            let message = error.to_string();
            let reason = message.split(" at line ").next().unwrap_or("");
            let reason: String = reason.chars().take(200).collect();
            ErrorKind::Layout(format!("the JSON is damaged: {reason}"))
                .at(above + error.line().max(1))
        };
        let mut objects = Deserializer::from_str(rest).into_iter::<Object>();
        match objects.next() {
            Some(Ok(object)) if object.event.is_some() => {
                streamed.take_event(object, &mut log).map_err(place)?;
            }
            Some(Ok(object)) => object.add_to(&mut log, false),
            Some(Err(error))
                if error.is_eof()
                    || error.line() >= rest.trim_end().lines().count() && error.is_syntax() =>
            {
                log.is_cut_short = true;
                Object::salvage(rest).add_to(&mut log, false);
                break;
            }
            Some(Err(error)) => return Err(place(error)),
            None => break,
        }
        rest = &rest[objects.byte_offset()..];
    }
    log.is_cut_short |= !streamed.intervals.is_empty() && streamed.end.is_null();
    streamed.add_to(&mut log, false);
    Ok(log)
}

impl Object {
    fn take_event(&mut self, event: Object, log: &mut Log) -> Result<(), serde_json::Error> {
        let data = event.data;
        match event.event.as_deref().unwrap_or("") {
            "start" => std::mem::replace(self, Object { start: data, ..Object::default() })
                .add_to(log, false),
            "interval" => self.intervals.push(serde_json::from_value(data)?),
            "end" => self.end = data,
            "error" => self.error = data,
            "server_output_json" => self.server_output_json = serde_json::from_value(data)?,
            "server_output_text" => self.server_output_text = serde_json::from_value(data)?,
            _ => {}
        }
        Ok(())
    }

    /// The start and the whole intervals of an object that ends too soon.
    fn salvage(text: &str) -> Object {
        let after = |key: &str, mark: char| Some(text.split_once(key)?.1.split_once(mark)?.1);
        let start = after("\"start\"", ':')
            .and_then(|rest| Deserializer::from_str(rest).into_iter().next()?.ok());
        let mut object = Object { start: start.unwrap_or_default(), ..Object::default() };
        let mut rest = after("\"intervals\"", '[').unwrap_or("");
        loop {
            let mut items = Deserializer::from_str(rest).into_iter();
            let Some(Ok(sums)) = items.next() else { return object };
            object.intervals.push(sums);
            rest = rest[items.byte_offset()..].trim_start().trim_start_matches(',');
        }
    }

    fn add_to(self, log: &mut Log, is_relayed: bool) {
        let test = &self.start["test_start"];
        let is_client = !is_relayed && self.start["accepted_connection"].is_null();
        let is_reverse = test["reverse"] == 1 || test["reverse"] == true;
        let is_udp = test["protocol"] == "UDP";
        // Without the test's settings, nothing says that these are not a receiver's figures.
        let usually_sends = !test.is_null() && is_client != is_reverse;
        let is_bidirectional = self.intervals.iter().any(|sums| sums.0.len() > 1);
        for is_sender in [true, false] {
            let sums = self.intervals.iter().flat_map(|sums| &sums.0);
            let own = sums.filter(|(sends, _)| sends.unwrap_or(usually_sends) == is_sender);
            let run = Run::new(direction_of(is_client, is_sender), is_sender);
            let suffix = if is_bidirectional && !is_client { "_bidir_reverse" } else { "" };
            let total = |name: &str| &self.end[format!("{name}{suffix}")];
            // Older versions have only the share of datagrams that were lost.
            let delivered = || {
                let (bps, lost) = (&total("sum")["bits_per_second"], &total("sum")["lost_percent"]);
                Some(bps.as_f64()? * (1.0 - lost.as_f64()? / 100.0))
            };
            let received = total("sum_received")["bits_per_second"].as_f64().or_else(delivered);
            log.runs.push(Run {
                intervals: own.map(|(_, interval)| *interval).collect(),
                received: received.filter(|bps| *bps > 0.0),
                is_udp,
                is_relayed,
                ..run
            });
            log.runs.pop_if(|run| run.intervals.is_empty());
        }
        log.error = self.error.as_str().map(str::to_owned).or(log.error.take());
        if let Some(server) = self.server_output_json {
            server.add_to(log, true);
        } else if let Some(Ok(server)) = self.server_output_text.as_deref().map(text::read) {
            log.runs.extend(server.runs.into_iter().map(|run| Run { is_relayed: true, ..run }));
        }
    }
}

impl TryFrom<Value> for Sums {
    type Error = &'static str;

    fn try_from(interval: Value) -> Result<Sums, &'static str> {
        let streams = interval["streams"].as_array().map_or(&[][..], Vec::as_slice);
        let stated = ["sum", "sum_bidir_reverse"].map(|key| &interval[key]);
        // Some versions call the sums of both directions "sum", or leave it out.
        let is_mixed = streams.iter().any(|stream| stream["sender"] != streams[0]["sender"]);
        let parts: Vec<&Value> = match stated {
            [Value::Null, _] => streams.iter().collect(),
            [_, Value::Null] if is_mixed => streams.iter().collect(),
            _ => stated.into_iter().filter(|sum| !sum.is_null()).collect(),
        };
        let mut sums: Vec<(Option<bool>, Interval)> = Vec::new();
        for part in parts {
            let new =
                figures(part).ok_or("an interval needs its start, end and bits_per_second")?;
            let sends = part["sender"].as_bool();
            match sums.iter_mut().find(|(known, _)| *known == sends) {
                Some((_, sum)) => {
                    sum.bps += new.bps;
                    sum.bytes = sum.bytes.zip(new.bytes).map(|(sum, new)| sum + new);
                }
                None => sums.push((sends, new)),
            }
        }
        Ok(Sums(sums))
    }
}

fn figures(sum: &Value) -> Option<Interval> {
    let number = |key: &str| sum[key].as_f64().filter(|value| *value >= 0.0);
    let (start, end, bytes) = (number("start")?, number("end")?, number("bytes"));
    // An interval that lasts no time has no rate.
    let counted = || Some(if end > start { bytes? * 8.0 / (end - start) } else { 0.0 });
    let bps = number("bits_per_second").or_else(counted)?;
    Some(Interval { start, end, bps, bytes, is_omitted: sum["omitted"] == true })
}
