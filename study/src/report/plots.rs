//! The plots that set groups against each other.

use std::ops::Range;

use super::figure::{Figure, Layout, MAX_SERIES, Series};
use super::stats::Estimate;
use super::study::Subject;
use super::tables::has_any;
use crate::presentation::{Measure, Plot};

/// A distribution is drawn through this many points at most.
const CDF_POINTS: usize = 300;

pub fn figure(plot: &Plot, subjects: &[Subject]) -> Figure {
    let subjects = &subjects[..subjects.len().min(MAX_SERIES)];
    match *plot {
        Plot::Means { name, title, axis, of } => means(name, title, axis, subjects, of),
        Plot::Cdf { name, of } => cdf(name, subjects, of),
        Plot::TradeOff { name, title, across, up } => {
            let all_have = |up: &&Measure| subjects.iter().all(|it| it.mean(**up).is_some());
            let up = up.iter().find(all_have).or(up.last());
            up.map_or_else(Figure::default, |up| trade_off(name, title, subjects, across, *up))
        }
    }
}

/// In the unit of the measure's label.
fn estimate(subject: &Subject, measure: Measure) -> Option<Estimate> {
    let Estimate { mean, interval } = subject.estimate(measure)?;
    let interval = interval.map(|ends| ends.map(|end| end * measure.scale));
    Some(Estimate { mean: mean * measure.scale, interval })
}

fn caption(title: &str, series: &[Series]) -> String {
    let has_bars = series.iter().any(|series| !series.bars.is_empty());
    format!("{title}.{}", if has_bars { " The bars are 95 % intervals." } else { "" })
}

pub fn means(name: &str, title: &str, axis: &str, subjects: &[Subject], of: &[Measure]) -> Figure {
    let of: Vec<_> = of.iter().filter(|it| !it.is_optional || has_any(subjects, **it)).collect();
    let series = of.iter().enumerate().map(|(index, measure)| {
        let mut series = Series::named(if of.len() > 1 { measure.label } else { "" });
        let nudge = (index as f64 - (of.len() - 1) as f64 / 2.0) * 0.2;
        for (row, subject) in subjects.iter().enumerate() {
            let y = row as f64 + nudge;
            if let Some(Estimate { mean, interval }) = estimate(subject, **measure) {
                series.marks.push((mean, y));
                series.bars.extend(interval.map(|ends| ends.map(|x| (x, y))));
            }
        }
        series
    });
    let series: Vec<Series> = series.collect();
    Figure {
        name: name.to_owned(),
        caption: caption(title, &series),
        x_label: axis.to_owned(),
        y_label: String::new(),
        series,
        layout: Layout::Rows(subjects.iter().map(|it| it.group.name.clone()).collect()),
    }
}

/// Empty where no group has more than one value.
fn cdf(name: &str, subjects: &[Subject], measure: Measure) -> Figure {
    let series = subjects.iter().map(|subject| {
        let mut values = subject.values(measure);
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let steps = if count > 1 { count.min(CDF_POINTS) } else { 0 };
        let line = (0..steps).flat_map(|step| {
            let (below, through) = (step * count / steps, (step + 1) * count / steps);
            [(values[below], below as f64), (values[through - 1], through as f64)]
        });
        let line = line.map(|(value, rank)| (value * measure.scale, 100.0 * rank / count as f64));
        Series { line: line.collect(), ..Series::named(&subject.group.name) }
    });
    let values =
        subjects.iter().map(|it| it.values(measure).iter().map(|it| it * measure.scale).collect());
    let (seen, mut caption) = (
        without_outliers(values.collect()),
        format!("Cumulative distribution over the {}s.", subjects[0].unit.name()),
    );
    if seen.is_some() {
        caption += " A line that meets the edge goes on to outliers, which the CSV has.";
    }
    Figure {
        name: name.to_owned(),
        caption,
        x_label: measure.label.to_owned(),
        y_label: "At or below, %".to_owned(),
        series: series.collect(),
        layout: Layout::Distribution(seen),
    }
}

/// A range that has the middle 80 % of each group and the values near those, if any lie beyond it.
fn without_outliers(mut groups: Vec<Vec<f64>>) -> Option<Range<f64>> {
    groups.retain(|values| values.len() > 1);
    groups.iter_mut().for_each(|values| values.sort_by(f64::total_cmp));
    let low = groups.iter().map(|it| it[it.len() / 10]).reduce(f64::min)?;
    let high = groups.iter().map(|it| it[it.len() - 1 - it.len() / 10]).reduce(f64::max)?;
    let (reach, all) = (high - low, || groups.iter().flatten().copied());
    let near = || all().filter(|value| (low - reach..=high + reach).contains(value));
    let seen = near().reduce(f64::min)?..near().reduce(f64::max)?;
    (reach > 0.0 && near().count() < all().count()).then_some(seen)
}

fn trade_off(
    name: &str,
    title: &str,
    subjects: &[Subject],
    across: Measure,
    up: Measure,
) -> Figure {
    let series = subjects.iter().map(|subject| {
        let mut series = Series::named(&subject.group.name);
        if let [Some(x), Some(y)] = [across, up].map(|measure| estimate(subject, measure)) {
            series.marks.push((x.mean, y.mean));
            series.bars.extend(x.interval.map(|ends| ends.map(|end| (end, y.mean))));
            series.bars.extend(y.interval.map(|ends| ends.map(|end| (x.mean, end))));
        }
        series
    });
    let series: Vec<Series> = series.collect();
    Figure {
        name: name.to_owned(),
        caption: caption(&format!("{title}. Up and to the left is better"), &series),
        x_label: across.label.to_owned(),
        y_label: up.label.to_owned(),
        series,
        layout: Layout::Plain,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_does_not_stretch_a_distribution_but_a_bad_group_does() {
        let usual: Vec<f64> = (0..20).map(f64::from).collect();
        let with_outlier = [&usual[..], &[-500.0]].concat();
        assert_eq!(without_outliers(vec![usual.clone(), with_outlier]), Some(0.0..19.0));
        assert_eq!(without_outliers(vec![usual, vec![-500.0; 20]]), None);
    }
}
