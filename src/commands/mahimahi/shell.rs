//! What all the commands share: their extra options, and the choice of a far end.

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use base::Seed;
use emulator::kernel;
use emulator::link::PathConfig;

use super::is_ours;
use super::nesting::{self, Shortfalls};
use crate::commands::shell::forward::Forward;
use crate::commands::shell::lifecycle::{self, Shell};
use crate::commands::shell::nesting::{MAHIMAHI_BASE, Outer};
use crate::commands::shell::{failed, gateway, outputs};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// Options that Mahimahi does not have.
#[derive(clap::Args)]
pub struct Extras {
    /// Reach only PORT of the host's loopback, at $MAHIMAHI_BASE, which needs no root; or PORT:HOST_PORT
    #[arg(long, value_name = "PORT")]
    forward: Vec<Forward>,
    /// Seed of the link's randomness [default: a new one each time]
    #[arg(long)]
    seed: Option<u64>,
    /// Write the packets that the command sends and receives
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

pub struct MmShell {
    pub shell: Shell,
    outer: Option<Outer>,
    is_interactive: bool,
}

/// The files of `mm-link`: its logs, each with its option, and its traces.
#[derive(Default)]
pub struct Files<'a> {
    pub logs: &'a [(&'a str, Option<&'a Path>)],
    pub traces: &'a [PathBuf],
}

impl MmShell {
    /// `label` is what the shell adds to the prompt.
    pub fn new(
        label: String,
        path: PathConfig,
        extras: Extras,
        words: &[OsString],
        files: Files,
    ) -> Result<MmShell, Failure> {
        let mut command = nesting::command(words, &label);
        let written = [files.logs, &[("--pcap", extras.pcap.as_deref())]].concat();
        outputs::check(&written, outputs::inputs(files.traces, &command))?;
        let outer = Outer::announced();
        let forward = (!extras.forward.is_empty()).then_some("--forward");
        outer.map_or(Ok(()), |outer| outer.admit(forward))?;
        let is_shell = words.first().is_some_and(|name| is_ours(name));
        let shortfalls = Shortfalls::new(label, &mut command, is_shell)
            .map_err(failed("prepare for a nested shell"))?;
        lifecycle::acquire_privilege(true)?;
        // Scripts repeat a run to get another sample.
        let seed = Seed(extras.seed.unwrap_or_else(|| RandomState::new().hash_one(())));
        let mut shell = Shell { seed, forwards: extras.forward, ..Shell::new(path, command) };
        shell.report_shortfall = Box::new(|own| shortfalls.report(own));
        if let Some(file) = &extras.pcap {
            shell.capture.pcap(file).map_err(Failure::bad_input)?;
        }
        let is_interactive = words.is_empty() && std::io::stdin().is_terminal();
        Ok(MmShell { shell, outer, is_interactive })
    }

    pub fn run(self) -> Outcome {
        let mut shell = self.shell;
        if shell.meter && self.is_interactive {
            terminal::warn("the meter would hide this shell; give it a command to see the meter");
            shell.meter = false;
        }
        if std::env::var_os("MAHIMAHI_PASSTHROUGH_UNTIL_SIGNAL").is_some() {
            terminal::warn(
                "MAHIMAHI_PASSTHROUGH_UNTIL_SIGNAL is ignored; the link acts from the start",
            );
        }
        if shell.forwards.is_empty() {
            if gateway::may_join_own_network() {
                return gateway::run(shell, self.outer);
            }
            terminal::warn(
                "joining the link to your own network needs root (CAP_NET_ADMIN), so nothing \
                 outside is reachable but a stand-in at $MAHIMAHI_BASE that answers pings. Add \
                 `--forward PORT` to the outermost shell to reach a service on this host",
            );
        }
        shell.command.env(MAHIMAHI_BASE, kernel::SERVER_IPV4.to_string());
        shell.run(gateway::forward_for_nested_shells)
    }
}
