//! Whether an engine reaches the kernel's conclusion, for each comparison in the matrix.
//!
//! Two settings are compared on the traces that both ran on. The kernel's noise is the 95 %
//! interval of their mean gap, from how that gap changes between repeats on each trace.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use crate::presentation::{Measure, Presentation};
use crate::results::Row;
use crate::scenario::{Scenario, cell_label, is_condition};

pub const LEGEND: &str =
    "Comparisons: A less B on each engine. Kernel's noise is the 95 % interval from its repeats.";
const SHARE: Measure = Measure::new("share", "Share, %", 100.0, 1);
/// A gap under this part of the figures themselves is no conclusion, however steady.
const LEAST_GAP: f64 = 0.01;
/// An engine's gap where the kernel has none counts against it from this part of the figures.
const LEAST_FALSE_GAP: f64 = 0.05;

/// One figure of `a` against that of `b`. Gaps are `a` less `b`, in the field's unit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Conclusion {
    pub a: String,
    pub b: String,
    pub field: String,
    pub kernel_gap: f64,
    /// `None` without repeats.
    pub kernel_noise: Option<f64>,
    pub engine_gap: f64,
    pub verdict: Verdict,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Disagrees,
    Agrees,
    #[serde(rename = "within the noise")]
    WithinNoise,
    #[serde(rename = "noise unknown")]
    Unknown,
}

/// A flow under one setting of what is tried.
#[derive(Default)]
struct Subject<'a> {
    label: String,
    /// Its rows on the kernel and on the engine, by trace and then by repeat.
    runs: BTreeMap<Vec<usize>, BTreeMap<usize, &'a (Row, Row)>>,
}

/// The conclusions about `flows`, which are rows of one kind from `scenario` and from an engine.
pub fn draw<'a>(
    scenario: &Scenario,
    flows: impl Iterator<Item = &'a (Row, Row)>,
) -> Vec<Conclusion> {
    let is_tried = |key: &str| !is_condition(key) && key != "engine";
    let mut subjects: BTreeMap<(Vec<usize>, &str), Subject> = BTreeMap::new();
    let mut measures = Vec::new();
    for pair @ (row, _) in flows {
        let (Some(cell), Some(flow)) = (row.cell_index(), row.text("flow")) else { continue };
        let [tried, trace] = scenario.steps_of(cell, is_tried);
        let subject = subjects.entry((tried, flow)).or_default();
        subject.runs.entry(trace).or_default().insert(scenario.repeat_of(cell).unwrap_or(0), pair);
        if subject.label.is_empty() {
            let count = scenario.flow_names().len();
            let settings: Vec<(&String, &Value)> =
                row.cell().filter(|(key, _)| is_tried(key)).collect();
            let parts = [(count > 1).then(|| flow.to_owned()), Some(cell_label(settings, count))];
            let parts: Vec<_> = parts.into_iter().flatten().filter(|it| !it.is_empty()).collect();
            subject.label = parts.join(": ");
            measures = row.text("kind").map(measures_of).unwrap_or_default();
        }
    }
    let mut conclusions = Vec::new();
    for (position, ((tried, flow), a)) in subjects.iter().enumerate() {
        for ((other_tried, other_flow), b) in subjects.iter().skip(position + 1) {
            let differences = tried.iter().zip(other_tried).filter(|(a, b)| a != b).count();
            let compared = match (differences, flow == other_flow) {
                (1, true) => &measures[..],
                (0, false) => &[SHARE],
                _ => &[],
            };
            conclusions.extend(compared.iter().filter_map(|it| compare(a, b, it.field)));
        }
    }
    conclusions
}

/// What the report tests a kind on, what decides its ranking, and its share.
fn measures_of(kind: &str) -> Vec<Measure> {
    let Some(kind) = Presentation::of(kind) else { return Vec::new() };
    let deciding = kind.ranking.first().map(|criterion| criterion.measure);
    kind.compared.iter().copied().chain(deciding).chain([SHARE]).collect()
}

fn compare(a: &Subject, b: &Subject, field: &str) -> Option<Conclusion> {
    let on_trace = |(trace, repeats): (&Vec<usize>, &BTreeMap<usize, &(Row, Row)>)| {
        let runs = repeats.iter().filter_map(|(repeat, (kernel, model))| {
            let (other_kernel, other_model) = b.runs.get(trace)?.get(repeat)?;
            let values = [kernel, other_kernel, model, other_model].map(|row| row.number(field));
            Some([values[0]?, values[1]?, values[2]?, values[3]?])
        });
        Some(runs.collect::<Vec<_>>()).filter(|runs| !runs.is_empty())
    };
    let traces: Vec<_> = a.runs.iter().filter_map(on_trace).collect();
    let (kernel_gap, kernel_noise, engine_gap, verdict) =
        (!traces.is_empty()).then(|| judge(&traces))?;
    let (a, b, field) = (a.label.clone(), b.label.clone(), field.to_owned());
    Some(Conclusion { a, b, field, kernel_gap, kernel_noise, engine_gap, verdict })
}

/// Each trace has its runs, each with `a` and `b` on the kernel and then on the engine.
fn judge(traces: &[Vec<[f64; 4]>]) -> (f64, Option<f64>, f64, Verdict) {
    let mean =
        |of: fn(&[f64; 4]) -> f64| traces.iter().map(|runs| runs.iter().map(of).mean()).mean();
    let (kernel, engine) = (mean(|run| run[0] - run[1]), mean(|run| run[2] - run[3]));
    let size = mean(|run| run[0].abs().max(run[1].abs()));
    let (mut squares, mut freedom) = (0.0, 0.0);
    for runs in traces.iter().filter(|runs| runs.len() > 1) {
        squares += runs.iter().map(|run| run[0] - run[1]).variance() * (runs.len() - 1) as f64;
        freedom += (runs.len() - 1) as f64;
    }
    let weights: f64 = traces.iter().map(|runs| 1.0 / runs.len() as f64).sum();
    let noise = StudentsT::new(0.0, 1.0, freedom).ok().map(|it| {
        it.inverse_cdf(0.975) * (squares / freedom * weights).sqrt() / traces.len() as f64
    });
    let verdict = match noise {
        None => Verdict::Unknown,
        Some(noise) if kernel.abs() > noise.max(LEAST_GAP * size) => match kernel * engine > 0.0 {
            true => Verdict::Agrees,
            false => Verdict::Disagrees,
        },
        Some(noise) if (engine - kernel).abs() > (2.0 * noise).max(LEAST_FALSE_GAP * size) => {
            Verdict::Disagrees
        }
        Some(_) => Verdict::WithinNoise,
    };
    (kernel, noise, engine, verdict)
}

/// A header and a line for each comparison in the findings' `rows`, disagreements first.
pub fn table(rows: &[Row]) -> Option<(Vec<String>, Vec<Vec<String>>)> {
    let mut engines: Vec<&str> = rows.iter().filter_map(|row| row.text("engine")).collect();
    engines.dedup();
    let mut lines: BTreeMap<[String; 3], (Verdict, Vec<String>)> = BTreeMap::new();
    for row in rows {
        let column = engines.iter().position(|it| row.text("engine") == Some(it))?;
        let measures = measures_of(row.text("kind")?);
        for it in Vec::<Conclusion>::deserialize(row.0.get("comparisons")?).ok()? {
            let measure = measures.iter().find(|measure| measure.field == it.field)?;
            let noise = it.kernel_noise.map(|noise| format!(" ± {}", measure.number(noise)));
            let (worst, line) = lines
                .entry([it.a, it.b, measure.label.to_owned()])
                .or_insert_with(|| (it.verdict, vec!["-".to_owned(); engines.len() + 1]));
            *worst = it.verdict.min(*worst);
            line[0] = measure.number(it.kernel_gap) + &noise.unwrap_or_default();
            line[column + 1] = format!("{} {}", measure.number(it.engine_gap), it.verdict.name());
        }
    }
    let mut lines: Vec<_> = lines.into_iter().collect();
    lines.sort_by_key(|(_, (worst, _))| *worst);
    let header = ["A", "B", "figure", "kernel"].into_iter().chain(engines).map(str::to_owned);
    let lines = lines.into_iter().map(|(names, (_, gaps))| names.into_iter().chain(gaps).collect());
    Some((header.collect(), lines.collect::<Vec<_>>())).filter(|(_, lines)| !lines.is_empty())
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Verdict::Disagrees => "disagrees",
            Verdict::Agrees => "agrees",
            Verdict::WithinNoise => "within the noise",
            Verdict::Unknown => "noise unknown",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on one trace where the kernel gave `a` and `b` in its repeats.
    fn verdict(a: &[f64], b: &[f64], [model_a, model_b]: [f64; 2]) -> Verdict {
        judge(&[a.iter().zip(b).map(|(a, b)| [*a, *b, model_a, model_b]).collect()]).3
    }

    #[test]
    fn a_steady_gap_must_have_its_sign_on_the_engine() {
        let (a, b) = ([5.0, 5.1, 4.9], [3.0, 2.9, 3.1]);
        assert_eq!(verdict(&a, &b, [4.0, 3.5]), Verdict::Agrees);
        assert_eq!(verdict(&a, &b, [3.5, 4.0]), Verdict::Disagrees);
        assert_eq!(verdict(&a, &b, [4.0, 4.0]), Verdict::Disagrees);
    }

    #[test]
    fn an_order_that_changes_between_repeats_is_noise_and_one_run_shows_none() {
        assert_eq!(
            verdict(&[49.0, 45.0, 48.0], &[39.0, 57.0, 55.0], [50.0, 45.0]),
            Verdict::WithinNoise
        );
        assert_eq!(verdict(&[49.0], &[39.0], [50.0, 45.0]), Verdict::Unknown);
    }

    #[test]
    fn a_gap_that_only_the_engine_has_is_a_disagreement() {
        let (a, b) = ([2.0, 2.01, 1.99], [2.01, 2.0, 2.0]);
        assert_eq!(verdict(&a, &b, [2.0, 1.0]), Verdict::Disagrees);
        assert_eq!(verdict(&a, &b, [2.0, 2.02]), Verdict::WithinNoise);
    }

    #[test]
    fn noise_comes_from_repeats_and_not_from_traces() {
        let trace = |gap: f64| vec![[gap - 1.0, 0.0, gap, 0.0], [gap + 1.0, 0.0, gap, 0.0]];
        let (gap, noise, ..) = judge(&[trace(2.0), trace(100.0)]);
        // A pooled variance of 2 over four runs, and Student's t of 4.303 at two degrees of freedom.
        assert!(gap == 51.0 && (noise.unwrap() - 4.303 * 0.5f64.sqrt()).abs() < 0.001, "{noise:?}");
    }
}
