//! A run's rows, arranged for comparison.
//!
//! The matrix keys that name a trace, a video or a seed are *conditions*. Rows that agree on all
//! the other keys form a *group*, and groups are compared condition by condition.

use std::collections::{BTreeMap, HashMap};

use statrs::statistics::Statistics;

use super::measures::{MEASURES, Measure, headline};
use crate::results::{FolderError, Manifest, Row, Rows, value_text};
use crate::scenario::{cell_label, is_condition};

const KEPT_FAILURES: usize = 20;

#[derive(Default)]
pub struct Study {
    /// In each kind, from the best headline figure to the worst.
    pub groups: Vec<Group>,
    /// What one value stands for: "trace" or, where only the seed varies, "run".
    pub unit: &'static str,
    pub rows: usize,
    pub flagged: usize,
    pub interrupted: usize,
    pub failed: usize,
    /// The first few failed cells, with their errors.
    pub failures: Vec<(String, String)>,
    pub fallback: Option<String>,
}

pub struct Group {
    pub name: String,
    pub kind: String,
    /// What all its rows have for these fields.
    pub agent: String,
    pub cca: String,
    pub engine: String,
    pub samples: Vec<Sample>,
}

/// One row's figures, in the order of [`MEASURES`]; NaN where it has none.
pub struct Sample {
    pub cell: u32,
    unit: u32,
    values: [f32; MEASURES.len()],
}

impl Study {
    pub fn gather(rows: &Rows, manifest: &Manifest) -> Result<Study, FolderError> {
        let mut study = Study::default();
        let (mut groups, mut units) = (HashMap::new(), HashMap::new());
        let mut seeds: HashMap<Option<u64>, u32> = HashMap::new();
        let mut seed_of_cell = Vec::new();
        rows.for_each(|row| {
            study.count(&row);
            if row.text("error").is_some() {
                return Ok::<_, FolderError>(());
            }
            let values = |conditions: bool| -> Vec<String> {
                let keys =
                    row.cell().filter(|(key, _)| *key != "seed" && is_condition(key) == conditions);
                keys.map(|(_, value)| value_text(value)).collect()
            };
            let group = *groups
                .entry((values(false), row.text("flow").map(str::to_owned)))
                .or_insert_with(|| {
                    study.groups.push(Group::like(&row, manifest));
                    study.groups.len() - 1
                });
            let next = units.len() as u32;
            let unit = *units.entry(values(true)).or_insert(next);
            let cell = row.cell_index().unwrap_or_default();
            let next = seeds.len() as u32;
            seed_of_cell.resize(cell + 1, 0);
            seed_of_cell[cell] =
                *seeds.entry(row.0.get("seed").and_then(|it| it.as_u64())).or_insert(next);
            let values =
                MEASURES.map(|measure| row.number(measure.field).unwrap_or(f64::NAN) as f32);
            study.groups[group].samples.push(Sample { cell: cell as u32, unit, values });
            Ok(())
        })?;
        study.unit = if units.len() > 1 { "trace" } else { "run" };
        if units.len() == 1 {
            let samples = study.groups.iter_mut().flat_map(|group| &mut group.samples);
            samples.for_each(|sample| sample.unit = seed_of_cell[sample.cell as usize]);
        }
        study.sort();
        Ok(study)
    }

    pub fn of_kind(&self, kind: &str) -> Vec<&Group> {
        self.groups.iter().filter(|group| group.kind == kind).collect()
    }

    fn count(&mut self, row: &Row) {
        self.rows += 1;
        self.flagged += usize::from(row.flag("flagged"));
        self.interrupted += usize::from(row.flag("interrupted"));
        self.fallback = self.fallback.take().or_else(|| row.text("fallback").map(str::to_owned));
        if let Some(error) = row.text("error") {
            self.failed += 1;
            let failure = (cell_label(row.cell()), error.to_owned());
            if self.failures.len() < KEPT_FAILURES && self.failures.last() != Some(&failure) {
                self.failures.push(failure);
            }
        }
    }

    fn sort(&mut self) {
        let score = |group: &Group| group.mean(headline(&group.kind)).unwrap_or(f64::NEG_INFINITY);
        let mut scored: Vec<_> =
            self.groups.drain(..).map(|group| (score(&group), group)).collect();
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        self.groups.extend(scored.into_iter().map(|(_, group)| group));
    }
}

impl Group {
    /// The measure for each trace, with repeated seeds averaged: they are not independent traces.
    pub fn by_unit(&self, measure: Measure) -> BTreeMap<u32, f64> {
        let mut sums: BTreeMap<u32, (f64, f64)> = BTreeMap::new();
        for (sample, value) in self.measured(measure) {
            let (sum, count) = sums.entry(sample.unit).or_default();
            *sum += value;
            *count += 1.0;
        }
        sums.into_iter().map(|(unit, (sum, count))| (unit, sum / count)).collect()
    }

    pub fn values(&self, measure: Measure) -> Vec<f64> {
        self.by_unit(measure).into_values().collect()
    }

    pub fn mean(&self, measure: Measure) -> Option<f64> {
        Some(self.values(measure).mean()).filter(|mean| !mean.is_nan())
    }

    /// The rows that have the measure.
    pub fn measured(&self, measure: Measure) -> impl Iterator<Item = (&Sample, f64)> {
        let column =
            MEASURES.iter().position(|it| it.field == measure.field).expect("it is listed");
        let values =
            self.samples.iter().map(move |sample| (sample, f64::from(sample.values[column])));
        values.filter(|(_, value)| value.is_finite())
    }

    fn like(row: &Row, manifest: &Manifest) -> Group {
        let text = |field| row.text(field).unwrap_or_default().to_owned();
        let tried = || row.cell().filter(|(key, _)| !is_condition(key));
        let varies = |key: &str| manifest.scenario["matrix"][key].get(1).is_some();
        // A key with one value tells no groups apart, so it only names a group that has no other.
        let mut settings = cell_label(tried().filter(|(key, _)| varies(key)));
        if settings.is_empty() {
            settings = cell_label(tried());
        }
        let name = match (settings.is_empty(), manifest.flows.len() > 1) {
            (true, _) => text("flow"),
            (false, true) => format!("{}: {settings}", text("flow")),
            (false, false) => settings,
        };
        let cca = match row.text("transport") {
            Some("quic") => format!("{} (QUIC)", text("cca")),
            _ => text("cca"),
        };
        Group {
            name,
            kind: text("kind"),
            agent: text("agent"),
            cca,
            engine: text("engine"),
            samples: Vec::new(),
        }
    }
}
