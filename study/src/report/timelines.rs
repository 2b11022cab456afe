//! Cells over time, drawn from their series: the compared ones together, and each by itself.

use std::collections::BTreeSet;
use std::path::Path;

use super::figure::{Figure, Layout, MAX_SERIES, Point, Series};
use super::page::Page;
use super::study::{State, Study, Subject, links_of};
use crate::presentation::{Columns, Line, Panel, Presentation, Style};
use crate::results::{FolderError, Row, Rows};

const MAX_CELLS: usize = 12;
const MAX_FLOWS: usize = MAX_SERIES / 3;
const MAX_OVERLAID: usize = 7;
const MAX_LINKS: usize = 16;
const MAX_POINTS: usize = 3000;
/// An uplink with more than this share of the downlink's traffic carries more than feedback.
const BUSY_UPLINK: f64 = 0.25;
/// A capacity of more than this many times the highest other line would flatten them all.
const TOWERING: f64 = 2.0;
const CAPACITY: &str = "capacity";
const THROUGHPUT: &str = "link throughput";
const PANELS: [(Panel, &str, &str); 5] = [
    (Panel::Rate, "rate", "Rate, Mbit/s"),
    (Panel::Buffer, "buffer", "Buffer, s"),
    (Panel::Delay, "delay", "Delay, ms"),
    (Panel::Window, "window", "Congestion window, kB"),
    (Panel::Fairness, "fairness", "Share and Jain's index"),
];

pub struct Timeline {
    title: String,
    figures: Vec<Figure>,
    /// What is left out, and why.
    gaps: Vec<String>,
    /// Those of the gaps whose files are there but damaged.
    pub unreadable: Vec<String>,
}

/// The timelines of the `asked` cells, and of the usual ones.
pub fn read(study: &Study, rows: &Rows, asked: &[usize]) -> Result<Vec<Timeline>, FolderError> {
    let cells = asked.iter().map(|cell| (*cell, "")).chain(chosen(study));
    let mut seen = BTreeSet::new();
    let cells = cells.filter(|(cell, _)| seen.insert(*cell));
    let singles = cells.map(|(cell, why)| Ok(Timeline::of(study, cell, why, &rows.of_cell(cell)?)));
    let together = Presentation::all().map(|kind| Timeline::overlay(study, kind, rows));
    together.filter_map(Result::transpose).chain(singles).collect()
}

/// The best groups and the baseline, each with its cell on one trace and in one run: where the best
/// group has its median.
fn side_by_side<'a>(study: &'a Study, kind: &Presentation) -> Option<Vec<(Subject<'a>, usize)>> {
    let mut subjects = study.ranked(kind);
    let mut scores: Vec<_> =
        subjects.first()?.measured(kind.headline()).filter(|(it, _)| it.state.is_whole()).collect();
    scores.sort_by(|a, b| a.1.total_cmp(&b.1));
    let (median, _) = *scores.get(scores.len() / 2)?;
    if let Some(at) = subjects.iter().position(|it| study.is_baseline(it.group)) {
        subjects.swap(at, at.min(MAX_OVERLAID - 1));
    }
    let cells = subjects.into_iter().filter_map(|subject| {
        let mut whole = subject.samples().filter(|it| it.state.is_whole());
        let sample = whole.find(|it| (it.trace, it.run) == (median.trace, median.run))?;
        Some((Subject { trace: Some(median.trace), ..subject }, sample.cell as usize))
    });
    let cells: Vec<_> = cells.take(MAX_OVERLAID).collect();
    cells.iter().any(|(_, cell)| *cell != cells[0].1).then_some(cells)
}

pub fn add(page: &mut Page, timelines: &[Timeline]) {
    if timelines.is_empty() {
        return;
    }
    page.section("Timelines");
    page.paragraph(
        "To add any other cell, run lab report DIR --cell N, with its cell_index from the results.",
    );
    for (position, timeline) in timelines.iter().enumerate() {
        page.folding(&timeline.title, position == 0, |page| {
            timeline.gaps.iter().for_each(|gap| page.warning(gap));
            page.figures(timeline.figures.iter().cloned());
        });
    }
}

/// Every cell of a small run; otherwise the median and the worst of the best groups.
fn chosen(study: &Study) -> Vec<(usize, &'static str)> {
    let subjects: Vec<_> = Presentation::all().flat_map(|kind| study.ranked(kind)).collect();
    let samples = subjects.iter().flat_map(|subject| subject.samples());
    let ran = samples.filter(|it| !matches!(it.state, State::Failed | State::Skipped));
    let all: BTreeSet<usize> = ran.map(|sample| sample.cell as usize).collect();
    if all.len() <= MAX_CELLS {
        return all.into_iter().map(|cell| (cell, "")).collect();
    }
    let mut cells = Vec::new();
    for subject in subjects.iter().take(MAX_CELLS / 2) {
        let measured = subject.measured(subject.group.presentation.headline());
        let mut ranked: Vec<_> = measured.filter(|(it, _)| it.state.is_whole()).collect();
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (rank, why) in [(ranked.len() / 2, ", its group's median"), (0, ", its group's worst")]
        {
            cells.extend(ranked.get(rank).map(|(sample, _)| (sample.cell as usize, why)));
        }
    }
    cells
}

impl Timeline {
    fn titled(title: String) -> Timeline {
        Timeline { title, figures: Vec::new(), gaps: Vec::new(), unreadable: Vec::new() }
    }

    /// A figure for each thing that a flow's timeline has, with a line for each group.
    fn overlay(
        study: &Study,
        kind: &Presentation,
        rows: &Rows,
    ) -> Result<Option<Timeline>, FolderError> {
        let Some(cells) = side_by_side(study, kind) else { return Ok(None) };
        let place = Some(study.trace_label(&cells[0].0)).filter(|it| !it.is_empty());
        let place = place.map_or(String::new(), |trace| format!(" on {trace}"));
        let mut timeline = Timeline::titled(format!("{} compared{place}", kind.heading));
        let (mut lines, mut capacities) = (Vec::<(String, Line)>::new(), Vec::new());
        for (Subject { group, .. }, cell) in &cells {
            let flows = rows.of_cell(*cell)?;
            let Some(row) = flows.iter().find(|it| it.text("flow") == Some(&group.flow)) else {
                continue;
            };
            let mut own = timeline.flow_lines(row);
            let has_link = row
                .text("link_series")
                .inspect(|path| own.extend(timeline.link_lines(path)))
                .is_some();
            for (_, line) in own.into_iter().filter(|(_, line)| !line.points.is_empty()) {
                match line.style {
                    _ if line.name == CAPACITY => capacities.push(line),
                    Style::Marks => {}
                    Style::LinkEstimate if has_link => {}
                    _ => lines.push((group.name.clone(), line)),
                }
            }
        }
        let longest = capacities.into_iter().max_by_key(|line| line.points.len());
        lines.extend(longest.map(|it| (CAPACITY.to_owned(), Line { name: THROUGHPUT, ..it })));
        let (mut seen, all) = (BTreeSet::new(), lines.iter().map(|(_, line)| line.name));
        for name in all.filter(|name| seen.insert(*name)).collect::<Vec<_>>() {
            let alike = lines.extract_if(.., |(_, line)| line.name == name).collect::<Vec<_>>();
            let stem = format!("{}-{}", kind.kind, crate::run::file_word(name));
            timeline.draw(&format!("compared-{stem}"), &format!("Each group's {name}."), &alike);
        }
        // Each cell's own timeline tells of its damage.
        timeline.unreadable.clear();
        Ok(Some(timeline))
    }

    fn of(study: &Study, cell: usize, why: &str, flows: &[Row]) -> Timeline {
        let label = flows.first().map_or("not run yet".to_owned(), |row| {
            let repeat = row.number("repeat").map(|repeat| format!("repeat {repeat}"));
            let parts = [study.cell_label(row)].into_iter().chain(repeat);
            parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
        });
        let title = format!("Cell {cell}{why}: {label}").trim_end_matches(": ").to_owned();
        let mut timeline = Timeline::titled(title);

        let mut seen = BTreeSet::new();
        let links = flows.iter().flat_map(links_of).filter(|(name, _)| seen.insert(*name));
        let links: Vec<_> =
            links.filter_map(|(name, link)| Some((name, link.get("series")?.as_str()?))).collect();
        // The one link of a scenario is drawn with its flows, and named links each by themselves.
        let only_link = flows.first().and_then(|row| row.text("link_series"));
        let has_link = only_link.is_some() || !links.is_empty();
        let only_link = only_link.filter(|_| links.is_empty());
        let mut lines = only_link.map_or(Vec::new(), |path| timeline.link_lines(path));
        for row in flows.iter().take(MAX_FLOWS) {
            let of_flow = timeline.flow_lines(row).into_iter();
            lines.extend(of_flow.filter(|(_, it)| !(has_link && it.style == Style::LinkEstimate)));
        }
        timeline.draw(&format!("cell-{cell}"), "", &lines);
        timeline.draw_rivals(cell, flows);
        for (number, (name, path)) in links.iter().take(MAX_LINKS).enumerate() {
            let lines = timeline.link_lines(path);
            timeline.draw(
                &format!("cell-{cell}-link-{number}"),
                &format!("The link {name}."),
                &lines,
            );
        }
        for (count, most, what) in
            [(flows.len(), MAX_FLOWS, "flows"), (links.len(), MAX_LINKS, "links")]
        {
            timeline.gaps.extend(
                (count > most).then(|| format!("The first {most} of {count} {what} are drawn.")),
            );
        }
        timeline
    }

    /// What the links did with each flow, where there are several.
    fn draw_rivals(&mut self, cell: usize, flows: &[Row]) {
        let (mut lines, mut indices) = (Vec::new(), Vec::<(String, Line)>::new());
        for row in flows.iter().take(MAX_SERIES) {
            let Some((flow, path)) = row.text("flow").zip(row.text("traffic_series")) else {
                continue;
            };
            let traffic = self.columns(path, "time_s");
            let fairness = |column| Line { panel: Panel::Fairness, ..traffic.delay("", column) };
            let own = [
                traffic.rate("", "throughput_kbps"),
                traffic.delay("", "queue_ms"),
                fairness("share"),
            ];
            lines.extend(own.map(|line| (flow.to_owned(), line)));
            let on = row.text("bottleneck").map(|link| format!(" on {link}")).unwrap_or_default();
            let (name, jain) = (format!("Jain's index{on}"), fairness("jain"));
            match indices.iter_mut().find(|(known, _)| *known == name) {
                Some((_, known)) => known.points.extend(jain.points),
                None => indices.push((name, jain)),
            }
        }
        for (_, index) in &mut indices {
            index.points.sort_by(|a, b| a.0.total_cmp(&b.0));
            index.points.dedup();
        }
        lines.extend(indices);
        self.draw(&format!("cell-{cell}-flows"), "Each flow in the network.", &lines);
    }

    fn link_lines(&mut self, path: &str) -> Vec<(String, Line)> {
        let link = self.columns(path, "time_s");
        let total = |name| link.records([name]).map(|[value]| value).sum::<f64>();
        let mut lines = vec![
            link.rate(CAPACITY, "capacity_kbps"),
            link.rate(THROUGHPUT, "throughput_kbps"),
            link.delay("link queue", "queue_ms"),
        ];
        if total("up_throughput_kbps") > BUSY_UPLINK * total("throughput_kbps") {
            lines.extend([
                link.rate("uplink capacity", "up_capacity_kbps"),
                link.rate("uplink throughput", "up_throughput_kbps"),
                link.delay("uplink queue", "up_queue_ms"),
            ]);
        }
        lines.into_iter().map(|line| (line.name.to_owned(), line)).collect()
    }

    fn flow_lines(&mut self, row: &Row) -> Vec<(String, Line)> {
        let kind = row.text("kind").and_then(Presentation::of);
        let (Some(kind), Some(flow), Some(path)) = (kind, row.text("flow"), row.text("series"))
        else {
            return Vec::new();
        };
        let lines = (kind.timeline)(&self.columns(path, kind.time_column));
        lines.into_iter().map(|line| (format!("{flow}: {}", line.name), line)).collect()
    }

    /// A file's columns, or none and a note of why.
    fn columns(&mut self, path: &str, time_column: &str) -> Columns {
        if !Path::new(path).exists() {
            self.gaps.push(format!("The series {path} is missing."));
            return Columns::default();
        }
        read_columns(Path::new(path), time_column).unwrap_or_else(|why| {
            self.gaps.push(format!("The series {path} cannot be read: {why}."));
            self.unreadable.push(format!("{path}: {why}"));
            Columns::default()
        })
    }

    fn draw(&mut self, name: &str, caption: &str, lines: &[(String, Line)]) {
        self.figures.extend(PANELS.map(|(panel, suffix, axis)| {
            let lines = lines.iter().filter(|(_, it)| it.panel == panel && !it.points.is_empty());
            let [capacity, others] = [true, false].map(|wanted| {
                let lines = lines.clone().filter(|(name, _)| name.ends_with(CAPACITY) == wanted);
                lines.flat_map(|(_, line)| &line.points).fold(0.0, |top, (_, y)| y.max(top))
            });
            let top = (others > 0.0 && capacity > TOWERING * others).then_some(1.25 * others);
            let cut =
                top.map(|_| format!(" The capacity, which reaches {capacity:.0}, is cut off."));
            let series = lines.map(|(name, line)| {
                let (named, points) = (Series::named(name), thinned(&line.points));
                match line.style {
                    Style::Joined => Series { line: points, ..named },
                    Style::Marks => Series { marks: points, ..named },
                    Style::LinkEstimate => Series { dots: points, ..named },
                }
            });
            Figure {
                name: format!("{name}-{suffix}"),
                caption: caption.to_owned() + &cut.unwrap_or_default(),
                x_label: "Time, s".to_owned(),
                y_label: axis.to_owned(),
                series: series.collect(),
                layout: Layout::Timeline(top),
            }
        }));
    }
}

fn read_columns(path: &Path, time_column: &str) -> Result<Columns, Box<dyn std::error::Error>> {
    if !path.is_file() {
        return Err("it is not a file".into());
    }
    let mut reader = csv::Reader::from_path(path)?;
    let names: Vec<String> = reader.headers()?.iter().map(str::to_owned).collect();
    let time = names.iter().position(|name| name == time_column);
    let time = time.ok_or_else(|| format!("it has no column {time_column}"))?;
    let mut columns = vec![Vec::new(); names.len()];
    for record in reader.records() {
        for (column, field) in columns.iter_mut().zip(&record?) {
            column.push(field.parse().unwrap_or(f64::NAN));
        }
    }
    match columns[time].iter().position(|time| !time.is_finite()) {
        Some(record) => Err(format!("{time_column} is not a number in line {}", record + 2).into()),
        None => Ok(Columns(names.into_iter().zip(columns).collect())),
    }
}

/// As many points as a plot can show. Each stretch keeps its extremes, so no outage or peak is lost.
fn thinned(points: &[Point]) -> Vec<Point> {
    if points.len() <= MAX_POINTS {
        return points.to_vec();
    }
    let stretches = points.chunks(points.len().div_ceil(MAX_POINTS / 2));
    let extremes = stretches.flat_map(|stretch| {
        let by_height = |a: &usize, b: &usize| stretch[*a].1.total_cmp(&stretch[*b].1);
        let places = || 0..stretch.len();
        let mut ends = [places().min_by(by_height), places().max_by(by_height)];
        ends.sort();
        ends.into_iter().flatten().map(|at| stretch[at])
    });
    extremes.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_a_day_keeps_one_second_of_outage() {
        let day: Vec<Point> = (0..86_400).map(|at| (f64::from(at), f64::from(at != 777))).collect();
        let kept = thinned(&day);
        assert!(kept.len() <= MAX_POINTS && kept.contains(&(777.0, 0.0)));
        assert!(kept.is_sorted_by(|a, b| a.0 <= b.0));
    }
}
