//! The tables that end a run.

use super::measures::{KINDS, Kind, Measure, SHARING};
use super::stats::Estimate;
use super::study::Study;
use super::table;
use crate::results::{FolderError, Row, Rows};
use crate::scenario::{short_key, short_value};

/// A run with more rows than this is shown as means.
const MAX_ROWS: usize = 30;
const MAX_GROUPS: usize = 60;

pub fn tables(study: &Study, rows: &Rows, several_flows: bool) -> Result<Vec<String>, FolderError> {
    if study.rows > MAX_ROWS {
        return Ok(KINDS.iter().filter_map(|kind| means(study, kind)).collect());
    }
    let all = rows.all()?;
    let tables = KINDS.iter().filter_map(|kind| {
        let rows: Vec<&Row> =
            all.iter().filter(|row| row.text("kind") == Some(kind.name)).collect();
        each_row(&rows, &[kind.brief, SHARING].concat(), several_flows)
    });
    Ok(tables.collect())
}

fn each_row(rows: &[&Row], columns: &[Measure], several_flows: bool) -> Option<String> {
    let keys: Vec<&str> = rows.first()?.cell().map(|(key, _)| short_key(key)).collect();
    let name_flow = several_flows || keys.is_empty();
    let columns: Vec<_> = columns
        .iter()
        .filter(|column| rows.iter().any(|row| row.number(column.field).is_some()))
        .collect();
    let titles = columns.iter().map(|column| column.label);
    let header: Vec<&str> =
        name_flow.then_some("flow").into_iter().chain(keys).chain(titles).chain([""]).collect();
    let lines = rows.iter().map(|row| {
        let flow = row.text("flow").filter(|_| name_flow).map(str::to_owned);
        let settings = row.cell().map(|(key, value)| short_value(key, value));
        let figures = columns.iter().map(|column| column.shown(row.number(column.field)));
        let remark = match row.text("error") {
            Some(_) => "FAILED",
            None if row.flag("interrupted") => "cut short",
            None if row.flag("flagged") => "FLAGGED",
            None => "",
        };
        flow.into_iter().chain(settings).chain(figures).chain([remark.to_owned()]).collect()
    });
    Some(table(&header, &lines.collect::<Vec<_>>()))
}

fn means(study: &Study, kind: &Kind) -> Option<String> {
    let (groups, columns) = (study.of_kind(kind.name), kind.summary);
    let unit = format!("{}s", study.unit);
    let mut header = vec![kind.name, &unit, columns[0].label, "95 % interval"];
    header.extend(columns[1..].iter().map(|measure| measure.label));
    let lines = groups.iter().take(MAX_GROUPS).map(|group| {
        let values = group.values(columns[0]);
        let mean = |measure: &Measure| measure.shown(group.mean(*measure));
        let interval = Estimate::of(&values).and_then(|estimate| columns[0].interval(estimate));
        let lead = [
            group.name.clone(),
            values.len().to_string(),
            mean(&columns[0]),
            interval.unwrap_or_default(),
        ];
        lead.into_iter().chain(columns[1..].iter().map(mean)).collect()
    });
    let mut table = table(&header, &lines.collect::<Vec<_>>());
    if groups.len() > MAX_GROUPS {
        table += &format!("\nThese are the best {MAX_GROUPS} of {}.", groups.len());
    }
    (!groups.is_empty()).then_some(table)
}
