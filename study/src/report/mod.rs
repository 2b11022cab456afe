//! A run's results for people: one self-contained HTML page, its plots and tables as files for a
//! paper, and the tables that a run prints. What is shown of each kind of flow is up to its [`Presentation`].

mod cautions;
mod console;
mod differences;
mod expectations;
mod export;
mod fidelity;
mod figure;
mod findings;
mod metrics;
mod naming;
mod page;
mod plots;
pub(crate) mod stats;
mod study;
mod tables;
mod text_table;
mod timelines;

use std::io::Write;
use std::path::PathBuf;

use base::spec::UnknownName;

use crate::gate::{Gate, Verdicts};
use crate::presentation::Presentation;
use crate::results::{FolderError, RunFolder, replace_file, value_text, write_new};
use cautions::Cautions;
use naming::Naming;
use page::Page;
pub(crate) use stats::Estimate;
use study::{Gathering, Study, Subject, Unit};
pub use text_table::table;
use timelines::Timeline;

/// How much of the scenario the page quotes; a matrix may list thousands of traces.
const SCENARIO_CHARS: usize = 20_000;

/// Start from the default and set what you need.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Cells whose timelines are wanted beside the usual ones.
    pub cells: Vec<usize>,
    /// The group that every other is compared with, in place of the scenario's.
    pub baseline: Option<String>,
    /// Names and their labels, beside the scenario's.
    pub labels: Vec<(String, String)>,
}

pub struct Report<'a> {
    folder: &'a RunFolder,
    study: Study,
    cautions: Cautions,
    timelines: Vec<Timeline>,
    verdicts: Verdicts,
}

impl<'a> Report<'a> {
    /// Reads what the folder holds now.
    pub fn of(folder: &'a RunFolder) -> Result<Report<'a>, FolderError> {
        Report::with(folder, &Options::default())
    }

    pub fn with(folder: &'a RunFolder, options: &Options) -> Result<Report<'a>, FolderError> {
        let (rows, manifest) = (folder.rows()?, folder.manifest());
        let (mut gathering, mut cautions) = (
            Gathering::new(manifest, Naming::new(&manifest.scenario, options)),
            Cautions::new(manifest),
        );
        rows.for_each(|row| {
            gathering.add(&row);
            cautions.add(&row);
            Ok::<_, FolderError>(())
        })?;
        let study = gathering.finish();
        let timelines = match value_text(&manifest.scenario["series"]).as_str() {
            "false" => Vec::new(),
            _ => timelines::read(&study, &rows, &options.cells)?,
        };
        Ok(Report {
            folder,
            study,
            cautions,
            timelines,
            verdicts: Gate::on(folder, rows)?.judge()?,
        })
    }

    /// Paragraphs for a terminal: a table for each kind of flow, what it shows, and the links.
    pub fn tables(&self) -> Vec<String> {
        console::tables(&self.study)
    }

    /// Fails if a baseline was named that is none of the groups.
    pub fn check_baseline(&self) -> Result<(), UnknownName> {
        self.study.check_baseline()
    }

    /// What a reader should know before trusting the figures.
    pub fn cautions(&self) -> Vec<String> {
        let mut cautions = self.cautions.lines();
        cautions.extend(self.check_baseline().err().map(|unknown| unknown.to_string()));
        cautions.extend(self.study.unused_labels().map(|name| {
            format!("nothing here is called {name:?}, so its label is not used; write the name as the tables show it")
        }));
        let unreadable: Vec<_> = self.timelines.iter().flat_map(|it| &it.unreadable).collect();
        cautions.extend(unreadable.first().map(|first| {
            format!(
                "{} of the timelines' series cannot be read; the first is {first}",
                unreadable.len()
            )
        }));
        cautions
    }

    /// Writes `report.html` and `plots/`.
    pub fn write(&self) -> Result<PathBuf, FolderError> {
        let mut page = Page::default();
        self.introduce(&mut page);
        expectations::add(&mut page, &self.verdicts);
        let mut all = Vec::new();
        for kind in Presentation::all() {
            let subjects = self.study.ranked(kind);
            self.compare(&mut page, kind, &subjects);
            all.extend(subjects);
        }
        tables::links(&mut page, &all);
        fidelity::add(&mut page, self.folder.path());
        timelines::add(&mut page, &self.timelines);
        self.conclude(&mut page);

        let path = self.folder.path().join("report.html");
        let html = page.html(&format!("LinkLab: {}", self.folder.manifest().name));
        self.folder.exclusively(|| {
            for (file, content) in &page.files {
                write_new(&self.folder.path().join("plots").join(file), content)?;
            }
            replace_file(&path, |file| file.write_all(html.as_bytes()))
        })?;
        Ok(path)
    }

    fn introduce(&self, page: &mut Page) {
        let manifest = self.folder.manifest();
        let (cautions, mut all) = (self.cautions(), Vec::new());
        for subjects in Presentation::all().map(|kind| self.study.ranked(kind)) {
            findings::found(&self.study, &subjects).inspect(|found| page.finding(found));
            all.extend(subjects);
        }
        findings::limits(&all, &manifest.scenario, cautions.len()).inspect(|it| page.paragraph(it));
        let plural = if manifest.cells == 1 { "" } else { "s" };
        page.paragraph(&format!(
            "{} cell{plural}, begun {} with LinkLab {} on {}.",
            manifest.cells, manifest.created, manifest.version, manifest.kernel
        ));
        cautions.iter().for_each(|caution| page.warning(caution));
    }

    fn compare(&self, page: &mut Page, kind: &Presentation, subjects: &[Subject]) {
        let (study, Some(best)) = (&self.study, subjects.first()) else { return };
        page.section(kind.heading);
        tables::summary(page, study, kind, subjects);
        differences::caveats(study, subjects).iter().for_each(|caveat| page.warning(caveat));
        tables::differences(page, study, subjects);
        page.figures(kind.plots.iter().map(|plot| plots::figure(plot, subjects)));
        if subjects.len() > figure::MAX_SERIES {
            page.paragraph(&format!("The plots show the best {}.", figure::MAX_SERIES));
        }
        metrics::add(page, study, subjects);
        tables::elo_ranking(page, kind.ranking, subjects);
        tables::agents_by_cca(page, study, kind.headline(), subjects);

        let repeated = subjects.iter().any(|it| it.run_to_run(kind.headline()).is_some());
        if best.unit == Unit::Trace
            && repeated
            && let Some(subjects) = study.trace_by_trace(kind, tables::MAX_ROWS)
        {
            page.heading("Trace by trace");
            tables::summary(page, study, kind, &subjects);
            tables::differences(page, study, &subjects);
        }
    }

    fn conclude(&self, page: &mut Page) {
        if !self.cautions.failures.is_empty() {
            page.section("Failures");
            for (cell, error) in &self.cautions.failures {
                page.warning(format!("{cell}\n{error}").trim());
            }
        }
        page.section("Scenario");
        let scenario = toml::to_string(&self.folder.manifest().scenario).unwrap_or_default();
        page.preformatted(&scenario[..scenario.floor_char_boundary(SCENARIO_CHARS)]);
        page.paragraph("resolved.toml has all of it, and run.json a hash of each input.");
    }
}
