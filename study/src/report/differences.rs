//! Which differences between groups are more than their spread, and that in words.

use std::collections::BTreeMap;

use statrs::statistics::Statistics;

use super::stats::{holm, is_constant, paired_p};
use super::study::{ByUnit, Study, Subject, Unit};
use crate::presentation::Measure;

/// The chance that noise alone gives a table any difference that is "beyond the spread".
const LEVEL: f64 = 0.05;
/// With more rivals than this, each is compared with the highest only.
const MAX_RIVALS_FOR_ALL_PAIRS: usize = 6;
const MAX_DIFFERENCES: usize = 200;

#[derive(Default)]
pub struct Differences<'a> {
    pub pairs: Vec<Difference<'a>>,
    /// How many comparisons the p-values allow for: every pair of rivals, whether shown or not.
    comparisons: usize,
}

pub struct Difference<'a> {
    pub first: Subject<'a>,
    /// The baseline if there is one, and otherwise the lower.
    pub second: Subject<'a>,
    pub measure: Measure,
    /// The values of each, on the traces or runs that both have.
    pub values: [Vec<f64>; 2],
    pub gaps: Vec<f64>,
    pub verdict: Verdict,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    /// By the paired t-test, before and after allowing for the number of comparisons.
    Tested { p: f64, adjusted: f64 },
    /// No gap anywhere.
    Equal,
    /// The same gap everywhere, which a t-test would call certain.
    SameGap,
    /// Neither changes from one run to the next, so each is one sample.
    IdenticalRuns,
}

impl<'a> Differences<'a> {
    /// Rivals are one flow under different settings, or different flows on one route in the same cells.
    pub fn among(study: &Study, subjects: &[Subject<'a>]) -> Differences<'a> {
        let mut differences = Differences::default();
        let measures = subjects.first().map_or(&[][..], |it| it.group.presentation.compared);
        for &measure in measures {
            let values: Vec<ByUnit> = subjects.iter().map(|it| it.by_unit(measure)).collect();
            if study.has_baseline_in(subjects) {
                differences.add_against_baseline(study, subjects, &values, measure);
                continue;
            }
            let (mut by_flow, mut by_cell) = (BTreeMap::new(), BTreeMap::new());
            for (subject, values) in subjects.iter().zip(&values).filter(|it| it.1.len() > 1) {
                let (group, rival) = (subject.group, (*subject, values));
                let ground = (subject.trace, study.definition(group, measure));
                by_flow.entry((ground, &group.flow)).or_insert_with(Vec::new).push(rival);
                // What is measured at the link is not one flow's against another's.
                if !measure.field.starts_with("link_") {
                    let route: Vec<_> =
                        group.hops.iter().map(|it| (&it.link, &it.direction)).collect();
                    let family = by_cell.entry((ground, &group.settings, route));
                    family.or_insert_with(Vec::new).push(rival);
                }
            }
            let families = by_flow.into_values().chain(by_cell.into_values());
            families.for_each(|rivals| differences.add(rivals, measure));
        }
        differences.adjust();
        differences
    }

    fn add_against_baseline(
        &mut self,
        study: &Study,
        subjects: &[Subject<'a>],
        values: &[ByUnit],
        measure: Measure,
    ) {
        let all = || subjects.iter().copied().zip(values);
        let baselines: Vec<_> = all().filter(|(it, _)| study.is_baseline(it.group)).collect();
        for rival in all().filter(|(it, _)| !study.is_baseline(it.group)) {
            let ground = |it: &Subject<'a>| (it.trace, study.definition(it.group, measure));
            let fitting = baselines.iter().filter(|(it, _)| ground(it) == ground(&rival.0));
            let nearest = fitting.min_by_key(|(it, _)| it.group.distance(rival.0.group));
            let found = nearest.and_then(|it| Difference::between(rival, *it, measure));
            self.comparisons += usize::from(found.is_some());
            self.pairs.extend(found.filter(|_| self.pairs.len() < MAX_DIFFERENCES));
        }
    }

    fn add(&mut self, mut rivals: Vec<(Subject<'a>, &ByUnit)>, measure: Measure) {
        rivals.sort_by(|a, b| b.1.values().mean().total_cmp(&a.1.values().mean()));
        let count = rivals.len();
        // The highest is picked by the same figures, so every pair counts as looked at.
        self.comparisons += count * (count - 1) / 2;
        let firsts = if count > MAX_RIVALS_FOR_ALL_PAIRS { 1 } else { count };
        let pairs = (0..firsts).flat_map(|a| (a + 1..count).map(move |b| (a, b)));
        let room = MAX_DIFFERENCES - self.pairs.len();
        let found = pairs.filter_map(|(a, b)| Difference::between(rivals[a], rivals[b], measure));
        self.pairs.extend(found.map(Difference::higher_first).take(room));
    }

    fn adjust(&mut self) {
        let tested = self.pairs.iter_mut().filter_map(|pair| match &mut pair.verdict {
            Verdict::Tested { adjusted, .. } => Some(adjusted),
            _ => None,
        });
        holm(tested.collect(), self.comparisons);
    }

    /// How the verdicts were reached; `None` if nothing could be tested.
    pub fn method(&self) -> Option<String> {
        let tested = self.pairs.iter().find(|it| matches!(it.verdict, Verdict::Tested { .. }))?;
        let unit = tested.first.unit.name();
        let allowance = match self.comparisons {
            1 => String::new(),
            count => format!(", allowing for {count} comparisons"),
        };
        Some(format!("{unit} by {unit}, by paired t-tests at {} %{allowance}", LEVEL * 100.0))
    }
}

impl<'a> Difference<'a> {
    fn between(
        (first, firsts): (Subject<'a>, &ByUnit),
        (second, seconds): (Subject<'a>, &ByUnit),
        measure: Measure,
    ) -> Option<Difference<'a>> {
        let shared = firsts.iter().filter_map(|(unit, value)| Some((value, seconds.get(unit)?)));
        let (a, b): (Vec<f64>, Vec<f64>) = shared.unzip();
        if a.len() < 2 {
            return None;
        }
        let values = [a, b];
        let gaps: Vec<f64> = values[0].iter().zip(&values[1]).map(|(a, b)| a - b).collect();
        let size = values.iter().flatten().abs_max();
        let verdict = if !is_constant(&gaps, size) {
            paired_p(&gaps).map(|p| Verdict::Tested { p, adjusted: p })?
        } else if is_constant(&[gaps[0], 0.0], size) {
            Verdict::Equal
        } else if first.unit == Unit::Run && is_constant(&values[0], size) {
            Verdict::IdenticalRuns
        } else {
            Verdict::SameGap
        };
        Some(Difference { first, second, measure, values, gaps, verdict })
    }

    fn higher_first(mut self) -> Difference<'a> {
        if self.gap() < 0.0 {
            std::mem::swap(&mut self.first, &mut self.second);
            self.values.reverse();
            self.gaps.iter_mut().for_each(|gap| *gap = -*gap);
        }
        self
    }

    /// By how much the first's mean is above the second's.
    pub fn gap(&self) -> f64 {
        (&self.gaps).mean()
    }

    pub fn is_beyond_spread(&self) -> bool {
        matches!(self.verdict, Verdict::Tested { adjusted, .. } if adjusted < LEVEL)
    }

    pub fn verdict_in_words(&self) -> String {
        let (count, unit) = (self.gaps.len(), self.first.unit.name());
        match self.verdict {
            Verdict::Tested { .. } if self.is_beyond_spread() => "beyond the spread".to_owned(),
            Verdict::Tested { .. } => format!("not beyond the spread of {count} {unit}s"),
            Verdict::Equal => format!("equal in all {count} {unit}s"),
            Verdict::SameGap => format!("the same gap in all {count} {unit}s, so not tested"),
            Verdict::IdenticalRuns => "identical runs count as one, so not tested".to_owned(),
        }
    }

    /// As in "bbr is above cubic by 2.1: beyond the spread (p = 0.004)".
    pub fn sentence(&self, study: &Study) -> String {
        let (first, second) = (&self.first.group.name, &self.second.group.name);
        let place = match study.trace_label(&self.first) {
            trace if trace.is_empty() => trace,
            trace => format!("on {trace}, "),
        };
        let (gap, verdict) = (self.measure.number(self.gap().abs()), self.verdict_in_words());
        let side = if self.gap() < 0.0 { "below" } else { "above" };
        match self.verdict {
            Verdict::Equal => format!("{place}{first} and {second} are {verdict}"),
            Verdict::Tested { adjusted, .. } => {
                let p = p_text(adjusted);
                let is = if p.starts_with('<') { "" } else { "= " };
                format!("{place}{first} is {side} {second} by {gap}: {verdict} (p {is}{p})")
            }
            _ => format!("{place}{first} is {side} {second} by {gap}: {verdict}"),
        }
    }
}

pub fn p_text(p: f64) -> String {
    if p < 0.001 { "< 0.001".to_owned() } else { format!("{p:.3}") }
}

/// What else bears on reading these subjects side by side.
pub fn caveats(study: &Study, subjects: &[Subject]) -> Vec<String> {
    let Some(first) = subjects.first() else { return Vec::new() };
    let headline = first.group.presentation.headline();
    let values: Vec<ByUnit> = subjects.iter().map(|it| it.by_unit(headline)).collect();
    let measured: Vec<_> = subjects.iter().zip(&values).filter(|it| !it.1.is_empty()).collect();
    let mut caveats = Vec::new();

    let single_on_kernel = |(it, values): &(&Subject, &ByUnit)| {
        values.len() == 1 && it.unit == Unit::Run && it.group.engines.contains("kernel")
    };
    if measured.len() > 1 && measured.iter().any(single_on_kernel) {
        caveats.push(
            "One run is not a result: real packets vary from run to run. For the spread, add --set repeats=5."
                .to_owned(),
        );
    }
    let traces = |values: &ByUnit| {
        let mut traces: Vec<u32> = values.keys().map(|(trace, _)| *trace).collect();
        traces.dedup();
        traces
    };
    if first.trace.is_none() && measured.windows(2).any(|it| traces(it[0].1) != traces(it[1].1)) {
        caveats.push(
            "These means are not all over the same traces, so they cannot be set side by side. \
             Paired differences use only the traces that both have."
                .to_owned(),
        );
    }
    let definition =
        |subject: &Subject| study.definition(subject.group, headline).map(str::to_owned);
    if measured.windows(2).any(|it| definition(it[0].0) != definition(it[1].0)) {
        caveats.push(format!(
            "{} is not defined alike in all of these, and is compared only where it is.",
            headline.label
        ));
    }
    caveats
}

/// The lowest and the highest run, or that they are all alike.
pub fn range(subject: Subject, measure: Measure) -> String {
    let values = subject.values(measure);
    if values.len() < 2 {
        "-".to_owned()
    } else if is_constant(&values, (&values).abs_max()) {
        "identical".to_owned()
    } else {
        measure.span([Statistics::min(&values), Statistics::max(&values)])
    }
}
