//! Each engine's verdicts, conclusions and download times against the kernel's, where `lab fidelity` has left them.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;

use super::figure::{Figure, Layout, Point, Series};
use super::page::Page;
use crate::fidelity::{LEGEND, comparisons_table};
use crate::results::Row;

const MAX_DOTS: usize = 600;

#[derive(Deserialize)]
struct Chunk {
    engine: String,
    cca: String,
    transport: String,
    kernel_s: f64,
    model_s: f64,
}

pub fn add(page: &mut Page, folder: &Path) {
    let Ok(reader) = csv::Reader::from_path(folder.join("fidelity.csv")) else {
        return;
    };
    let mut engines: BTreeMap<String, BTreeMap<String, Vec<Point>>> = BTreeMap::new();
    for chunk in reader.into_deserialize::<Chunk>().map_while(Result::ok) {
        let series = engines.entry(chunk.engine).or_default();
        let dots = series.entry(format!("{} on {}", chunk.cca, chunk.transport)).or_default();
        dots.push((chunk.kernel_s, chunk.model_s));
    }
    let findings = std::fs::read_to_string(folder.join("fidelity.jsonl")).unwrap_or_default();
    let findings: Vec<Row> =
        findings.lines().filter_map(|it| serde_json::from_str(it).ok()).collect();
    if engines.is_empty() && findings.is_empty() {
        return;
    }
    page.section("Fidelity");
    let verdicts = findings.iter().map(|row| {
        let about =
            ["kind", "browser", "cca", "controller", "transport"].map(|field| row.text(field));
        let about = Vec::from_iter(about.into_iter().flatten()).join(", ");
        vec![about.into(), row.text("verdict").unwrap_or_default().into()]
    });
    page.table(&["Flows", "Verdict"], 2, verdicts);
    if let Some((header, lines)) = comparisons_table(&findings) {
        let header: Vec<&str> = header.iter().map(String::as_str).collect();
        page.paragraph(LEGEND);
        page.table(
            &header,
            3,
            lines.into_iter().map(|it| it.into_iter().map(Into::into).collect()),
        );
    }
    page.figures(engines.into_iter().map(|(engine, series)| {
        let series = series.into_iter().map(|(name, dots)| Series {
            dots: dots.iter().step_by(dots.len().div_ceil(MAX_DOTS)).copied().collect(),
            ..Series::named(&name)
        });
        Figure {
            name: format!("fidelity-{}", engine.replace(|c: char| !c.is_ascii_alphanumeric(), "_")),
            caption: format!(
                "Each dot is a chunk. Below the diagonal, {engine} is too optimistic."
            ),
            x_label: "Download time on kernel, s".to_owned(),
            y_label: format!("Download time on {engine}, s"),
            series: series.collect(),
            layout: Layout::Agreement,
        }
    }));
}
