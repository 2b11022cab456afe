//! A run's rows, arranged for comparison.
//!
//! The matrix keys that name a trace, a video or a seed are *conditions*. A flow's rows that agree
//! on all the other keys form a *group*. The conditions but the seed are called a row's *trace*, and
//! its seed and repeat its *run*.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;

use base::spec::UnknownName;
use serde_json::{Map, Value};
use statrs::statistics::Statistics;

use super::metrics;
use super::naming::Naming;
use super::stats::Estimate;
use crate::presentation::{Measure, Presentation};
use crate::results::{Manifest, Row, value_text};
use crate::scenario::{
    command_labels, is_command, is_condition, key_of_flow, setting_label, short_keys, short_value,
};

/// What only a flow beside others has.
pub const SHARING: [Measure; 2] =
    [Measure::new("share", "share %", 100.0, 0), Measure::new("jain", "Jain", 1.0, 2)];
/// What a row says of each link on its flow's route.
pub const ON_LINK: [Measure; 7] = [
    Measure::new("throughput_kbps", "Mbit/s", 1e-3, 2),
    Measure::new("queue_p50_ms", "p50 queue ms", 1.0, 0).over("packets"),
    Measure::new("queue_p95_ms", "p95 queue ms", 1.0, 0).over("packets"),
    Measure::new("drops", "drops", 1.0, 0),
    Measure::new("marks", "marks", 1.0, 0),
    SHARING[0],
    SHARING[1],
];

#[derive(Default)]
pub struct Study {
    /// The matrix keys but the seed, and their short forms.
    pub keys: Vec<(String, String)>,
    pub flows: usize,
    /// In the order of their first cells.
    pub groups: Vec<Group>,
    /// Each trace's value of each key, where that key is a condition.
    traces: Vec<Vec<Option<String>>>,
    naming: Naming,
}

/// A [`Study`] whose rows are still being read.
pub struct Gathering {
    study: Study,
    groups: HashMap<(Vec<Option<String>>, String), usize>,
    traces: HashMap<Vec<Option<String>>, u32>,
    short_traces: Vec<Vec<Option<String>>>,
    runs: HashMap<[Option<String>; 2], u32>,
    /// What is kept of each kind's rows.
    measures: HashMap<&'static str, Arc<[Measure]>>,
}

pub struct Group {
    pub name: String,
    pub flow: String,
    pub presentation: &'static Presentation,
    /// Its value of each key that is no condition.
    pub settings: Vec<Option<String>>,
    pub agent: String,
    pub cca: String,
    pub engines: BTreeSet<String>,
    pub samples: Samples,
    /// The links on its route, where the scenario names its links.
    pub hops: Vec<Hop>,
    /// What its program says of itself, by name.
    pub metrics: Vec<(String, Samples)>,
}

pub struct Hop {
    pub link: String,
    pub direction: String,
    pub samples: Samples,
}

/// The figures of some rows.
pub struct Samples {
    measures: Arc<[Measure]>,
    samples: Vec<Sample>,
    /// Sample by sample, in the order of the measures; NaN where there is none.
    values: Vec<f32>,
}

#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub cell: u32,
    pub trace: u32,
    pub run: u32,
    pub state: State,
    /// In a hop, whether the row's own link figures are that hop's.
    pub bottleneck: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Done,
    Flagged,
    Interrupted,
    Failed,
    Skipped,
}

/// What one value of a comparison stands for. Runs on one trace are not independent traces, so with
/// several traces they are averaged first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Run,
    Trace,
}

/// A line of a table: a group on one trace, or on all of them.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub group: &'a Group,
    pub samples: &'a Samples,
    pub trace: Option<u32>,
    pub unit: Unit,
}

/// A value for each trace and run, by which two subjects are paired.
pub type ByUnit = BTreeMap<(u32, u32), f64>;

impl Gathering {
    pub fn new(manifest: &Manifest, naming: Naming) -> Gathering {
        Gathering {
            study: Study { flows: manifest.flows.len(), naming, ..Study::default() },
            groups: HashMap::new(),
            traces: HashMap::new(),
            short_traces: Vec::new(),
            runs: HashMap::new(),
            measures: HashMap::new(),
        }
    }

    pub fn add(&mut self, row: &Row) {
        let Some(presentation) = row.text("kind").and_then(Presentation::of) else { return };
        let cell = || row.cell().filter(|(key, _)| *key != "seed");
        if self.study.groups.is_empty() {
            let keys: Vec<&str> = cell().map(|(key, _)| key.as_str()).collect();
            let short = short_keys(&keys, self.study.flows).into_iter().map(str::to_owned);
            self.study.keys = keys.iter().map(|key| key.to_string()).zip(short).collect();
        }
        let values = |conditions: bool, text: fn(&str, &Value) -> String| -> Vec<Option<String>> {
            let value = |key: &str| Some(text(key, row.0.get("cell")?.get(key)?));
            let keys = self.study.keys.iter();
            keys.map(|(key, _)| value(key).filter(|_| is_condition(key) == conditions)).collect()
        };
        let [settings, conditions] = [false, true].map(|it| values(it, |_, it| value_text(it)));
        let trace = number_of(&mut self.traces, conditions);
        if trace as usize == self.short_traces.len() {
            self.short_traces.push(values(true, short_value));
        }
        let seed = row.0.get("cell").and_then(|cell| cell.get("seed"));
        let run =
            number_of(&mut self.runs, [seed, row.0.get("repeat")].map(|it| it.map(value_text)));
        let cell = row.cell_index().unwrap_or_default() as u32;

        let groups = &mut self.study.groups;
        let flow = row.text("flow").unwrap_or_default().to_owned();
        let group = *self.groups.entry((settings, flow)).or_insert_with_key(|(settings, flow)| {
            let measures = self.measures.entry(presentation.kind).or_insert_with(|| {
                let mut seen = HashSet::new();
                presentation.measures().chain(SHARING).filter(|it| seen.insert(it.field)).collect()
            });
            groups.push(Group::new(flow, presentation, settings, Samples::of(measures.clone())));
            groups.len() - 1
        });
        groups[group]
            .add(Sample { cell, trace, run, state: State::of(row), bottleneck: false }, row);
    }

    pub fn finish(mut self) -> Study {
        // Files of one name in several folders are told apart by their paths.
        let distinct = self.short_traces.iter().collect::<HashSet<_>>().len();
        if distinct < self.traces.len() {
            self.traces.into_iter().for_each(|(full, at)| self.short_traces[at as usize] = full);
        }
        let mut study = Study { traces: self.short_traces, ..self.study };
        for key in (0..study.keys.len()).filter(|key| is_command(&study.keys[*key].0)) {
            let commands = study.groups.iter_mut().filter_map(|it| it.settings[key].as_mut());
            let mut commands: Vec<&mut String> = commands.collect();
            let labels = command_labels(&commands.iter().map(|it| it.as_str()).collect::<Vec<_>>());
            commands.iter_mut().zip(labels).for_each(|(command, label)| {
                if study.naming.label(command).is_none() {
                    **command = label;
                }
            });
        }
        // A key with one value tells no groups apart, so it only names a group that has no other.
        let varies: Vec<bool> = (0..study.keys.len()).map(|key| study.varies(key)).collect();
        let naming = |key: usize| varies[key] || !varies.contains(&true);
        for at in 0..study.groups.len() {
            let group = &study.groups[at];
            let label = study.label(&group.settings, naming);
            let of_agent = study.naming.label(&group.agent).filter(|_| label.is_empty());
            let name = study.name(group, of_agent.unwrap_or(&label));
            study.groups[at].name = study.naming.label(&name).unwrap_or(&name).to_owned();
        }
        study
    }
}

fn number_of<K: Hash + Eq>(numbers: &mut HashMap<K, u32>, key: K) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry(key).or_insert(next)
}

impl Study {
    /// A kind's groups on all their traces, from the best headline figure to the worst.
    pub fn ranked(&self, kind: &Presentation) -> Vec<Subject<'_>> {
        let on_several = |group: &Group| {
            let samples = &group.samples.samples;
            samples.iter().any(|sample| sample.trace != samples[0].trace)
        };
        let unit = if self.of_kind(kind).any(on_several) { Unit::Trace } else { Unit::Run };
        let subjects = self.of_kind(kind).map(|group| group.subject(None, unit));
        best_first(subjects.collect())
    }

    /// A kind's groups on each of their traces, in the order of their cells; `None` past `most`.
    pub fn trace_by_trace(&self, kind: &Presentation, most: usize) -> Option<Vec<Subject<'_>>> {
        let mut subjects = Vec::new();
        for group in self.of_kind(kind) {
            let mut seen = HashSet::new();
            for sample in group.samples.samples.iter().filter(|it| seen.insert(it.trace)) {
                subjects.push((sample.cell, group.subject(Some(sample.trace), Unit::Run)));
                if subjects.len() > most {
                    return None;
                }
            }
        }
        subjects.sort_by_key(|(cell, _)| *cell);
        Some(subjects.into_iter().map(|(_, subject)| subject).collect())
    }

    /// The subject's value of each key that has only one for it.
    pub fn values_of<'a>(&'a self, subject: &Subject<'a>) -> impl Iterator<Item = Option<&'a str>> {
        let trace = subject.trace.map(|trace| &self.traces[trace as usize]);
        let settings = subject.group.settings.iter().enumerate();
        settings.map(move |(key, value)| {
            let value = value.as_deref().or_else(|| trace?[key].as_deref())?;
            Some(self.naming.of_setting(&self.keys[key].1, value).unwrap_or(value))
        })
    }

    /// Empty unless there are several traces and the subject is on one.
    pub fn trace_label(&self, subject: &Subject) -> String {
        let trace = subject.trace.filter(|_| self.traces.len() > 1);
        trace.map_or(String::new(), |trace| self.label(&self.traces[trace as usize], |_| true))
    }

    /// Those of `values` whose keys are `wanted`, by their places.
    pub fn label(&self, values: &[Option<String>], wanted: impl Fn(usize) -> bool) -> String {
        let settings = self.keys.iter().zip(values).enumerate().filter(|(at, _)| wanted(*at));
        let parts = settings.filter_map(|(_, ((_, key), value))| {
            let value = value.as_ref()?;
            Some(
                self.naming
                    .of_setting(key, value)
                    .map_or_else(|| setting_label(key, value), Into::into),
            )
        });
        parts.collect::<Vec<_>>().join(", ")
    }

    /// `label`, with the group's flow where there are several or nothing else names it.
    pub fn name(&self, group: &Group, label: &str) -> String {
        match label {
            "" => group.flow.clone(),
            _ if self.flows > 1 => format!("{}: {label}", group.flow),
            _ => label.to_owned(),
        }
    }

    /// A cell's matrix values, with their labels.
    pub fn cell_label(&self, row: &Row) -> String {
        let value =
            |(key, _): &(String, String)| Some(short_value(key, row.0.get("cell")?.get(key)?));
        let label = self.label(&self.keys.iter().map(value).collect::<Vec<_>>(), |_| true);
        let seed = row
            .cell()
            .find(|(key, _)| *key == "seed")
            .map(|(_, it)| format!("seed={}", value_text(it)));
        let parts =
            [self.naming.label(&label).unwrap_or(&label).to_owned()].into_iter().chain(seed);
        parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
    }

    pub fn baseline(&self) -> Option<&str> {
        self.naming.baseline.as_deref()
    }

    /// Whether the baseline is its name, its flow, its agent, or one of its settings.
    pub fn is_baseline(&self, group: &Group) -> bool {
        let Some(baseline) = self.baseline() else { return false };
        let is_named = |text: &str| text == baseline || self.naming.label(text) == Some(baseline);
        let mut settings = self.keys.iter().zip(&group.settings);
        [&group.name, &group.flow, &group.agent].into_iter().any(|it| is_named(it))
            || settings.any(|((_, key), value)| {
                value.iter().any(|value| is_named(value) || is_named(&format!("{key}={value}")))
            })
    }

    pub fn has_baseline_in(&self, subjects: &[Subject]) -> bool {
        subjects.iter().any(|it| self.is_baseline(it.group))
    }

    /// Fails if there is a baseline and no group is it.
    pub fn check_baseline(&self) -> Result<(), UnknownName> {
        match self.baseline() {
            Some(name) if !self.groups.iter().any(|group| self.is_baseline(group)) => {
                Err(UnknownName::new("baseline", name, self.groups.iter().map(|it| &it.name)))
            }
            _ => Ok(()),
        }
    }

    pub fn unused_labels(&self) -> impl Iterator<Item = &str> {
        for trace in &self.traces {
            self.label(trace, |_| true);
        }
        self.naming.unused()
    }

    /// Whether groups differ in the key at this place.
    pub fn varies(&self, key: usize) -> bool {
        self.groups.iter().any(|group| group.settings[key] != self.groups[0].settings[key])
    }

    /// What the matrix gives the group for the key that defines `measure`.
    pub fn definition<'a>(&self, group: &'a Group, measure: Measure) -> Option<&'a str> {
        let defining = measure.defined_by?;
        let mut settings = self.keys.iter().zip(&group.settings);
        settings.find(|((key, _), _)| key_of_flow(key, &group.flow) == Some(defining))?.1.as_deref()
    }

    fn of_kind(&self, kind: &Presentation) -> impl Iterator<Item = &Group> {
        let kind = kind.kind;
        self.groups.iter().filter(move |group| group.presentation.kind == kind)
    }
}

fn best_first(subjects: Vec<Subject>) -> Vec<Subject> {
    let score = |it: &Subject| it.mean(it.group.presentation.headline()).unwrap_or(f64::MIN);
    let mut scored: Vec<_> = subjects.into_iter().map(|it| (score(&it), it)).collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored.into_iter().map(|(_, subject)| subject).collect()
}

impl Group {
    fn new(
        flow: &str,
        presentation: &'static Presentation,
        settings: &[Option<String>],
        samples: Samples,
    ) -> Group {
        Group {
            name: String::new(),
            flow: flow.to_owned(),
            presentation,
            settings: settings.to_vec(),
            agent: String::new(),
            cca: String::new(),
            engines: BTreeSet::new(),
            samples,
            hops: Vec::new(),
            metrics: Vec::new(),
        }
    }

    fn add(&mut self, sample: Sample, row: &Row) {
        self.samples.add(sample, &row.0);
        if let Some(engine) = row.text("engine").filter(|it| !self.engines.contains(*it)) {
            self.engines.insert(engine.to_owned());
        }
        if let Some(agent) = row.text("agent").filter(|_| self.agent.is_empty()) {
            self.agent = agent.to_owned();
        }
        if let Some(cca) = row.text("cca").filter(|_| self.cca.is_empty()) {
            self.cca = match row.text("transport") {
                None | Some("tcp") => cca.to_owned(),
                Some(transport) => format!("{cca} ({})", transport.to_uppercase()),
            };
        }
        for (name, value) in metrics::of(row) {
            let is_new = self.metrics.iter().all(|(known, _)| *known != name);
            if is_new && self.metrics.len() < metrics::MAX_KEPT {
                self.metrics.push((name.clone(), Samples::of([metrics::VALUE].into())));
            }
            if let Some((_, samples)) = self.metrics.iter_mut().find(|(known, _)| *known == name) {
                samples.add(sample, &Map::from_iter([(metrics::VALUE.field.into(), value.into())]));
            }
        }
        for (link, fields) in links_of(row) {
            let at = self.hops.iter().position(|hop| hop.link == *link).unwrap_or_else(|| {
                let direction = fields.get("direction").map(value_text).unwrap_or_default();
                let samples = Samples::of(ON_LINK.into());
                self.hops.push(Hop { link: link.clone(), direction, samples });
                self.hops.len() - 1
            });
            let bottleneck = row.text("bottleneck") == Some(link);
            self.hops[at].samples.add(Sample { bottleneck, ..sample }, fields);
        }
    }

    /// In how many things it differs from `other`. Being another flow counts for most.
    pub fn distance(&self, other: &Group) -> (bool, usize) {
        let settings = self.settings.iter().zip(&other.settings);
        (self.flow != other.flow, settings.filter(|(own, other)| own != other).count())
    }

    fn subject(&self, trace: Option<u32>, unit: Unit) -> Subject<'_> {
        Subject { group: self, samples: &self.samples, trace, unit }
    }
}

/// The named links on the route of a row's flow, and what it says of each.
pub fn links_of(row: &Row) -> impl Iterator<Item = (&String, &Map<String, Value>)> {
    let links = row.0.get("links").and_then(Value::as_object).into_iter().flatten();
    links.filter_map(|(name, fields)| Some((name, fields.as_object()?)))
}

/// The measure in these fields, unless there was nothing to measure it over.
pub fn measured(measure: Measure, fields: &Map<String, Value>) -> Option<f64> {
    let number = |field| fields.get(field)?.as_f64();
    number(measure.field).filter(|_| measure.over.and_then(number) != Some(0.0))
}

impl Samples {
    fn of(measures: Arc<[Measure]>) -> Samples {
        Samples { measures, samples: Vec::new(), values: Vec::new() }
    }

    fn add(&mut self, sample: Sample, fields: &Map<String, Value>) {
        self.samples.push(sample);
        let values = self.measures.iter().map(|measure| measured(*measure, fields));
        self.values.extend(values.map(|value| value.unwrap_or(f64::NAN) as f32));
    }
}

impl State {
    pub fn of(row: &Row) -> State {
        if row.text("skipped").is_some() {
            State::Skipped
        } else if row.text("error").is_some() {
            State::Failed
        } else if row.flag("interrupted") {
            State::Interrupted
        } else if row.flag("flagged") {
            State::Flagged
        } else {
            State::Done
        }
    }

    /// Whether it ran to its end, and so belongs in a mean.
    pub fn is_whole(self) -> bool {
        matches!(self, State::Done | State::Flagged)
    }
}

impl Unit {
    pub fn name(self) -> &'static str {
        match self {
            Unit::Run => "run",
            Unit::Trace => "trace",
        }
    }
}

impl<'a> Subject<'a> {
    /// The same rows on each link of their route.
    pub fn hops(self) -> impl Iterator<Item = (&'a Hop, Subject<'a>)> {
        self.group.hops.iter().map(move |hop| (hop, Subject { samples: &hop.samples, ..self }))
    }

    /// The same rows, for their [`metrics::VALUE`] of one metric.
    pub fn metric(self, name: &str) -> Option<Subject<'a>> {
        let (_, samples) = self.group.metrics.iter().find(|(known, _)| known == name)?;
        Some(Subject { samples, ..self })
    }

    pub fn samples(self) -> impl Iterator<Item = Sample> {
        self.samples.samples.iter().copied().filter(move |sample| self.has(sample))
    }

    /// The rows that have the measure, those that were cut short among them.
    pub fn measured(self, measure: Measure) -> impl Iterator<Item = (Sample, f64)> {
        let Samples { measures, samples, values } = self.samples;
        let column = measures.iter().position(|it| it.field == measure.field);
        let column = column.expect("every measure that is shown is kept");
        let values = values.chunks(measures.len()).map(move |row| f64::from(row[column]));
        let rows = samples.iter().copied().zip(values);
        rows.filter(move |(sample, value)| self.has(sample) && value.is_finite())
    }

    pub fn by_unit(self, measure: Measure) -> ByUnit {
        let mut sums: BTreeMap<(u32, u32), (f64, f64)> = BTreeMap::new();
        for (sample, value) in self.measured(measure).filter(|(it, _)| it.state.is_whole()) {
            let run = if self.unit == Unit::Run { sample.run } else { 0 };
            let (sum, count) = sums.entry((sample.trace, run)).or_default();
            *sum += value;
            *count += 1.0;
        }
        sums.into_iter().map(|(unit, (sum, count))| (unit, sum / count)).collect()
    }

    pub fn values(self, measure: Measure) -> Vec<f64> {
        self.by_unit(measure).into_values().collect()
    }

    /// How many values the headline figure is the mean of.
    pub fn count(self) -> usize {
        self.by_unit(self.group.presentation.headline()).len()
    }

    pub fn mean(self, measure: Measure) -> Option<f64> {
        Some(self.values(measure).mean()).filter(|mean| !mean.is_nan())
    }

    pub fn estimate(self, measure: Measure) -> Option<Estimate> {
        let least = if measure.signed { f64::MIN } else { 0.0 };
        let Estimate { mean, interval } = Estimate::of(&self.values(measure))?;
        Some(Estimate { mean, interval: interval.map(|[low, high]| [low.max(least), high]) })
    }

    /// The standard deviation between runs on one trace, pooled over the traces.
    pub fn run_to_run(self, measure: Measure) -> Option<f64> {
        let runs: Vec<_> =
            Subject { unit: Unit::Run, ..self }.by_unit(measure).into_iter().collect();
        let (mut squares, mut freedom) = (0.0, 0.0);
        for runs in runs.chunk_by(|a, b| a.0.0 == b.0.0).filter(|runs| runs.len() > 1) {
            let others = runs.len() as f64 - 1.0;
            squares += runs.iter().map(|(_, value)| value).variance() * others;
            freedom += others;
        }
        (freedom > 0.0).then(|| (squares / freedom).sqrt())
    }

    fn has(self, sample: &Sample) -> bool {
        self.trace.is_none_or(|trace| trace == sample.trace)
    }
}
