//! `lab report`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::failure::{Failure, Outcome};
use crate::terminal;
use study::report::{Options, Report};
use study::results::RunFolder;
use study::results::shown_path;

#[derive(clap::Args)]
pub struct Args {
    /// A run folder, finished or not
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Add the timeline of the cell with this cell_index
    #[arg(long, value_name = "N")]
    cell: Vec<usize>,
    /// Compare every group with this agent, setting or flow, and print the comparisons
    #[arg(long, value_name = "NAME")]
    baseline: Option<String>,
    /// Show an agent, a setting or a group under another name; the last = parts the two
    #[arg(long, value_name = "NAME=LABEL", value_parser = name_and_label)]
    label: Vec<(String, String)>,
}

fn name_and_label(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.rsplit_once('=').filter(|(name, label)| !name.is_empty() && !label.is_empty());
    let (name, label) = parts.ok_or("write NAME=LABEL, as in robust-mpc=RobustMPC")?;
    Ok((name.to_owned(), label.to_owned()))
}

pub fn run(args: Args) -> Outcome {
    let folder = RunFolder::open(&args.folder)?;
    let cells = folder.manifest().cells;
    if let Some(cell) = args.cell.iter().find(|cell| **cell >= cells) {
        return Err(Failure::bad_input(format!(
            "--cell {cell}: this run has cells 0 to {}",
            cells.saturating_sub(1)
        )));
    }
    let mut options = Options::default();
    (options.cells, options.baseline, options.labels) = (args.cell, args.baseline, args.label);
    let report = Report::with(&folder, &options)?;
    if options.baseline.is_some() {
        report
            .check_baseline()
            .map_err(|unknown| Failure::bad_input(format!("--baseline: {unknown}")))?;
        terminal::print(format_args!("{}\n", report.tables().join("\n\n")));
    }
    report.cautions().iter().for_each(terminal::warn);
    terminal::print(shown_path(&report.write()?).display());
    Ok(ExitCode::SUCCESS)
}
