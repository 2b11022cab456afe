//! One line of `[expect]`: a flow's field, and what must be true of it.

use std::cmp::Ordering;

use base::spec::UnknownName;
use serde_json::Value;

use crate::results::{Manifest, value_text};

/// Longer signs first, since the shorter ones begin them.
const SIGNS: [(&str, &[Ordering]); 7] = [
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    ("==", &[Ordering::Equal]),
    ("!=", &[Ordering::Less, Ordering::Greater]),
    (">", &[Ordering::Greater]),
    ("<", &[Ordering::Less]),
    ("=", &[Ordering::Equal]),
];

#[derive(Debug, Clone)]
pub(crate) struct Expectation {
    pub flow: String,
    pub field: String,
    /// The conditions as they were written.
    pub wanted: String,
    conditions: Vec<Condition>,
}

#[derive(Debug, Clone)]
enum Condition {
    Number(&'static [Ordering], f64),
    /// For a flag or a name.
    Text {
        is_equal: bool,
        text: String,
    },
}

impl Expectation {
    /// `key` is `FLOW.FIELD`, where both may hold dots.
    pub fn parse(key: &str, value: &Value, flows: &[String]) -> Result<Expectation, String> {
        let split = flows
            .iter()
            .filter_map(|flow| Some((flow, key.strip_prefix(flow.as_str())?.strip_prefix('.')?)));
        let Some((flow, field)) = split.max_by_key(|(flow, _)| flow.len()) else {
            let dots = flows.iter().map(|flow| flow.matches('.').count()).max().unwrap_or(0);
            let ends = key.match_indices('.').take(dots + 1).last();
            return Err(match ends.filter(|_| !flows.iter().any(|flow| flow == key)) {
                Some((end, _)) => UnknownName::new("flow", &key[..end], flows).to_string(),
                None => format!(
                    "write FLOW.FIELD, as in \"{}.goodput_kbps\"",
                    flows.first().map_or("", |it| it)
                ),
            });
        };
        let wanted = value_text(value).trim().to_owned();
        let mut conditions = Vec::new();
        for part in wanted.split(',').map(str::trim) {
            conditions.extend(Condition::parse(part).ok_or_else(|| {
                format!(
                    "{part:?} is not a condition; write one such as \">= 2000\", \"== 0\" or the range \
                     \"1800..2200\", with plain numbers in the field's own unit"
                )
            })?);
        }
        if wanted.contains(',') && wanted.split(',').any(|it| it.trim().parse::<f64>().is_ok()) {
            return Err("every condition of a list must hold, so give each a sign; a range is \
                        \"1800..2200\", and a number has no commas"
                .to_owned());
        }
        Ok(Expectation { flow: flow.clone(), field: field.to_owned(), wanted, conditions })
    }

    /// Those that a run folder was made with.
    pub fn all(manifest: &Manifest) -> Result<Vec<Expectation>, String> {
        let lines = manifest.scenario["expect"].as_object().into_iter().flatten();
        let parse = |(key, value): (&String, _)| {
            Expectation::parse(key, value, &manifest.flows)
                .map_err(|why| format!("expect.{key}: {why}"))
        };
        lines.map(parse).collect()
    }

    /// Whether it is about a flag or a name.
    pub fn is_about_text(&self) -> bool {
        self.conditions.iter().any(|it| matches!(it, Condition::Text { .. }))
    }

    pub fn is_met_by(&self, figure: &Value) -> bool {
        self.conditions.iter().all(|condition| match (condition, figure) {
            (Condition::Number(orders, limit), _) => figure
                .as_f64()
                .and_then(|it| it.partial_cmp(limit))
                .is_some_and(|it| orders.contains(&it)),
            (Condition::Text { is_equal, text }, Value::String(_) | Value::Bool(_)) => {
                (value_text(figure) == *text) == *is_equal
            }
            (Condition::Text { .. }, _) => false,
        })
    }
}

impl std::fmt::Display for Expectation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{} {}", self.flow, self.field, self.wanted)
    }
}

impl Condition {
    fn parse(text: &str) -> Option<Vec<Condition>> {
        let number = |text: &str| text.trim().parse::<f64>().ok().filter(|it| it.is_finite());
        let signed = SIGNS
            .iter()
            .find_map(|(sign, orders)| Some((*sign, *orders, text.strip_prefix(sign)?)));
        if let Some((low, high)) = text.split_once("..").filter(|_| signed.is_none()) {
            let ends = number(low).zip(number(high.trim_start_matches('=')));
            let (low, high) = ends.filter(|(low, high)| low <= high)?;
            return Some(vec![
                Condition::Number(SIGNS[0].1, low),
                Condition::Number(SIGNS[1].1, high),
            ]);
        }
        let (sign, orders, rest) = signed.unwrap_or(("", &[Ordering::Equal], text));
        if let Some(limit) = number(rest) {
            return Some(vec![Condition::Number(orders, limit)]);
        }
        let text = rest.trim().to_owned();
        let is_name = match sign {
            "" => ["true", "false"].contains(&&*text),
            _ => !sign.starts_with(['<', '>']) && text.starts_with(char::is_alphabetic),
        };
        is_name.then(|| vec![Condition::Text { is_equal: sign != "!=", text }])
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(key: &str, wanted: Value) -> Result<Expectation, String> {
        Expectation::parse(key, &wanted, &["a".to_owned(), "a.b".to_owned()])
    }

    #[test]
    fn each_condition_holds_up_to_its_edge() {
        for (wanted, met, unmet) in [
            (json!(">= 2"), json!([2, 2.5]), json!([1.99, null, "3", true])),
            (json!(">2"), json!([2.01]), json!([2])),
            (json!("<= -1e3"), json!([-1000]), json!([-999])),
            (json!("< 0.5"), json!([0]), json!([0.5, null])),
            (json!("!= 0"), json!([1, -1]), json!([0, -0.0, null, "x"])),
            (json!(0), json!([0, 0.0]), json!([1, false])),
            (json!("-1.5 .. 2"), json!([-1.5, 2]), json!([-1.6, 2.1])),
            (json!("> 1, < 2"), json!([1.5]), json!([1, 2])),
            (json!(["> 1", "< 2"]), json!([1.5]), json!([1, 2])),
            (json!(false), json!([false]), json!([true, 0, null])),
            (json!("!= up"), json!(["down"]), json!(["up", null, 1])),
        ] {
            let expectation = parse("a.x", wanted).unwrap();
            for (figures, outcome) in [(met, true), (unmet, false)] {
                for figure in figures.as_array().unwrap() {
                    assert_eq!(expectation.is_met_by(figure), outcome, "{expectation}: {figure}");
                }
            }
        }
    }

    #[test]
    fn what_is_no_condition_is_refused() {
        for wanted in [
            "", ">=", "=> 2", ">= 2Mbit", "== 2Mbit", "> NaN", "< inf", "3..1", "1..", "fast",
            "1, 2", ">= 2,000",
        ] {
            assert!(parse("a.x", wanted.into()).is_err(), "{wanted}");
        }
    }

    #[test]
    fn the_longest_flow_that_fits_is_meant() {
        let parts = |key| parse(key, 0.into()).map(|it| [it.flow, it.field]);
        assert_eq!(parts("a.b.loss").unwrap(), ["a.b", "loss"]);
        assert_eq!(parts("a.links.b.drops").unwrap(), ["a", "links.b.drops"]);
        assert!(parts("c.loss").unwrap_err().contains("unknown flow \"c\""));
        assert!(parts("loss").unwrap_err().contains("FLOW.FIELD"));
    }
}
