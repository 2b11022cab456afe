//! JSON that holds arrays of rates under names, and the DASH-IF profiles, which add delay and loss.

use std::fmt;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::steps::{Steps, millis};
use super::{
    Diagnostics, Document, Entry, ErrorKind, Format, MAX_TRACES, Options, ParseError, json,
};
use crate::{Bitrate, Trace};

pub(super) const FORMAT: Format<str> = Format {
    name: "json-arrays",
    about: "JSON",
    options: &["rate-unit", "step"],
    recognises: |text, _| json::is_json(text),
    read,
};

const PROFILE_STEP: Duration = Duration::from_secs(30);
const ARRAY_STEP: Duration = Duration::from_secs(1);

/// JSON reduced to its arrays of numbers, at a fraction of the memory of a full tree.
enum Node {
    Number(f64),
    Numbers(Vec<f64>),
    Named(Vec<(String, Node)>),
    Other,
}

/// The arrays of one trace.
struct Series<'a> {
    name: String,
    rates: &'a [f64],
    /// The object around them, in a DASH-IF profile.
    profile: Option<&'a Node>,
}

fn read(text: &str, options: &Options) -> Result<Document, ParseError> {
    let root: Node = json::parse(text)?;
    let data = root.get("data");
    let mut found = Vec::new();
    data.unwrap_or(&root).collect("", &mut found);
    if found.is_empty() {
        let reason = "the trace is empty: this JSON holds no array of rates, no Sabre periods and \
                      no OpenNetLab trace_pattern";
        return Err(json::throughout(text, ErrorKind::Layout(reason.to_owned())));
    }
    if found.len() > MAX_TRACES {
        return Err(ErrorKind::OverLimit("the number of traces", "100,000").into());
    }
    let are_profiles = found.iter().all(|series| series.profile.is_some());
    // The published files keep `profileN` arrays of kbit/s under `data`. Of others we know nothing.
    let is_published = data.is_some() && found.iter().all(|series| series.name.contains("profile"));
    let usual_step = if are_profiles { PROFILE_STEP } else { ARRAY_STEP };
    let (Some(unit), Some(step)) = (
        options.rate_unit.or(is_published.then_some(Bitrate::from_kbps(1.0))),
        options.step.or(is_published.then_some(usual_step)),
    ) else {
        let question = "the arrays do not say their unit or how long a value lasts".to_owned();
        return Err(
            ErrorKind::Ambiguous { question, options: "\":rate-unit=kbit,step=1s\"" }.into()
        );
    };
    let entry = |series: &Series| Entry {
        trace: series.trace(unit, step).map_err(|error| {
            ErrorKind::Layout(format!("the trace {:?}: {error}", series.name)).into()
        }),
        name: series.name.clone(),
    };
    Ok(Document {
        format: if are_profiles { "dash-if" } else { FORMAT.name },
        traces: found.iter().map(entry).collect(),
        diagnostics: Diagnostics {
            notes: vec![format!("a value of 1 is {unit}, and each lasts {step:?}")],
            warnings: Vec::new(),
        },
    })
}

impl Series<'_> {
    fn trace(&self, unit: Bitrate, step: Duration) -> Result<Trace, ErrorKind> {
        let beside = |key: &str| match self.profile.and_then(|profile| profile.get(key)) {
            None => Ok(&[][..]),
            Some(Node::Numbers(values)) if values.len() == self.rates.len() => Ok(&values[..]),
            Some(_) => Err(ErrorKind::Layout(format!("{key} needs one number for each of bw"))),
        };
        let (delays, losses) = (beside("delay")?, beside("packet_loss")?);
        let mut steps = Steps::default();
        for (index, rate) in self.rates.iter().enumerate() {
            if let Some(one_way) = delays.get(index) {
                steps.set_rtt(millis(2.0 * one_way))?;
            }
            if let Some(percent) = losses.get(index) {
                steps.set_loss(percent / 100.0)?;
            }
            steps.push(step, unit * *rate)?;
        }
        steps.finish()
    }
}

impl Node {
    fn get(&self, key: &str) -> Option<&Node> {
        let Node::Named(members) = self else { return None };
        members.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    /// Finds the traces, named by the keys that lead to them.
    fn collect<'a>(&'a self, path: &str, found: &mut Vec<Series<'a>>) {
        let name = || if path.is_empty() { "1".to_owned() } else { path.to_owned() };
        match (self, self.get("bw")) {
            _ if found.len() > MAX_TRACES => {}
            (Node::Numbers(rates), _) => found.push(Series { name: name(), rates, profile: None }),
            (_, Some(Node::Numbers(rates))) => {
                found.push(Series { name: name(), rates, profile: Some(self) });
            }
            (Node::Named(members), _) => {
                for (key, node) in members {
                    // A name has to survive as the value of an option.
                    let key: String =
                        key.trim().replace([',', ':'], "_").chars().take(80).collect();
                    node.collect(format!("{path}.{key}").trim_start_matches('.'), found);
                }
            }
            _ => {}
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("arrays of rates")
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        Ok(Node::Number(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Number(value as f64))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Number(value as f64))
    }

    fn visit_str<E>(self, _: &str) -> Result<Node, E> {
        Ok(Node::Other)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Node, E> {
        Ok(Node::Other)
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Other)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let (mut numbers, mut others) = (Vec::new(), Vec::new());
        while let Some(item) = items.next_element()? {
            match item {
                Node::Number(value) => {
                    numbers.push(json::Amount::try_from(value).map_err(A::Error::custom)?.0);
                }
                other => others.push(((others.len() + 1).to_string(), other)),
            }
            if !numbers.is_empty() && !others.is_empty() {
                return Err(A::Error::custom("an array of rates may hold only numbers"));
            }
            if others.len() > MAX_TRACES {
                return Err(A::Error::custom(ErrorKind::OverLimit(
                    "the number of traces",
                    "100,000",
                )));
            }
        }
        Ok(if numbers.is_empty() { Node::Named(others) } else { Node::Numbers(numbers) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| members.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Node::Named)
    }
}
