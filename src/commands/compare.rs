//! `lab compare`.

use std::path::PathBuf;
use std::process::ExitCode;

use study::compare::{Figure, Options, compare};
use study::results::RunFolder;

use crate::failure::{Failure, Outcome, UNMET};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// The run folder to measure against
    #[arg(value_name = "OLD")]
    old: PathBuf,
    /// The run folder to judge; the exit status is 3 if it is worse
    #[arg(value_name = "NEW")]
    new: PathBuf,
    /// The least change that counts, such as 2% [default: 5% for single runs on kernel, 1% where
    /// the noise is measured, 0 on the other engines]
    #[arg(long, value_name = "SHARE", value_parser = base::units::parse_fraction)]
    tolerance: Option<f64>,
    /// Compare only these fields; add the way that is better for any other than the usual ones, as
    /// in metrics.score:higher
    #[arg(long, value_name = "FIELD[:higher|lower]")]
    figure: Vec<Figure>,
    /// Print the comparison as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let (old, new) = (RunFolder::open(&args.old)?, RunFolder::open(&args.new)?);
    let mut options = Options::default();
    (options.tolerance, options.figures) = (args.tolerance, args.figure);
    let comparison = compare(&old, &new, &options)?;
    terminal::print(match args.json {
        true => serde_json::to_string(&comparison).map_err(Failure::failed)?,
        false => comparison.paragraphs().join("\n\n"),
    });
    Ok(if comparison.passed { ExitCode::SUCCESS } else { ExitCode::from(UNMET) })
}
