//! `lab cdn`.

mod scenario;

use std::path::PathBuf;
use std::process::ExitCode;

use cdn::{E2, Market, RoundRobin, Scheduler, Split, Totals, Workload};
use learn::cdn::Learner;
use serde_json::{Map, json};
use traces::spec::choose;
use traces::{Seed, Spec, SpecError};

use crate::failure::{Failure, Outcome};
use crate::terminal;
use scenario::CdnScenario;
use study::scenario::Source;

#[derive(clap::Args)]
pub struct Args {
    /// A CDN scenario file, or `cdn` for the built-in one
    scenario: PathBuf,
    /// In place of the scenario's seed
    #[arg(long)]
    seed: Option<u64>,
    /// Print a line of JSON for each scheduler, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

/// A scheduler whose settings have been checked, and which has yet to see the training days.
enum Candidate {
    RoundRobin,
    E2,
    Learner(Learner),
}

type Builder = fn(&mut Spec, &Market, Seed) -> learn::Result<Candidate>;

const SCHEDULERS: [(&str, Builder); 4] = [
    ("wrr", |_, _, _| Ok(Candidate::RoundRobin)),
    ("e2", |_, _, _| Ok(Candidate::E2)),
    ("lts", |spec, market, seed| Learner::lts(spec, market, seed).map(Candidate::Learner)),
    ("zwei", |spec, market, seed| Learner::zwei(spec, market, seed).map(Candidate::Learner)),
];

pub fn run(args: Args) -> Outcome {
    super::threads::training_pool(None)?.install(|| compare(&args))
}

fn compare(args: &Args) -> Outcome {
    let CdnScenario { market, seed, schedulers, warnings } =
        CdnScenario::read(Source::open(&args.scenario)?, args.seed)?;
    warnings.iter().for_each(terminal::warn);
    let candidates = schedulers
        .iter()
        .map(|(text, origin)| candidate(text, &market, seed).map_err(|error| origin.error(error)));
    let candidates = candidates.collect::<Result<Vec<_>, _>>()?;
    let days = market.steps(Split::Test).len() / Workload::STEPS_A_DAY;
    let mut table = Vec::new();
    for ((name, _), candidate) in schedulers.iter().zip(candidates) {
        terminal::notify(format_args!("Fitting {name} to the training days"));
        let mut scheduler: Box<dyn Scheduler> = match candidate {
            Candidate::RoundRobin => Box::new(RoundRobin::best(&market)),
            Candidate::E2 => Box::new(E2::best(&market)),
            Candidate::Learner(learner) => Box::new(learner.train().map_err(Failure::failed)?),
        };
        let by_provider = market.period(Split::Test).play_by_provider(&mut *scheduler);
        let total: Totals = by_provider.iter().copied().sum();
        let shares = by_provider.iter().map(|provider| provider.gigabytes / total.gigabytes);
        let (stall_ratio, cost) = (total.stall_ratio(), total.cost / days as f64);
        if args.json {
            let names = market.providers().iter().map(|provider| provider.name.clone());
            let shares: Map<_, _> = names.zip(shares.map(Into::into)).collect();
            terminal::print(
                json!({ "scheduler": name, "stall_ratio": stall_ratio, "cost": cost, "shares": shares }),
            );
        } else {
            let decimals = if cost < 1000.0 { 2 } else { 0 };
            let figures =
                [name.clone(), format!("{:.3}", 100.0 * stall_ratio), format!("{cost:.decimals$}")];
            table.push(
                figures
                    .into_iter()
                    .chain(shares.map(|share| format!("{:.0}", 100.0 * share)))
                    .collect(),
            );
        }
    }
    if !args.json {
        let providers = market.providers().iter().map(|provider| format!("{} %", provider.name));
        let header: Vec<_> = ["scheduler", "stall %", "cost a day"]
            .map(str::to_owned)
            .into_iter()
            .chain(providers)
            .collect();
        terminal::print(format_args!(
            "\nUnseen days: {days}\n{}",
            terminal::table(&header, &table)
        ));
    }
    Ok(ExitCode::SUCCESS)
}

fn candidate(text: &str, market: &Market, seed: Seed) -> learn::Result<Candidate> {
    let mut spec: Spec = text.parse()?;
    let build = choose("scheduler", spec.name(), &SCHEDULERS).map_err(SpecError::from)?;
    let candidate = build(&mut spec, market, seed)?;
    spec.finish()?;
    Ok(candidate)
}
