//! `[expect]` as it was written, and whether the fields that it names exist.

use std::collections::BTreeSet;

use base::spec::UnknownName;
use serde_json::Value;

use super::{Origin, Scenario, ScenarioError};
use crate::gate::Expectation;
use crate::run::fields;

#[derive(Debug, Clone)]
pub struct Expected {
    /// `FLOW.FIELD`.
    pub key: String,
    pub value: Value,
    pub origin: Origin,
}

impl Expected {
    pub fn parse(&self, flows: &[String]) -> Result<Expectation, ScenarioError> {
        Expectation::parse(&self.key, &self.value, flows).map_err(|why| self.error(why))
    }

    fn error(&self, why: impl std::fmt::Display) -> ScenarioError {
        self.origin.error(format_args!("expect.{}: {why}", self.key))
    }
}

impl Scenario {
    /// Fails for a field that its flow has in no cell.
    pub(crate) fn check_expectations(&self) -> Result<(), ScenarioError> {
        let mut known = vec![BTreeSet::new(); self.flow_names.len()];
        for index in self.cells_of_each_shape().take_while(|_| !self.expected.is_empty()) {
            let cell = self.cell(index)?;
            for (names, flow) in known.iter_mut().zip(&cell.flows) {
                names.extend(fields::names(&cell, flow));
            }
        }
        for expected in &self.expected {
            let expectation = expected.parse(&self.flow_names)?;
            let Expectation { flow, field, .. } = &expectation;
            let names = &known[self.flow_names.iter().take_while(|it| *it != flow).count()];
            let Some(name) = names.iter().find(|name| fields::covers(name, field)) else {
                return Err(expected.error(UnknownName::new("field", field, names)));
            };
            if !name.ends_with('*') && fields::is_text(field) != expectation.is_about_text() {
                return Err(expected.error(match fields::is_text(field) {
                    true => "it is no number; compare it as in \"== true\" or \"!= NAME\"",
                    false => "it is a number; compare it with one, as in \">= 2000\"",
                }));
            }
        }
        Ok(())
    }
}
