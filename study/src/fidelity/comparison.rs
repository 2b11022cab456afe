//! Gathers each engine's errors, apart for each kind of flow and congestion control.

use std::collections::BTreeMap;

use super::replay::Download;
use super::statistics::{Spread, kendall_tau};
use crate::kinds;
use crate::results::Row;
use crate::scenario::Engine;
use crate::tolerance::{DOWNLOAD, Scale, Tolerance, Tolerances};

/// Flows whose errors are pooled.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub kind: String,
    /// `None` for calls, whose `cca` is their controller.
    pub transport: Option<String>,
    pub cca: String,
}

#[derive(Default)]
pub struct Comparisons(BTreeMap<(Engine, Group), Errors>);

#[derive(Default)]
struct Errors {
    /// Each flow's row from the kernel, and from the engine.
    flows: Vec<(Row, Row)>,
    downloads: Vec<f64>,
}

/// How one engine did on one group.
#[derive(Debug)]
pub struct Finding {
    pub engine: Engine,
    pub group: Group,
    pub flows: usize,
    pub chunks: usize,
    /// How many of the flows are from kernel cells that the machine did not keep up with.
    pub flagged: usize,
    pub errors: Vec<(&'static Tolerance, Spread)>,
    /// Whether the agents' mean QoEs are in the same order.
    pub tau: Option<f64>,
}

impl Tolerance {
    fn spread(&self, flows: &[(Row, Row)]) -> Option<Spread> {
        let value = |row: &Row| row.number(self.field);
        let pairs = flows.iter().filter_map(|(kernel, model)| value(kernel).zip(value(model)));
        match self.scale {
            Scale::Absolute { .. } => Spread::of_differences(
                &pairs.map(|(kernel, model)| model - kernel).collect::<Vec<_>>(),
            ),
            Scale::Relative { .. } => {
                let errors = pairs.map(|(kernel, model)| model / kernel - 1.0);
                Spread::of_ratios(&errors.filter(|error| error.is_finite()).collect::<Vec<_>>())
            }
        }
    }
}

impl Group {
    fn tolerances(&self) -> Option<&'static Tolerances> {
        Some(&kinds::named(&self.kind).ok()?.tolerances)
    }

    pub fn has_chunks(&self) -> bool {
        self.tolerances().is_some_and(|it| it.has_chunks)
    }
}

impl std::fmt::Display for Group {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.transport {
            Some(transport) => write!(f, "{} on {transport}", self.cca),
            None => f.write_str(&self.cca),
        }
    }
}

impl Comparisons {
    /// A flow that failed or was skipped on either engine is left out.
    pub fn add(&mut self, engine: Engine, (kernel, model): (&Row, &Row), downloads: &[Download]) {
        if kernel.text("error").or(model.text("error")).or(kernel.text("skipped")).is_some() {
            return;
        }
        let text = |field| kernel.text(field).map(str::to_owned);
        let group = Group {
            kind: text("kind").unwrap_or_default(),
            transport: text("transport"),
            cca: text("cca").or(text("agent")).or(text("flow")).unwrap_or_default(),
        };
        let errors = self.0.entry((engine, group)).or_default();
        errors.flows.push((kernel.clone(), model.clone()));
        errors.downloads.extend(downloads.iter().map(Download::relative_error));
    }

    pub fn findings(self) -> Vec<Finding> {
        self.0.into_iter().map(|((engine, group), errors)| errors.finding(engine, group)).collect()
    }
}

impl Errors {
    fn finding(self, engine: Engine, group: Group) -> Finding {
        let replayed = Spread::of_ratios(&self.downloads).map(|spread| (&DOWNLOAD, spread));
        let measures = group.tolerances().into_iter().flat_map(|it| it.figures);
        let closed_loop = measures
            .filter(|measure| replayed.is_none() || measure.field != DOWNLOAD.field)
            .filter_map(|measure| Some((measure, measure.spread(&self.flows)?)));
        let errors = replayed.into_iter().chain(closed_loop).collect();
        let (flows, chunks) = (self.flows.len(), self.downloads.len());
        let flagged = self.flows.iter().filter(|(kernel, _)| kernel.flag("flagged")).count();
        Finding { engine, group, flows, chunks, flagged, errors, tau: self.tau() }
    }

    fn tau(&self) -> Option<f64> {
        let mut agents: BTreeMap<&str, (f64, f64, f64)> = BTreeMap::new();
        for (kernel, model) in &self.flows {
            if let (Some(agent), Some(truth), Some(modelled)) =
                (kernel.text("agent"), kernel.number("qoe"), model.number("qoe"))
            {
                let sums = agents.entry(agent).or_default();
                *sums = (sums.0 + truth, sums.1 + modelled, sums.2 + 1.0);
            }
        }
        let means =
            agents.values().map(|(truth, modelled, count)| (truth / count, modelled / count));
        kendall_tau(&means.collect::<Vec<_>>())
    }
}
