//! The tables that end a run.

use super::differences::{Differences, caveats, range};
use super::study::{ON_LINK, SHARING, Study, Subject, Unit};
use super::tables::{bottleneck, has_any, remark};
use super::{metrics, table};
use crate::presentation::{Measure, Presentation};

/// A kind with more groups and traces than this is shown as means over its traces.
const MAX_LINES: usize = 30;
const MAX_GROUPS: usize = 60;
const MAX_VERDICTS: usize = 15;

/// A table that is built a column at a time.
struct Table<'a> {
    subjects: Vec<Subject<'a>>,
    header: Vec<String>,
    lines: Vec<Vec<String>>,
}

pub fn tables(study: &Study) -> Vec<String> {
    let (mut parts, mut shown, mut notes) = (Vec::new(), Vec::new(), Vec::new());
    for kind in Presentation::all() {
        let subjects = study.trace_by_trace(kind, MAX_LINES).unwrap_or_else(|| study.ranked(kind));
        if subjects.is_empty() {
            continue;
        }
        let best = &subjects[..subjects.len().min(MAX_GROUPS)];
        let mut text = flows(study, kind, best);
        if best.len() < subjects.len() {
            text += &format!("\nThese are the best {MAX_GROUPS} of {}.", subjects.len());
        }
        parts.push(text);
        parts.extend(verdicts(study, &Differences::among(study, &subjects)));
        shown.extend(best);
        for caveat in caveats(study, &subjects) {
            if !notes.contains(&caveat) {
                notes.push(caveat);
            }
        }
    }
    parts.extend(links(study, &shown));
    parts.extend((!notes.is_empty()).then(|| notes.join("\n")));
    parts
}

fn flows(study: &Study, kind: &Presentation, subjects: &[Subject]) -> String {
    let mut table = Table::naming(study, subjects.to_vec());
    let (unit, one_trace_each) = (subjects[0].unit, subjects[0].trace.is_some());
    let several = subjects.iter().any(|it| it.samples().nth(1).is_some());
    if several {
        table.column(&format!("{}s", unit.name()), |it| it.count().to_string());
    }
    let measures = [if one_trace_each { kind.brief } else { kind.summary }, &SHARING].concat();
    for measure in measures.into_iter().filter(|it| has_any(subjects, *it)) {
        table.column(measure.label, |it| measure.shown(figure(it, measure)));
        if kind.compared.iter().any(|it| it.field == measure.field) {
            table.spread(measure, unit);
        }
    }
    for name in metrics::names(subjects).into_iter().take(metrics::MAX_COLUMNS) {
        let value = |it: Subject| figure(it.metric(name)?, metrics::VALUE);
        table.column(&name.replace(char::is_control, " "), |it| metrics::shown(value(it)));
    }
    table.column("", remark);
    table.text()
}

fn links(study: &Study, subjects: &[Subject]) -> Option<String> {
    let all = subjects.iter().flat_map(|subject| subject.hops());
    let (hops, subjects): (Vec<_>, Vec<_>) =
        all.filter(|(_, subject)| subject.samples().next().is_some()).unzip();
    let shown = &subjects[..subjects.len().min(MAX_GROUPS)];
    let mut table = Table::naming(study, shown.to_vec());
    table.add("link", hops.iter().map(|hop| hop.link.clone()));
    table.add("direction", hops.iter().map(|hop| hop.direction.clone()));
    for measure in ON_LINK.into_iter().filter(|it| has_any(shown, *it)) {
        table.column(measure.label, |it| measure.shown(figure(it, measure)));
    }
    table.column("", bottleneck);
    let mut text = table.text();
    if shown.len() < hops.len() {
        text += &format!("\nThese are the first {MAX_GROUPS} of {}.", hops.len());
    }
    (!hops.is_empty()).then_some(text)
}

/// The mean; but a lone run that was cut short shows how far it got.
fn figure(subject: Subject, measure: Measure) -> Option<f64> {
    match subject.samples().nth(1) {
        None => subject.measured(measure).next().map(|(_, value)| value),
        Some(_) => subject.mean(measure),
    }
}

fn verdicts(study: &Study, differences: &Differences) -> Option<String> {
    let (shown, rest) = differences.pairs.split_at(differences.pairs.len().min(MAX_VERDICTS));
    let mut lines = Vec::new();
    for pairs in shown.chunk_by(|a, b| a.measure.field == b.measure.field) {
        lines.push(format!("{}:", pairs[0].measure.label));
        lines.extend(pairs.iter().map(|pair| format!("  {}", pair.sentence(study))));
    }
    if !rest.is_empty() {
        let beyond = rest.iter().filter(|pair| pair.is_beyond_spread()).count();
        lines.push(format!(
            "The report has {} more, {beyond} of them beyond the spread.",
            rest.len()
        ));
    }
    lines.extend(differences.method().map(|method| format!("Compared {method}.")));
    (!lines.is_empty()).then(|| lines.join("\n"))
}

impl<'a> Table<'a> {
    /// Starts with the columns that say what each line is about.
    fn naming(study: &'a Study, subjects: Vec<Subject<'a>>) -> Table<'a> {
        let values: Vec<Vec<_>> = subjects.iter().map(|it| study.values_of(it).collect()).collect();
        let keys: Vec<usize> = (0..study.keys.len())
            .filter(|key| values.iter().any(|it| it[*key].is_some()))
            .collect();
        let lines = vec![Vec::new(); subjects.len()];
        let mut table = Table { subjects, header: Vec::new(), lines };
        if study.flows > 1 || keys.is_empty() {
            table.column("flow", |it| it.group.flow.clone());
        }
        for key in keys {
            let column = values.iter().map(|it| it[key].unwrap_or("all").to_owned());
            table.add(&study.keys[key].1, column);
        }
        table
    }

    fn spread(&mut self, measure: Measure, unit: Unit) {
        let any = |has: &dyn Fn(Subject) -> bool| self.subjects.iter().any(|it| has(*it));
        let several = any(&|it| it.values(measure).len() > 1);
        let repeated = any(&|it| it.run_to_run(measure).is_some());
        if unit == Unit::Run && several {
            self.column("range", |it| range(it, measure));
        }
        if unit == Unit::Trace && several {
            let interval = |it: Subject| Some(measure.span(it.estimate(measure)?.interval?));
            self.column("95 % interval", |it| interval(it).unwrap_or_else(|| range(it, measure)));
        }
        if unit == Unit::Trace && repeated {
            self.column("run-to-run sd", |it| measure.shown(it.run_to_run(measure)));
        }
    }

    fn column(&mut self, title: &str, entry: impl Fn(Subject<'a>) -> String) {
        let entries: Vec<String> = self.subjects.iter().copied().map(entry).collect();
        self.add(title, entries);
    }

    fn add(&mut self, title: &str, entries: impl IntoIterator<Item = String>) {
        self.header.push(title.to_owned());
        self.lines.iter_mut().zip(entries).for_each(|(line, entry)| line.push(entry));
    }

    fn text(&self) -> String {
        table(&self.header, &self.lines)
    }
}
