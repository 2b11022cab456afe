//! Gathers each engine's errors, apart for each kind of flow and congestion control.

use std::collections::{BTreeMap, BTreeSet};

use statrs::statistics::Statistics;

use super::conclusions::{self, Conclusion};
use super::replay::Download;
use super::statistics::{Spread, kendall_tau};
use super::twin;
use crate::kinds;
use crate::results::Row;
use crate::scenario::{Engine, Scenario};
use crate::tolerance::{DOWNLOAD, SHARE, Scale, Tolerance, Tolerances};

/// An absolute error may also be this part of the kernel's figure, or this many times its noise.
const PART_OF_FIGURE: f64 = 0.1;
const TIMES_NOISE: f64 = 1.5;

/// Flows whose errors are pooled.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub kind: String,
    /// The real player or stack that is their truth, if one is.
    pub browser: Option<String>,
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
    ignored: BTreeSet<String>,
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
    /// For each figure with an absolute error, the largest that is trusted here.
    pub limits: BTreeMap<&'static str, f64>,
    /// The settings of these cells that the engine ignores.
    pub ignored: BTreeSet<String>,
    /// About every group of its kind on this engine.
    pub conclusions: Vec<Conclusion>,
}

impl Tolerance {
    fn limit(&self, flows: &[(Row, Row)]) -> Option<f64> {
        let Scale::Absolute { limit, .. } = self.scale else { return None };
        let mut repeats: BTreeMap<String, Vec<f64>> = BTreeMap::new();
        for (row, _) in flows {
            let cell = format!("{:?} {:?}", row.0.get("cell"), row.text("flow"));
            repeats.entry(cell).or_default().extend(row.number(self.field));
        }
        let size = repeats.values().flatten().map(|value| value.abs()).mean();
        let noise =
            repeats.values().filter(|it| it.len() > 1).map(|it| it.variance()).mean().sqrt();
        // Where either is unknown it is not a number, and `max` passes it over.
        Some(limit.max(PART_OF_FIGURE * size).max(TIMES_NOISE * noise))
    }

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

    /// What they are judged against.
    pub fn truth(&self) -> &str {
        self.browser.as_deref().unwrap_or("kernel")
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
    pub fn add(
        &mut self,
        engine: Engine,
        (kernel, model): (&Row, &Row),
        downloads: &[Download],
        ignored: &[String],
    ) {
        if kernel.text("error").or(model.text("error")).or(kernel.text("skipped")).is_some() {
            return;
        }
        let text = |field| kernel.text(field).map(str::to_owned);
        let group = Group {
            kind: text("kind").unwrap_or_default(),
            browser: text("browser"),
            transport: text("transport"),
            cca: text("cca").or(text("agent")).or(text("flow")).unwrap_or_default(),
        };
        let errors = self.0.entry((engine, group)).or_default();
        errors.ignored.extend(ignored.iter().cloned());
        errors.flows.push((kernel.clone(), model.clone()));
        errors.downloads.extend(downloads.iter().map(Download::relative_error));
    }

    /// `scenario` is the kernel's.
    pub fn findings(&self, scenario: &Scenario) -> Vec<Finding> {
        let mut drawn = BTreeMap::new();
        let findings = self.0.iter().map(|((engine, group), errors)| {
            let conclusions = drawn.entry((engine, &group.kind)).or_insert_with(|| {
                let alike = self
                    .0
                    .iter()
                    .filter(|((it, other), _)| it == engine && other.kind == group.kind);
                conclusions::draw(scenario, alike.flat_map(|(_, errors)| &errors.flows))
            });
            errors.finding(*engine, group.clone(), conclusions.clone())
        });
        findings.collect()
    }
}

impl Errors {
    fn finding(&self, engine: Engine, group: Group, conclusions: Vec<Conclusion>) -> Finding {
        let replayed = Spread::of_ratios(&self.downloads).map(|spread| (&DOWNLOAD, spread));
        let own = group.tolerances().map_or(&[][..], |it| it.figures);
        let measures = if group.browser.is_some() { twin::TOLERANCES } else { own };
        let closed_loop = (measures.iter().chain([&SHARE]))
            .filter(|measure| replayed.is_none() || measure.field != DOWNLOAD.field)
            .filter_map(|measure| Some((measure, measure.spread(&self.flows)?)));
        let errors: Vec<_> = replayed.into_iter().chain(closed_loop).collect();
        let limits =
            errors.iter().filter_map(|(it, _)| Some((it.field, it.limit(&self.flows)?))).collect();
        let (flows, chunks) = (self.flows.len(), self.downloads.len());
        let flagged = self.flows.iter().filter(|(kernel, _)| kernel.flag("flagged")).count();
        Finding {
            engine,
            group,
            flows,
            chunks,
            flagged,
            errors,
            tau: self.tau(),
            limits,
            ignored: self.ignored.clone(),
            conclusions,
        }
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
