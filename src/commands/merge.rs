//! `lab merge`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::failure::{Failure, Outcome};
use study::results::RunFolder;

#[derive(clap::Args)]
pub struct Args {
    /// Run folders that hold shards of one study; they are left as they are
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// The folder to gather them in
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let shards =
        args.folders.iter().map(|path| RunFolder::open(path)).collect::<Result<Vec<_>, _>>()?;
    for (shard, path) in shards.iter().zip(&args.folders) {
        if let Some(difference) = shards[0].manifest().difference(shard.manifest()) {
            return Err(Failure::bad_input(format!(
                "{} and {} are not shards of one study: {difference}",
                args.folders[0].display(),
                path.display()
            )));
        }
    }
    let merged = RunFolder::prepare(&args.out, shards[0].manifest())?;
    merged.merge(&shards)?;
    super::run::present(&merged, true)?;
    Ok(ExitCode::SUCCESS)
}
