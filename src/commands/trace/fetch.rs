//! `lab trace fetch`.

use std::process::ExitCode;

use traces::datasets::{self, DATASETS, Dataset, Origin};

use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// The sets to download; with none, list them
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// A mirror or a local clone of the set's git repository
    #[arg(long, value_name = "REPOSITORY", requires = "names")]
    from: Option<String>,
    /// Take this commit in place of the pinned one; the data may then differ from the published set
    #[arg(long, requires = "names")]
    commit: Option<String>,
}

pub fn run(args: Args) -> Outcome {
    if args.names.is_empty() {
        list();
    }
    let find = |name: &String| {
        let name = name.strip_prefix("dataset:").unwrap_or(name);
        datasets::find(name.split('/').next().unwrap_or(name))
    };
    let sets: Result<Vec<_>, _> = args.names.iter().map(find).collect();
    for set in sets.map_err(Failure::bad_input)? {
        let pinned = set.origin();
        let repository = args.from.clone().unwrap_or(pinned.repository);
        fetch(set, &Origin { repository, commit: args.commit.clone().unwrap_or(pinned.commit) })?;
    }
    Ok(ExitCode::SUCCESS)
}

fn fetch(set: &Dataset, origin: &Origin) -> Result<(), Failure> {
    let (name, place) = (set.name, set.folder().map_err(Failure::failed)?);
    if origin.commit != set.commit {
        terminal::warn(format_args!("{name} is pinned to {}, not {}", set.commit, origin.commit));
    }
    terminal::notify(format_args!("Getting {name} from {}", origin.repository));
    let is_new = set.fetch(origin, &place).map_err(Failure::failed)?;
    let sources = set.folders.iter().map(|(_, inner)| format!("dataset:{name}/{inner}"));
    let sources: Vec<_> = sources.map(|source| source.trim_end_matches('/').to_owned()).collect();
    terminal::print(format_args!(
        "{name} is {} in {}\ncredit   {}\nlicence  {}\nuse as   {}",
        if is_new { "now" } else { "already" },
        place.display(),
        set.credit,
        set.licence,
        sources.join(", ")
    ));
    Ok(())
}

fn list() {
    let row = |set: &Dataset| {
        let fetched = if datasets::locate(set.name).is_ok() { "yes" } else { "no" };
        [set.name, fetched, set.summary].map(str::to_owned).to_vec()
    };
    let rows: Vec<_> = DATASETS.iter().map(row).collect();
    terminal::print(terminal::table(&["name", "fetched", "contents"], &rows));
}
