//! Each engine's download times against the kernel's, where `lab fidelity` has left them.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;

use super::figure::{Figure, Layout, Point, Series};
use super::page::Page;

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
    if engines.is_empty() {
        return;
    }
    page.section("Fidelity");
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
