//! `lab fidelity`: how far each fast engine is from real packets on one scenario.
//!
//! The cells run on `kernel`, into the run folder. Each other engine is then judged twice: it
//! [`replay`]s the kernel's requests, which shows its model of the network alone, and it runs the
//! cells itself, which shows what that does to the results.

mod comparison;
mod contender;
mod replay;
mod row;
mod statistics;
mod tables;
mod verdict;

use std::path::Path;
use std::process::ExitCode;

use comparison::Comparisons;
use contender::Contender;
use replay::ChunkLog;

use super::run::{ScenarioArgs, present};
use crate::failure::{Failure, Outcome};
use crate::results::{FolderError, replace_file};
use crate::run::{self, Completed, Options, shown_path};
use crate::scenario::Engine;
use crate::{Agents, terminal};

#[derive(clap::Args)]
#[command(mut_arg("engine", |engine| engine.help(
    "Judge only this engine; kernel shows how well two real runs agree [default: all that apply]"
)))]
pub struct Args {
    #[command(flatten)]
    common: ScenarioArgs,
}

pub fn run(Args { common: args }: Args, agents: &Agents) -> Outcome {
    let scenario = args.load(Some(Engine::Kernel))?;
    let contenders = Contender::all(&args, &scenario)?;
    let options = Options { json: false, ..args.options() };
    let truth = run::execute(&scenario, agents, &options)?;
    let folder = truth.folder.path();
    check_finished(&truth, folder)?;

    let (mut comparisons, mut chunks) = (Comparisons::default(), ChunkLog::default());
    let mut failed = truth.failed;
    for contender in &contenders {
        let replayed = replay::all(contender, &scenario, &truth.rows, &options)?;
        let out = Some(folder.join("engines").join(contender.engine.name()));
        let model = run::execute(&contender.scenario, agents, &Options { out, ..options.clone() })?;
        check_finished(&model, folder)?;
        for (cell, own_cell) in contender.cells.iter().copied() {
            for rows in truth.rows.of_cell(cell)?.iter().zip(&model.rows.of_cell(own_cell)?) {
                let downloads = replayed.get(&cell).map_or(&[][..], Vec::as_slice);
                chunks.add(contender.engine, rows.0, downloads);
                comparisons.add(contender.engine, rows, downloads);
                failed += usize::from(rows.1.text("error").is_some());
            }
        }
    }

    let findings = comparisons.findings();
    let rows: Vec<String> = findings.iter().map(|it| row::of(it, &findings).json()).collect();
    save(&folder.join("fidelity.csv"), &chunks.csv())?;
    save(
        &folder.join("fidelity.jsonl"),
        rows.iter().flat_map(|row| [row, "\n"]).collect::<String>().as_bytes(),
    )?;
    present(&truth.folder, false)?;
    if findings.is_empty() {
        return Err(Failure::failed("no cell ran on both engines, so there is nothing to compare"));
    }
    let verdicts = verdict::summary(&findings).join("\n");
    if args.json {
        rows.iter().for_each(terminal::print);
        terminal::notify(verdicts);
    } else {
        terminal::print(format_args!("\n{}\n\n{verdicts}", tables::of(&findings).join("\n\n")));
    }
    Ok(if failed > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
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
