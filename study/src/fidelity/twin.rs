//! A scenario whose truth is a browser is judged by its twin, in which the built-in player or call
//! stands in for the browser.

use serde_json::Value;

use crate::kinds::{OWN_ADAPTATION, USUAL_AGENT};
use crate::scenario::Scenario;
use crate::tolerance::{Tolerance, absolute, relative};

const BUILT_IN: &str = "builtin";

/// How near the twin must be, in place of the kind's own tolerances.
pub const TOLERANCES: &[Tolerance] = &[
    relative("bitrate_kbps", "mean_bitrate", "bitrate", 0.05),
    absolute("stall_s", "stall", "s", 2).within(1.0),
    absolute("qoe", "QoE", "", 3),
    relative("received_kbps", "received", "received rate", 0.1),
    relative("rtt_p95_ms", "rtt_p95", "p95 RTT", 0.2),
    crate::tolerance::LOSS,
];

/// What the twin has where the scenario gives `key` this `value`.
pub fn value(key: &str, value: &Value) -> Value {
    match key.rsplit('.').next() {
        Some("player" | "stack") => BUILT_IN.into(),
        Some("abr") if value.as_str().map(str::trim) == Some(OWN_ADAPTATION) => USUAL_AGENT.into(),
        _ => value.clone(),
    }
}

/// The overrides that make the twin; none if the scenario has no browser.
pub fn overrides(scenario: &Scenario) -> Vec<String> {
    let mut keys: Vec<(String, bool, Vec<Value>)> = Vec::new();
    for cell in scenario.covering_cells() {
        for setting in scenario.settings_of(cell).filter(|it| it.key.flow().is_some()) {
            let key = setting.key.to_string();
            let place = keys.iter().position(|(known, ..)| *known == key).unwrap_or(keys.len());
            let twins = value(&key, &setting.value);
            if place == keys.len() {
                keys.push((key, false, Vec::new()));
            }
            let (_, differs, values) = &mut keys[place];
            *differs |= twins != setting.value;
            if !values.contains(&twins) {
                values.push(twins);
            }
        }
    }
    let varied = scenario.values(0);
    let assignment = |(key, _, values): (String, bool, Vec<Value>)| match varied.contains_key(&key)
    {
        true => format!("matrix.{key}={}", Value::from(values)),
        false => format!("{key}={}", values[0]),
    };
    keys.into_iter().filter(|(_, differs, _)| *differs).map(assignment).collect()
}
