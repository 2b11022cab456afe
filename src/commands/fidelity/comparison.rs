//! Gathers each engine's errors, apart for each kind of flow and congestion control.

use std::collections::BTreeMap;

use super::replay::Download;
use super::statistics::{Spread, kendall_tau};
use crate::results::Row;
use crate::scenario::Engine;

/// Something that is compared.
#[derive(Debug, PartialEq)]
pub struct Measure {
    /// The result field, and how the fields of its errors begin.
    field: &'static str,
    pub prefix: &'static str,
    pub name: &'static str,
    pub scale: Scale,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scale {
    /// A share of the kernel's value, with the most that a trusted engine's median and p90 may be.
    Relative { typical: f64, p90: f64 },
    /// In the field's own unit.
    Absolute { unit: &'static str, decimals: usize },
}

/// Of a replayed chunk; the others are results of whole flows.
pub const DOWNLOAD: Measure = relative("download_s", "download", "download time", 0.05, 0.2);
const GOODPUT: Measure = relative("goodput_kbps", "goodput", "goodput", 0.05, f64::INFINITY);
const MEASURES: &[(&str, &[Measure])] = &[
    (
        "video",
        &[
            absolute("qoe", "qoe", "QoE", "", 3),
            absolute("stall_s", "stall_s", "stall", "s", 2),
            absolute("bitrate_kbps", "bitrate_kbps", "bitrate", "kbit/s", 0),
            // Only for a video that cannot be replayed, since it shares its link.
            relative("download_s", "mean_download", "mean download time", 0.05, f64::INFINITY),
        ],
    ),
    (
        "rtc",
        &[
            GOODPUT,
            relative("rtt_p95_ms", "rtt_p95", "p95 RTT", 0.1, f64::INFINITY),
            absolute("loss", "loss", "loss", "", 4),
        ],
    ),
    ("bulk", &[GOODPUT]),
];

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
    pub errors: Vec<(&'static Measure, Spread)>,
    /// Whether the agents' mean QoEs are in the same order.
    pub tau: Option<f64>,
}

const fn relative(
    field: &'static str,
    prefix: &'static str,
    name: &'static str,
    typical: f64,
    p90: f64,
) -> Measure {
    Measure { field, prefix, name, scale: Scale::Relative { typical, p90 } }
}

const fn absolute(
    field: &'static str,
    prefix: &'static str,
    name: &'static str,
    unit: &'static str,
    decimals: usize,
) -> Measure {
    Measure { field, prefix, name, scale: Scale::Absolute { unit, decimals } }
}

impl Measure {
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

impl std::fmt::Display for Group {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.transport {
            Some(transport) => write!(f, "{} on {transport}", self.cca),
            None => f.write_str(&self.cca),
        }
    }
}

impl Comparisons {
    /// A flow that failed on either engine is left out.
    pub fn add(&mut self, engine: Engine, (kernel, model): (&Row, &Row), downloads: &[Download]) {
        if kernel.text("error").or(model.text("error")).is_some() {
            return;
        }
        let text = |field| kernel.text(field).map(str::to_owned);
        let group = Group {
            kind: text("kind").unwrap_or_default(),
            transport: text("transport"),
            cca: text("cca").or(text("agent")).unwrap_or_default(),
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
        let measures = MEASURES.iter().filter(|(kind, _)| *kind == group.kind).flat_map(|it| it.1);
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
