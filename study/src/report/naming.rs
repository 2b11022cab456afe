//! What the user calls things: labels, and which group is the baseline.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;

use super::Options;
use crate::results::value_text;

#[derive(Default)]
pub struct Naming {
    pub baseline: Option<String>,
    /// By what they stand for, each with whether anything has taken it.
    labels: BTreeMap<String, (String, AtomicBool)>,
}

impl Naming {
    /// The scenario's, where `options` has no other.
    pub fn new(scenario: &Value, options: &Options) -> Naming {
        let written = scenario["labels"].as_object().into_iter().flatten();
        let written = written.map(|(name, label)| (name.clone(), value_text(label)));
        let labels = written.chain(options.labels.iter().cloned());
        Naming {
            baseline: options.baseline.clone().or(scenario.get("baseline").map(value_text)),
            labels: labels.map(|(name, label)| (name, (label, false.into()))).collect(),
        }
    }

    /// A trace is shown without its folder, and may be labelled with it.
    pub fn label(&self, name: &str) -> Option<&str> {
        let is_its_path = |path: &str| path.rsplit_once('/').is_some_and(|(_, it)| it == name);
        let by_path = || self.labels.iter().find(|(path, _)| is_its_path(path)).map(|(_, it)| it);
        let (label, is_used) = self.labels.get(name).or_else(by_path)?;
        is_used.store(true, Ordering::Relaxed);
        Some(label)
    }

    pub fn of_setting(&self, short_key: &str, value: &str) -> Option<&str> {
        self.label(&format!("{short_key}={value}")).or_else(|| self.label(value))
    }

    pub fn unused(&self) -> impl Iterator<Item = &str> {
        let unused =
            self.labels.iter().filter(|(_, (_, is_used))| !is_used.load(Ordering::Relaxed));
        unused.map(|(name, _)| name.as_str())
    }
}
