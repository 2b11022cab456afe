//! `lab report`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::failure::{Failure, Outcome};
use crate::terminal;
use study::report::Report;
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
    let report = Report::with_timelines(&folder, &args.cell)?;
    report.cautions().iter().for_each(terminal::warn);
    terminal::print(shown_path(&report.write()?).display());
    Ok(ExitCode::SUCCESS)
}
