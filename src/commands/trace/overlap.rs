//! `lab trace overlap`.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::process::ExitCode;

use rayon::prelude::*;
use serde::Serialize;
use serde_json::json;
use traces::overlap::{Index, Profile};
use traces::{Capacity, Opened};

use crate::commands::output;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// A trace, a folder of traces or a file of many, such as a training set
    #[arg(value_parser = output::source_parser())]
    a: String,
    /// Another, such as a test set; or the same, to find its repeats
    #[arg(value_parser = output::source_parser())]
    b: String,
    /// Print one JSON object for each pair of traces
    #[arg(long)]
    json: bool,
}

/// The longest stretch that two traces share.
#[derive(Serialize)]
struct Pair<'a> {
    a: &'a str,
    b: &'a str,
    a_start_s: f64,
    b_start_s: f64,
    length_s: f64,
    /// The part of `b` that this is.
    b_share: f64,
    /// The rates of `b` over those of `a`.
    scale: f64,
}

pub fn run(args: Args) -> Outcome {
    let (a, b) = (open(&args.a)?, open(&args.b)?);
    let index = Index::new(a.iter().map(|(_, capacity)| Profile::of(capacity)).collect());
    let mut pairs: Vec<_> = b.par_iter().flat_map_iter(|it| pairs_of(it, &a, &index)).collect();
    let count = |names: BTreeSet<&str>| names.len();
    let is_one_set = args.a == args.b && a.len() > 1;
    pairs.retain(|pair| !is_one_set || pair.a != pair.b);
    let (in_a, in_b) = (
        count(pairs.iter().map(|it| it.a).collect()),
        count(pairs.iter().map(|it| it.b).collect()),
    );
    let mut listed = HashSet::new();
    pairs.retain(|pair| listed.insert((pair.a.min(pair.b), pair.a.max(pair.b))));

    if args.json {
        pairs.iter().for_each(|pair| terminal::print(json!(pair)));
        return Ok(ExitCode::SUCCESS);
    }
    let short = |name: &str, source: &str| {
        let rest = name.strip_prefix(source).filter(|rest| !rest.is_empty());
        rest.map_or(name, |rest| rest.trim_start_matches(['/', ':', ','])).to_owned()
    };
    let row = |pair: &Pair| {
        vec![
            short(pair.b, &args.b),
            format!("{:.0}", pair.b_start_s),
            short(pair.a, &args.a),
            format!("{:.0}", pair.a_start_s),
            format!("{:.0}", pair.length_s),
            format!("{:.0}", pair.b_share * 100.0),
            format!("{:.3}", pair.scale),
        ]
    };
    if !pairs.is_empty() {
        let header =
            ["trace of B", "from s", "trace of A", "from s", "seconds", "% of B's", "B / A"];
        terminal::print(terminal::table(&header, &pairs.iter().map(row).collect::<Vec<_>>()));
    }
    terminal::print(format_args!(
        "{in_b} of {} traces in {} share a stretch with {in_a} of {} in {}",
        b.len(),
        args.b,
        a.len(),
        args.a
    ));
    Ok(ExitCode::SUCCESS)
}

fn open(source: &str) -> Result<Vec<(String, Capacity)>, Failure> {
    let opened = traces::open_all(source, Path::new("")).map_err(Failure::bad_input)?;
    Ok(opened.into_iter().map(|(name, Opened { trace, .. })| (name, trace.capacity)).collect())
}

fn pairs_of<'a>(
    (b, capacity): &'a (String, Capacity),
    others: &'a [(String, Capacity)],
    index: &Index,
) -> Vec<Pair<'a>> {
    let (found, period) = (index.find(capacity), capacity.period().as_secs_f64());
    let pair = |(place, (a, other)): (usize, &'a (String, Capacity))| {
        // Equal traces count however plain they are.
        let (a_start_s, b_start_s, length_s, scale) = if other == capacity {
            (0.0, 0.0, period, 1.0)
        } else {
            let it = found.iter().find(|it| it.indexed == place)?;
            (
                it.indexed_start.as_secs_f64(),
                it.start.as_secs_f64(),
                it.length.as_secs_f64(),
                it.scale,
            )
        };
        Some(Pair { a, b, a_start_s, b_start_s, length_s, b_share: length_s / period, scale })
    };
    others.iter().enumerate().filter_map(pair).collect()
}
