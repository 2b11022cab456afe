//! A run's results for people: one self-contained HTML page, its plots as SVG files, and the
//! tables that a run prints.

mod comparisons;
mod console;
mod fidelity;
mod figure;
mod measures;
mod page;
mod stats;
mod study;
mod tables;
mod text_table;
mod timelines;

use std::io::Write;
use std::path::PathBuf;

use crate::results::{FolderError, Rows, RunFolder, replace_file, write_new};
use page::Page;
pub(crate) use stats::Estimate;
use study::Study;
pub use text_table::table;

/// How much of the scenario the page quotes; a matrix may list thousands of traces.
const SCENARIO_CHARS: usize = 20_000;

pub struct Report<'a> {
    folder: &'a RunFolder,
    rows: Rows,
    study: Study,
}

impl<'a> Report<'a> {
    /// Reads what the folder holds now.
    pub fn of(folder: &'a RunFolder) -> Result<Report<'a>, FolderError> {
        let rows = folder.rows()?;
        let study = Study::gather(&rows, folder.manifest())?;
        Ok(Report { folder, rows, study })
    }

    /// Tables for a terminal, one for each kind of flow.
    pub fn tables(&self) -> Result<Vec<String>, FolderError> {
        console::tables(&self.study, &self.rows, self.folder.manifest().flows.len() > 1)
    }

    /// What a reader should know before trusting the figures.
    pub fn cautions(&self) -> Vec<String> {
        let (study, manifest) = (&self.study, self.folder.manifest());
        let cells = |rows: usize| rows / manifest.flows.len().max(1);
        let counts = [
            (manifest.cells.saturating_sub(cells(study.rows)), "have not run"),
            (cells(study.failed), "failed, and are left out of the figures"),
            (cells(study.interrupted), "were cut short"),
            (
                cells(study.flagged),
                "are flagged: the machine did not keep up with the link, so their timing is less exact",
            ),
        ];
        let counted = counts.into_iter().filter(|(count, _)| *count > 0);
        let counted =
            counted.map(|(count, what)| format!("{count} of {} cells {what}", manifest.cells));
        let fallback =
            study.fallback.iter().map(|why| format!("not run on the kernel engine: {why}"));
        counted.chain(fallback).collect()
    }

    /// Writes `report.html` and `plots/`, with timelines of `cells` beside the usual ones.
    pub fn write(&self, cells: &[usize]) -> Result<PathBuf, FolderError> {
        let mut page = Page::default();
        self.introduce(&mut page);
        for kind in &measures::KINDS {
            self.compare(&mut page, kind);
        }
        fidelity::add(&mut page, self.folder.path());
        timelines::add(&mut page, &self.study, &self.rows, cells)?;
        self.conclude(&mut page);

        let path = self.folder.path().join("report.html");
        let html = page.html(&format!("LinkLab: {}", self.folder.manifest().name));
        self.folder.exclusively(|| {
            for (file, svg) in &page.plots {
                write_new(&self.folder.path().join("plots").join(file), svg.as_bytes())?;
            }
            replace_file(&path, |file| file.write_all(html.as_bytes()))
        })?;
        Ok(path)
    }

    fn introduce(&self, page: &mut Page) {
        let manifest = self.folder.manifest();
        let plural = if manifest.cells == 1 { "" } else { "s" };
        page.paragraph(&format!(
            "{} cell{plural}, begun {} with LinkLab {} on {}.",
            manifest.cells, manifest.created, manifest.version, manifest.kernel
        ));
        self.cautions().iter().for_each(|caution| page.warning(caution));
    }

    fn compare(&self, page: &mut Page, kind: &measures::Kind) {
        let (groups, unit, columns) =
            (self.study.of_kind(kind.name), self.study.unit, kind.summary);
        if groups.is_empty() {
            return;
        }
        page.section(kind.heading);
        tables::summary(page, &groups, columns, unit);
        page.figures(comparisons::figures(kind.name, &groups));
        if groups.len() > figure::MAX_SERIES {
            page.paragraph(&format!("The plots show the best {}.", figure::MAX_SERIES));
        }
        tables::differences(page, &groups, columns[0], unit);
        if kind.name == "video" {
            tables::elo_ranking(page, &groups, unit);
            tables::agents_by_cca(page, &groups, columns[0]);
        }
    }

    fn conclude(&self, page: &mut Page) {
        if !self.study.failures.is_empty() {
            page.section("Failures");
            for (cell, error) in &self.study.failures {
                page.warning(format!("{cell}\n{error}").trim());
            }
        }
        page.section("Scenario");
        let scenario = toml::to_string(&self.folder.manifest().scenario).unwrap_or_default();
        page.preformatted(&scenario[..scenario.floor_char_boundary(SCENARIO_CHARS)]);
        page.paragraph("resolved.toml has all of it, and run.json a hash of each input.");
    }
}
