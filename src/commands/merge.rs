//! `lab merge`.

use std::path::PathBuf;

use base::file::Guard;
use study::results::RunFolder;

use super::gate::GateArgs;
use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Args {
    /// Run folders that hold shards of one study; they are left as they are
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// The folder to gather them in
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    gate: GateArgs,
}

pub fn run(args: Args) -> Outcome {
    let shards =
        args.folders.iter().map(|path| RunFolder::open(path)).collect::<Result<Vec<_>, _>>()?;
    let first = shards[0].manifest();
    for (shard, path) in shards.iter().map(RunFolder::manifest).zip(&args.folders) {
        let expects_otherwise = first.scenario["expect"] != shard.scenario["expect"];
        let difference = first.difference_in_results(shard).or_else(|| {
            expects_otherwise.then(|| "[expect] differs; resume each with the same one".to_owned())
        });
        if let Some(difference) = difference {
            return Err(Failure::bad_input(format!(
                "{} and {} are not shards of one study: {difference}",
                args.folders[0].display(),
                path.display()
            )));
        }
    }
    if let Some((option, file)) = args.gate.output()? {
        for folder in args.folders.iter().chain([&args.out]) {
            let mut files = Guard::default();
            let inputs = first.inputs.keys().chain(first.programs.keys());
            inputs.for_each(|input| files.reads("an input of the run", input));
            RunFolder::protect(folder, &[&file], &mut files)?;
            files.writes(option, &file)?;
        }
    }
    let merged = RunFolder::prepare_merge(&args.out, first)?;
    merged.merge(&shards)?;
    super::run::present(&merged, true)?;
    args.gate.judge(&merged, None, false)
}
