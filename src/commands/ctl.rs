//! `lab ctl`: changing a running shell or cell.

use std::ffi::{OsStr, OsString};
use std::panic::resume_unwind;
use std::process::ExitCode;
use std::thread::Builder;

use serde_json::json;
use study::control::{Action, Answer, NOWHERE, Target, VARIABLE};

use crate::failure::{Failure, Outcome};
use crate::terminal;

/// How many shells and cells an error lists.
const MOST_LISTED: usize = 20;
/// Each takes a thread and a descriptor at both ends.
const MOST_AT_ONCE: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "\
Inside a shell or a cell it acts on that one, and elsewhere on the only one that is running.

Examples:
  lab ctl set down=1Mbit delay=80ms
  lab ctl set --to 4242:3 --link radio outage=true")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// The shell, run or cell, as `lab ctl list` names it, or a value of $LAB_CONTROL
    #[arg(long, global = true, value_name = "ID")]
    to: Option<OsString>,
    /// Act on every shell and cell that is running, or with --to on every cell of that run
    #[arg(long, global = true)]
    all: bool,
    /// The link, in a network that has several
    #[arg(long, global = true, value_name = "NAME")]
    link: Option<String>,
    /// Print a line of JSON for each shell or cell
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Change the link: any link option of `lab shell`, scale=FACTOR, or outage=true or false
    Set {
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = pair)]
        pairs: Vec<(String, String)>,
    },
    /// Begin the trace of a `lab shell --hold`
    Start,
    /// Print the link's rate, delay and counters as JSON
    Stats,
    /// List your running shells and cells
    List,
}

pub fn run(args: Args) -> Outcome {
    let link = args.link.clone();
    let action = match &args.command {
        Command::List => return args.list(),
        Command::Start => Action::Start,
        Command::Stats => Action::Stats { link },
        Command::Set { pairs } => {
            // Where the caller's folder is gone, no relative path leads anywhere.
            let here = std::env::current_dir().unwrap_or_else(|_| "/nonexistent".into());
            Action::Set { link, pairs: pairs.clone(), folder: base::folder::spelt(here) }
        }
    };
    let mut status = ExitCode::SUCCESS;
    let targets = args.targets()?;
    let answers = targets.chunks(MOST_AT_ONCE).flat_map(|some| ask_together(some, &action));
    for (target, answer) in targets.iter().zip(answers) {
        match answer {
            Ok(answer) => {
                answer.warnings.iter().for_each(terminal::warn);
                let mut value = answer.value;
                value["id"] = target.id().into();
                if args.json || args.all && matches!(args.command, Command::Stats) {
                    terminal::print(value);
                } else if matches!(args.command, Command::Stats) {
                    terminal::print(format_args!("{value:#}"));
                }
            }
            Err(failure) if args.all => {
                let is_named = matches!(failure, Failure::Failed(_));
                let whose = if is_named { String::new() } else { target.id() + ": " };
                terminal::notify(format_args!("error: {whose}{failure}"));
                status = failure.exit_code();
            }
            Err(failure) => return Err(failure),
        }
    }
    Ok(status)
}

/// So that on a busy machine the last is not changed long after the first.
fn ask_together(targets: &[Target], action: &Action) -> Vec<Result<Answer, Failure>> {
    if let [only] = targets {
        return vec![only.ask(action.clone())];
    }
    std::thread::scope(|scope| {
        let ask = |target: &Target| target.ask(action.clone());
        let threads: Vec<_> =
            targets.iter().map(|it| Builder::new().spawn_scoped(scope, move || ask(it))).collect();
        let answers = threads.into_iter().map(|thread| {
            thread.map_err(Failure::failed)?.join().unwrap_or_else(|panic| resume_unwind(panic))
        });
        answers.collect()
    })
}

impl Args {
    fn list(&self) -> Outcome {
        let targets = self.running()?;
        if self.json {
            for it in &targets {
                let Target { about, links, held, .. } = it;
                terminal::print(
                    json!({ "id": it.id(), "about": about, "links": links, "held": held }),
                );
            }
        } else if targets.is_empty() {
            terminal::notify("No shell or kernel cell of yours is running.");
        } else {
            terminal::print(table(&targets));
        }
        Ok(ExitCode::SUCCESS)
    }

    fn targets(&self) -> Result<Vec<Target>, Failure> {
        let is_address = |to: &&OsStr| to.as_encoded_bytes().contains(&b'/');
        let given = self.to.as_deref().filter(is_address).map(Target::at);
        let means_own = self.to.is_none() && !self.all;
        if means_own && std::env::var_os(VARIABLE).is_some_and(|it| it == NOWHERE) {
            return Err(Failure::failed(
                "this shell or cell has no control socket; `lab ctl list` may say why",
            ));
        }
        if let Some(target) = given.or_else(|| own().filter(|_| means_own)) {
            return Ok(vec![target]);
        }
        match (self.running()?, &self.to) {
            (none, Some(to)) if none.is_empty() => Err(Failure::bad_input(format!(
                "--to {}: no such shell or cell of yours is running; `lab ctl list` shows which are",
                to.display()
            ))),
            (none, None) if none.is_empty() => Err(Failure::failed(
                "no shell or kernel cell of yours is running; start one, as with `lab shell`",
            )),
            (several, _) if several.len() > 1 && !self.all => Err(Failure::bad_input(format!(
                "{} shells and cells are running; pick one with --to ID, or give --all\n{}",
                several.len(),
                table(&several[..several.len().min(MOST_LISTED)])
            ))),
            (targets, _) => Ok(targets),
        }
    }

    /// Those that `--to` allows.
    fn running(&self) -> Result<Vec<Target>, Failure> {
        let to = self.to.as_deref().map(OsStr::to_string_lossy);
        let parts = to.as_deref().map(|to| to.split_once(':').unwrap_or((to, "")));
        let mut targets = Target::running(parts.map(|(process, _)| process))?;
        targets.retain(|it| parts.is_none_or(|(_, cell)| cell.is_empty() || cell == it.cell));
        Ok(targets)
    }
}

/// The shell or cell that this process is in.
fn own() -> Option<Target> {
    std::env::var_os(VARIABLE).filter(|it| !it.is_empty()).map(|address| Target::at(&address))
}

fn table(targets: &[Target]) -> String {
    let own = own().map(|it| it.id());
    let line = |it: &Target| {
        let notes = [(own == Some(it.id())).then_some("this one"), it.held.then_some("held")];
        let notes: Vec<_> = notes.into_iter().flatten().collect();
        vec![it.id(), it.links.join(", "), it.about.replace('\n', " "), notes.join(", ")]
    };
    let header = ["id", "links", "runs", ""].map(str::to_owned);
    terminal::table(&header, &targets.iter().map(line).collect::<Vec<_>>())
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in down=1Mbit")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}
