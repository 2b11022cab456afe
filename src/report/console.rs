//! The tables that end a run.

use super::measures::{KINDS, Measure};
use super::stats::Estimate;
use super::study::Study;
use crate::results::{FolderError, Row, Rows};
use crate::scenario::{short_key, short_value};
use crate::terminal;

/// A run with more rows than this is shown as means.
const MAX_ROWS: usize = 30;

/// For each kind of flow: the fields shown, their titles, scales and decimals.
const COLUMNS: [(&str, &[Column]); 3] = [
    (
        "video",
        &[
            ("qoe", "QoE", 1.0, 3),
            ("bitrate_kbps", "Mbit/s", 1e-3, 2),
            ("stall_s", "stall s", 1.0, 2),
            ("buffer_s", "buffer s", 1.0, 1),
            ("download_s", "fetch s", 1.0, 2),
            ("link_queue_p95_ms", "queue ms", 1.0, 0),
            ("link_drops", "drops", 1.0, 0),
        ],
    ),
    (
        "rtc",
        &[
            ("goodput_kbps", "Mbit/s", 1e-3, 2),
            ("link_use", "use %", 100.0, 0),
            ("rtt_p95_ms", "p95 RTT ms", 1.0, 0),
            ("loss", "loss %", 100.0, 2),
            ("freeze_s", "frozen s", 1.0, 1),
        ],
    ),
    (
        "bulk",
        &[
            ("goodput_kbps", "Mbit/s", 1e-3, 2),
            ("link_queue_p95_ms", "queue ms", 1.0, 0),
            ("link_drops", "drops", 1.0, 0),
        ],
    ),
];
const SHARING: &[Column] = &[("share", "share %", 100.0, 0), ("jain", "Jain", 1.0, 2)];

type Column = (&'static str, &'static str, f64, usize);

pub fn tables(study: &Study, rows: &Rows, several_flows: bool) -> Result<Vec<String>, FolderError> {
    if study.rows > MAX_ROWS {
        return Ok(KINDS
            .iter()
            .filter_map(|(kind, _, columns)| means(study, kind, columns))
            .collect());
    }
    let mut all = Vec::new();
    rows.for_each(|row| {
        all.push(row);
        Ok::<_, FolderError>(())
    })?;
    let tables = COLUMNS.iter().filter_map(|(kind, columns)| {
        let rows: Vec<&Row> = all.iter().filter(|row| row.text("kind") == Some(kind)).collect();
        let sharing = if several_flows { SHARING } else { &[] };
        each_row(&rows, &[columns, sharing].concat(), several_flows)
    });
    Ok(tables.collect())
}

fn each_row(rows: &[&Row], columns: &[Column], several_flows: bool) -> Option<String> {
    let keys: Vec<&str> = rows.first()?.cell().map(|(key, _)| short_key(key)).collect();
    let name_flow = several_flows || keys.is_empty();
    let columns: Vec<_> = columns
        .iter()
        .filter(|(field, ..)| rows.iter().any(|row| row.number(field).is_some()))
        .collect();
    let titles = columns.iter().map(|(_, title, ..)| *title);
    let header: Vec<&str> =
        name_flow.then_some("flow").into_iter().chain(keys).chain(titles).chain([""]).collect();
    let lines = rows.iter().map(|row| {
        let flow = row.text("flow").filter(|_| name_flow).map(str::to_owned);
        let settings = row.cell().map(|(key, value)| short_value(key, value));
        let figures = columns.iter().map(|(field, _, scale, decimals)| {
            row.number(field)
                .map_or("-".to_owned(), |value| format!("{:.*}", decimals, value * scale))
        });
        let remark = match row.text("error") {
            Some(_) => "FAILED",
            None if row.flag("interrupted") => "cut short",
            None if row.flag("flagged") => "FLAGGED",
            None => "",
        };
        flow.into_iter().chain(settings).chain(figures).chain([remark.to_owned()]).collect()
    });
    Some(terminal::table(&header, &lines.collect::<Vec<_>>()))
}

fn means(study: &Study, kind: &str, columns: &[Measure]) -> Option<String> {
    let groups = study.of_kind(kind);
    let unit = format!("{}s", study.unit);
    let mut header = vec![kind, &unit, columns[0].label, "95 % interval"];
    header.extend(columns[1..].iter().map(|measure| measure.label));
    let lines = groups.iter().take(2 * MAX_ROWS).map(|group| {
        let values = group.values(columns[0]);
        let mean = |measure: &Measure| {
            group.mean(*measure).map_or("-".to_owned(), |it| measure.number(it))
        };
        let interval = Estimate::of(&values).and_then(|estimate| columns[0].interval(estimate));
        let lead = [
            group.name.clone(),
            values.len().to_string(),
            mean(&columns[0]),
            interval.unwrap_or_default(),
        ];
        lead.into_iter().chain(columns[1..].iter().map(mean)).collect()
    });
    (!groups.is_empty()).then(|| terminal::table(&header, &lines.collect::<Vec<_>>()))
}
