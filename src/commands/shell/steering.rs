//! What changes a shell's link while it runs: `lab ctl`, keys and `--changes`.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use base::Seed;
use emulator::kernel::Cell;
use emulator::link::PathConfig;
use emulator::network::Topology;
use study::control::{Changes, Endpoint, LiveLinks, Plan, Steered};
use study::results::shown_path;
use study::shell::{NEVER_STARTED, ShellRun};

use super::{command_line, failed};
use crate::failure::Failure;
use crate::terminal;

/// More changes than this are no option that one would copy.
const MOST_PRINTED: usize = 10;
const ABOUT_CHARS: usize = 60;

#[derive(Default)]
pub struct Steering {
    pub changes: Changes,
    pub hold: bool,
}

impl Steering {
    /// A shell works without a socket, unless it is to wait for `lab ctl start`.
    pub fn listen(&self, command: &Command) -> Result<Endpoint, Failure> {
        let about = format!("shell: {}", command_line(command)).chars().take(ABOUT_CHARS).collect();
        let endpoint = Endpoint::open(None, about);
        match endpoint.address() {
            Err(why) if self.hold => return Err(Failure::failed(format!("--hold: {why}"))),
            Err(why) => terminal::warn(format_args!("`lab ctl` cannot reach this shell: {why}")),
            Ok(_) => {}
        }
        Ok(endpoint)
    }

    pub fn begin(
        &self,
        cell: &Cell,
        path: &PathConfig,
        seed: Seed,
        out: Option<&ShellRun>,
    ) -> Result<Steered, Failure> {
        let topology = Topology::single(path, seed);
        let mut plan = Plan::new(&topology, seed);
        (plan.changes, plan.hold) = (std::slice::from_ref(&self.changes), self.hold);
        plan.files = vec![out.map(ShellRun::changes_file)];
        plan.on_start = out.map(ShellRun::on_start);
        let epoch = Instant::now() - cell.now().since_start();
        let links = plan.begin(cell.control(), cell.network_monitor(), Some(epoch));
        links.map_err(failed("prepare the link for changes"))
    }

    /// Ends all changes, and says how to replay those that were made by hand.
    pub fn end(steered: Steered) -> LiveLinks {
        let links = LiveLinks::clone(&steered);
        drop(steered);
        links.troubles().iter().for_each(terminal::warn);
        if links.began().is_none() {
            terminal::warn(NEVER_STARTED);
        }
        let (lines, spelt) =
            (links.unsaved(0), |file: &Path| base::folder::spelt(shown_path(file)));
        let file =
            links.saved(0).or_else(|| (lines.len() > MOST_PRINTED).then(|| keep(&lines).ok())?);
        let changes = file.as_deref().map_or(lines.join("  "), spelt);
        if let Some(changes) = shlex::try_quote(&changes).ok().filter(|_| !changes.is_empty()) {
            terminal::notify(format_args!(
                "lab: the link was changed; to replay that, add --changes {changes}"
            ));
        }
        links
    }
}

fn keep(lines: &[String]) -> io::Result<std::path::PathBuf> {
    let mut file = tempfile::Builder::new().prefix("lab-changes-").suffix(".txt").tempfile()?;
    writeln!(file, "{}", lines.join("\n"))?;
    Ok(file.keep()?.1)
}
