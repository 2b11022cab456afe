//! How far each fast engine is from real packets on one scenario.
//!
//! The cells run on `kernel`, into the run folder. Each other engine is then judged twice: it
//! replays the kernel's requests, which shows its model of the network alone, and it runs the
//! cells itself, which shows what that does to the results and to the conclusions drawn from them.
//! Where a flow is in a browser, that is the truth, and the engines run its built-in twin.

mod comparison;
mod conclusions;
mod contender;
mod replay;
mod row;
mod statistics;
mod tables;
mod twin;
mod verdict;

use std::path::Path;

pub(crate) use conclusions::{LEGEND, table as comparisons_table};

use comparison::{Comparisons, Finding};
use contender::Contender;
use replay::ChunkLog;

use crate::results::{FolderError, Row, RunFolder, replace_file, shown_path};
use crate::run::{CellOptions, Completed, Options, Runner};
use crate::scenario::{Engine, Scenario};
use crate::{Event, Failure};

/// How often each cell runs unless the scenario says, which shows the kernel's own noise.
const USUAL_REPEATS: usize = 3;
const SHOWN_COMPARISONS: usize = 40;

/// How each engine did.
#[non_exhaustive]
pub struct Judgement {
    /// The kernel's run, which holds the others and the findings.
    pub folder: RunFolder,
    /// How many cells or flows failed on any engine.
    pub failed: usize,
    findings: Vec<Finding>,
}

/// Judges every engine that can run `scenario`, or `only` one. `scenario` is loaded for `kernel`.
pub fn judge(
    scenario: &Scenario,
    only: Option<Engine>,
    options: &Options,
    runner: &dyn Runner,
) -> Result<Judgement, Failure> {
    let repeats = scenario.repeat_of(0).is_none().then(|| format!("repeats={USUAL_REPEATS}"));
    let scenario = &scenario.varied(repeats.as_slice(), Engine::Kernel)?;
    let contenders = Contender::all(scenario, only, runner.sink())?;
    let truth = runner.execute(scenario, options)?;
    let folder = truth.folder.path();
    check_finished(&truth, folder)?;

    let (mut comparisons, mut chunks) = (Comparisons::default(), ChunkLog::default());
    let mut failed = truth.failed;
    for contender @ Contender { engine, .. } in &contenders {
        if *engine == Engine::Kernel {
            runner.sink().event(Event::Step("Replaying the requests on kernel"));
        }
        let (agents, stop, precise) = (runner.agents(), runner.stop()?, options.precise);
        let replaying = CellOptions { stop, precise, ..CellOptions::new(*engine, agents) };
        let replayed = replay::all(contender, &truth.rows, &replaying, options.jobs)?;
        let out = Some(folder.join("engines").join(engine.name()));
        let model = runner.execute(&contender.scenario, &Options { out, ..options.clone() })?;
        check_finished(&model, folder)?;
        for (cell, own_cell) in contender.cells.iter().copied() {
            let ignored = contender.ignored(scenario, (cell, own_cell))?;
            for rows in truth.rows.of_cell(cell)?.iter().zip(&model.rows.of_cell(own_cell)?) {
                let downloads = replayed.get(&cell).map_or(&[][..], Vec::as_slice);
                chunks.add(*engine, rows.0, downloads);
                comparisons.add(*engine, rows, downloads, &ignored);
                failed += usize::from(rows.1.text("error").is_some());
            }
        }
    }

    let judgement = Judgement {
        folder: truth.folder.clone(),
        failed,
        findings: comparisons.findings(scenario),
    };
    let lines: String = judgement.rows().iter().map(|row| row.json() + "\n").collect();
    save(&folder.join("fidelity.csv"), &chunks.csv())?;
    save(&folder.join("fidelity.jsonl"), lines.as_bytes())?;
    Ok(judgement)
}

impl Judgement {
    /// One for each engine and group of flows; none if no cell ran on both engines.
    pub fn rows(&self) -> Vec<Row> {
        self.findings.iter().map(|finding| row::of(finding, &self.findings)).collect()
    }

    /// Tables of text: the errors of each kind of flow, and the comparisons.
    pub fn tables(&self) -> Vec<String> {
        let comparisons = conclusions::table(&self.rows()).map(|(header, lines)| {
            let more = lines.len().saturating_sub(SHOWN_COMPARISONS);
            let rest =
                (more > 0).then(|| format!("\nand {more} more, in the report and fidelity.jsonl"));
            let table = crate::report::table(&header, &lines[..lines.len() - more]);
            format!("{}\n{table}{}", conclusions::LEGEND, rest.unwrap_or_default())
        });
        tables::of(&self.findings).into_iter().chain(comparisons).collect()
    }

    /// A sentence for each engine and kind of flow.
    pub fn verdicts(&self) -> Vec<String> {
        verdict::summary(&self.findings)
    }
}

fn check_finished(run: &Completed, folder: &Path) -> Result<(), Failure> {
    if !run.interrupted {
        return Ok(());
    }
    let out = shown_path(folder).display();
    Err(Failure::failed(format!(
        "stopped early; the same command with --out {out} goes on from here"
    )))
}

fn save(path: &Path, content: &[u8]) -> Result<(), FolderError> {
    replace_file(path, |file| std::io::Write::write_all(file, content))
}
