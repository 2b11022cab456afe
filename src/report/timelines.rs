//! Single cells over time, drawn from their series.

use std::collections::HashMap;

use super::figure::{Figure, Layout, MAX_SERIES, Point, Series};
use super::measures::headline;
use super::page::Page;
use super::study::Study;
use crate::results::{FolderError, Row, Rows};
use crate::scenario::cell_label;

const MAX_CELLS: usize = 12;
const MAX_POINTS: usize = 1500;
/// An uplink with more than this share of the downlink's traffic carries more than feedback.
const BUSY_UPLINK: f64 = 0.25;

/// A CSV file's numeric columns by name; NaN where a field is not a number.
struct Columns(HashMap<String, Vec<f64>>);

pub fn add(
    page: &mut Page,
    study: &Study,
    rows: &Rows,
    asked: &[usize],
) -> Result<(), FolderError> {
    let mut cells: Vec<(usize, &str)> = asked.iter().map(|cell| (*cell, "")).collect();
    cells.extend(chosen(study).into_iter().filter(|(cell, _)| !asked.contains(cell)));
    if cells.is_empty() {
        return Ok(());
    }
    page.section("Timelines");
    page.paragraph(
        "To add any other cell, run lab report DIR --cell N, with its cell_index from the results.",
    );
    for (position, (cell, why)) in cells.into_iter().enumerate() {
        let flows = rows.of_cell(cell)?;
        let label = flows.first().map_or("not run yet".to_owned(), |row| cell_label(row.cell()));
        let title = format!("Cell {cell}{why}: {label}");
        page.folding(title.trim_end_matches(": "), position == 0, |page| {
            page.figures(figures(cell, &flows))
        });
    }
    Ok(())
}

/// Every cell of a small run; otherwise the median and the worst of the best groups.
fn chosen(study: &Study) -> Vec<(usize, &'static str)> {
    let samples = study.groups.iter().flat_map(|group| &group.samples);
    let all: std::collections::BTreeSet<usize> =
        samples.map(|sample| sample.cell as usize).collect();
    if all.len() <= MAX_CELLS {
        return all.into_iter().map(|cell| (cell, "")).collect();
    }
    let mut cells: Vec<(usize, &str)> = Vec::new();
    for group in study.groups.iter().take(MAX_CELLS / 2) {
        let mut ranked: Vec<_> = group.measured(headline(&group.kind)).collect();
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (rank, why) in [(ranked.len() / 2, ", its group's median"), (0, ", its group's worst")]
        {
            let cell = ranked.get(rank).map(|(sample, _)| sample.cell as usize);
            cells.extend(
                cell.filter(|cell| cells.iter().all(|(seen, _)| seen != cell))
                    .map(|cell| (cell, why)),
            );
        }
    }
    cells
}

fn figures(cell: usize, flows: &[Row]) -> Vec<Figure> {
    let (mut rates, mut buffers, mut delays) = (Vec::new(), Vec::new(), Vec::new());
    let link = flows.first().and_then(|row| Columns::read(row.text("link_series")?));
    if let Some(link) = &link {
        rates.push(link.line("capacity", "time_s", "capacity_kbps", 1e-3));
        rates.push(link.line("link throughput", "time_s", "throughput_kbps", 1e-3));
        delays.push(link.line("link queue", "time_s", "queue_ms", 1.0));
        if link.total("up_throughput_kbps") > BUSY_UPLINK * link.total("throughput_kbps") {
            rates.push(link.line("uplink capacity", "time_s", "up_capacity_kbps", 1e-3));
            rates.push(link.line("uplink throughput", "time_s", "up_throughput_kbps", 1e-3));
            delays.push(link.line("uplink queue", "time_s", "up_queue_ms", 1.0));
        }
    }
    for row in flows.iter().take(MAX_SERIES / 3) {
        let (Some(flow), Some(series)) =
            (row.text("flow"), row.text("series").and_then(Columns::read))
        else {
            continue;
        };
        let name = |what: &str| format!("{flow}: {what}");
        if row.text("kind") != Some("video") {
            rates.push(series.line(&name("goodput"), "time_s", "goodput_kbps", 1e-3));
            delays.push(series.line(&name("p95 RTT"), "time_s", "rtt_p95_ms", 1.0));
            continue;
        }
        let mut bitrate = series.line(&name("bitrate"), "start_s", "bitrate_kbps", 1e-3);
        bitrate.line =
            bitrate.line.windows(2).flat_map(|pair| [pair[0], (pair[1].0, pair[0].1)]).collect();
        rates.push(bitrate);
        let (mut speed, mut buffer, mut stalls) = (
            Series::named(&name("download speed")),
            Series::named(&name("buffer")),
            Series::named(&name("stall")),
        );
        for [chunk, start, download, wait, bytes, stall, level] in series.records([
            "chunk",
            "start_s",
            "download_s",
            "wait_s",
            "bytes",
            "stall_s",
            "buffer_s",
        ]) {
            let end = start + download;
            let before =
                buffer.line.last().map_or(0.0, |(at, level): &Point| (level - (end - at)).max(0.0));
            buffer.line.extend([
                (end - stall, before),
                (end, before),
                (end, level + wait),
                (end + wait, level),
            ]);
            speed.dots.extend((download > 0.0).then(|| (end, bytes * 8e-6 / download)));
            stalls.marks.extend((stall > 0.0 && chunk > 0.0).then_some((end - stall / 2.0, 0.0)));
        }
        rates.extend(link.is_none().then_some(speed));
        buffers.extend([buffer, stalls]);
    }
    let panels = [
        ("rate", "Rate, Mbit/s", rates),
        ("buffer", "Buffer, s", buffers),
        ("delay", "Delay, ms", delays),
    ];
    let figure = |(name, axis, mut series): (&str, &str, Vec<Series>)| {
        series.retain(|it| !(it.line.is_empty() && it.marks.is_empty() && it.dots.is_empty()));
        Figure {
            name: format!("cell-{cell}-{name}"),
            caption: String::new(),
            x_label: "Time, s".to_owned(),
            y_label: axis.to_owned(),
            series,
            layout: Layout::Timeline,
        }
    };
    panels.into_iter().map(figure).collect()
}

impl Columns {
    /// `None` if the file is gone: series may be deleted to save space.
    fn read(path: &str) -> Option<Columns> {
        let mut reader = csv::Reader::from_path(path).ok()?;
        let names: Vec<String> = reader.headers().ok()?.iter().map(str::to_owned).collect();
        let mut columns = vec![Vec::new(); names.len()];
        for record in reader.records().map_while(Result::ok) {
            for (column, field) in columns.iter_mut().zip(&record) {
                column.push(field.parse().unwrap_or(f64::NAN));
            }
        }
        Some(Columns(names.into_iter().zip(columns).collect()))
    }

    /// The records that have all these columns, thinned to what a plot can show.
    fn records<const N: usize>(&self, names: [&str; N]) -> impl Iterator<Item = [f64; N]> {
        let columns = names.map(|name| self.0.get(name).map_or(&[][..], Vec::as_slice));
        let count = columns.iter().map(|column| column.len()).min().unwrap_or(0);
        let records = (0..count).step_by(count.div_ceil(MAX_POINTS).max(1));
        records
            .map(move |at| columns.map(|column| column[at]))
            .filter(|it| it.iter().all(|value| value.is_finite()))
    }

    fn total(&self, name: &str) -> f64 {
        self.records([name]).map(|[value]| value).sum()
    }

    fn line(&self, name: &str, x: &str, y: &str, scale: f64) -> Series {
        Series {
            line: self.records([x, y]).map(|[x, y]| (x, y * scale)).collect(),
            ..Series::named(name)
        }
    }
}
