//! The findings as tables of text.

use std::collections::BTreeSet;

use super::comparison::Finding;
use super::verdict::percent;
use crate::kinds::{self, Kind};
use crate::report;
use crate::tolerance::{DOWNLOAD, Scale, Tolerance};

/// A table for each kind of flow and each truth.
pub fn of(findings: &[Finding]) -> Vec<String> {
    let table = |(kind, browser): (&&Kind, Option<&str>)| {
        let legend = match browser {
            None => kind.tolerances.legend.to_owned(),
            Some(name) => format!(
                "{}: errors of the built-in flow on each engine against {name} on kernel.\n\
                 Percentages are medians, and the rest are means.",
                kind.presentation.heading
            ),
        };
        let is_ours =
            |it: &&Finding| it.group.kind == kind.name() && it.group.browser.as_deref() == browser;
        let rows: Vec<_> = findings.iter().filter(is_ours).map(cells).collect();
        let mut header: Vec<&String> = Vec::new();
        for (title, _) in rows.iter().flatten() {
            if !header.contains(&title) {
                header.push(title);
            }
        }
        let aligned = |row: &Vec<(String, String)>| {
            let cell =
                |title| row.iter().find(|(own, _)| own == title).map(|(_, text)| text.clone());
            header.iter().map(|title| cell(*title).unwrap_or("-".to_owned())).collect()
        };
        let body: Vec<Vec<String>> = rows.iter().map(aligned).collect();
        (!rows.is_empty()).then(|| format!("{legend}\n{}", report::table(&header, &body)))
    };
    let truths: BTreeSet<_> = findings.iter().map(|it| it.group.browser.as_deref()).collect();
    let pairs = kinds::ALL.iter().flat_map(|kind| truths.iter().map(move |it| (kind, *it)));
    pairs.filter_map(table).collect()
}

/// Each column's title and text.
fn cells(finding: &Finding) -> Vec<(String, String)> {
    let algorithm = if finding.group.transport.is_some() { "cca" } else { "controller" };
    let mut cells = vec![
        ("engine".to_owned(), finding.engine.to_string()),
        (algorithm.to_owned(), finding.group.to_string()),
    ];
    for &(measure @ Tolerance { name, scale, .. }, spread) in &finding.errors {
        match *scale {
            Scale::Relative { .. } if *measure == DOWNLOAD => cells.extend([
                ("download %".to_owned(), percent(spread.typical)),
                ("p90 %".to_owned(), percent(spread.p90)),
                ("bias %".to_owned(), percent(spread.bias)),
            ]),
            Scale::Relative { .. } => cells.push((format!("{name} %"), percent(spread.typical))),
            Scale::Absolute { unit, decimals, .. } => {
                let title = format!("{name} {unit}").trim_end().to_owned();
                cells.push((title, format!("{:.decimals$}", spread.typical)));
            }
        }
    }
    cells.extend(finding.tau.map(|tau| ("tau".to_owned(), format!("{tau:.2}"))));
    cells
}
