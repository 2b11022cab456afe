//! The numbers that programs report of themselves, whose names only the rows know.

use serde_json::{Map, Value};

use super::page::{Entry, Page};
use super::plots;
use super::study::{Study, Subject};
use super::tables::{MAX_ROWS, name};
use crate::presentation::Measure;
use crate::results::Row;

/// The one measure in the samples of a metric.
pub const VALUE: Measure = Measure { signed: true, ..Measure::new("value", "", 1.0, 0) };
/// How many of a group's metrics are kept, and how many stand side by side in a table.
pub const MAX_KEPT: usize = 60;
pub const MAX_COLUMNS: usize = 6;
const MAX_PLOTS: usize = 4;
/// Samples are kept as `f32`, which has no more digits than this number.
const MOST_EXACT: f64 = 1e7;

/// Each number in a row's `metrics`. Dots join the names of nested ones.
pub fn of(row: &Row) -> Vec<(String, f64)> {
    fn numbers(fields: &Map<String, Value>, prefix: &str) -> Vec<(String, f64)> {
        let of_field = |(name, value): (&String, &Value)| match value {
            Value::Object(inner) => numbers(inner, &format!("{prefix}{name}.")),
            _ => value.as_f64().map(|it| (format!("{prefix}{name}"), it)).into_iter().collect(),
        };
        fields.iter().flat_map(of_field).collect()
    }
    row.0.get("metrics").and_then(Value::as_object).map_or(Vec::new(), |it| numbers(it, ""))
}

/// The metrics that any of `subjects` has, in the order in which they were written.
pub fn names<'a>(subjects: &[Subject<'a>]) -> Vec<&'a str> {
    let mut names = Vec::new();
    for (name, _) in subjects.iter().flat_map(|it| &it.group.metrics) {
        if names.len() < MAX_KEPT && !names.contains(&name.as_str()) {
            names.push(name.as_str());
        }
    }
    names
}

/// With four digits or more, since nothing is known of its scale.
pub fn shown(value: Option<f64>) -> String {
    let Some(value) = value else { return "-".to_owned() };
    match value.abs() {
        size if size != 0.0 && !(1e-4..MOST_EXACT).contains(&size) => format!("{value:.3e}"),
        _ if value.fract() == 0.0 => format!("{value:.0}"),
        size => {
            let decimals = (3.0 - size.log10().floor()).max(1.0) as usize;
            format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
        }
    }
}

pub fn add(page: &mut Page, study: &Study, subjects: &[Subject]) {
    let subjects = &subjects[..subjects.len().min(MAX_ROWS)];
    let names = names(subjects);
    if names.is_empty() {
        return;
    }
    page.heading("The programs' own figures");
    for names in names.chunks(MAX_COLUMNS) {
        let rows = subjects.iter().map(|subject| {
            let entries = names.iter().map(|metric| {
                let estimate = subject.metric(metric).and_then(|it| it.estimate(VALUE));
                let ends = estimate.and_then(|it| it.interval).map(|it| it.map(Some).map(shown));
                Entry {
                    text: shown(estimate.map(|it| it.mean)),
                    note: ends.map(|it| it.join(" to ")),
                }
            });
            std::iter::once(name(study, *subject).into()).chain(entries).collect()
        });
        page.table(&[&[""], names].concat(), 1, rows);
    }
    if names.len() == MAX_KEPT {
        page.paragraph(&format!("These are the first {MAX_KEPT}; results.csv has all."));
    }
    page.figures(names.iter().take(MAX_PLOTS).enumerate().filter_map(|(number, metric)| {
        let having = subjects.iter().filter_map(|it| it.metric(metric));
        let having: Vec<_> = having.take(super::figure::MAX_SERIES).collect();
        let file = format!("metric-{number}");
        (having.len() > 1).then(|| plots::means(&file, metric, metric, &having, &[VALUE]))
    }));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_of_any_scale_keeps_its_first_digits() {
        let values = [0.0, 120.0, -0.25, 0.001_234_56, 1234.56, 99.999_99, 9.5e9, 3e-7];
        let texts = ["0", "120", "-0.25", "0.001235", "1234.6", "100", "9.500e9", "3.000e-7"];
        assert_eq!(values.map(Some).map(shown), texts);
    }
}
