//! `lab fidelity`.

use std::process::ExitCode;

use study::scenario::Engine;

use super::run::{ScenarioArgs, present};
use crate::console::Console;
use crate::failure::{Failure, Outcome};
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
    if !scenario.keeps_series() {
        return Err(Failure::bad_input("lab fidelity replays the series; add --set series=true"));
    }
    let console = Console { json: false, ..args.console(agents) };
    let judgement = study::fidelity::judge(&scenario, args.engine, &args.options(), &console)?;
    present(&judgement.folder, false)?;
    let (rows, verdicts) = (judgement.rows(), judgement.verdicts().join("\n"));
    if rows.is_empty() {
        return Err(Failure::failed("no cell ran on both engines, so there is nothing to compare"));
    }
    if args.json {
        rows.iter().for_each(|row| terminal::print(row.json()));
        terminal::notify(verdicts);
    } else {
        terminal::print(format_args!("\n{}\n\n{verdicts}", judgement.tables().join("\n\n")));
    }
    Ok(if judgement.failed > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
