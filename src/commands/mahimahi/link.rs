//! `mm-link`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args as _;
use emulator::capture::LogHeading;
use emulator::link::{Direction, LinkSettings, SettingError};
use traces::{Bitrate, Seed, Time};

use super::shell::{Extras, Files, MmShell};
use super::{nesting, queue_args};
use crate::commands::output::source_parser;
use crate::commands::shell::link::Link;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
#[command(infer_long_args = true, args_override_self = true)]
pub struct Args {
    /// Capacity away from the command: a trace file or pipe, or a rate such as 12Mbit
    #[arg(value_parser = source_parser())]
    uplink_trace: String,
    /// Capacity towards the command
    #[arg(value_parser = source_parser())]
    downlink_trace: String,
    /// The command and its arguments, best after `--` [default: $SHELL]
    command: Vec<OsString>,

    /// End the command when either trace ends, in place of repeating the trace
    #[arg(long)]
    once: bool,
    /// Log the uplink's arrivals, opportunities, departures and drops
    #[arg(long, short = 'u', value_name = "FILE")]
    uplink_log: Option<OsString>,
    /// Log the downlink
    #[arg(long, short = 'd', value_name = "FILE")]
    downlink_log: Option<OsString>,
    /// infinite, droptail, drophead, codel, pie or fq-codel
    #[arg(long, value_name = "TYPE", default_value = "infinite")]
    uplink_queue: String,
    /// As --uplink-queue
    #[arg(long, value_name = "TYPE", default_value = "infinite")]
    downlink_queue: String,
    /// NAME=NUMBER,... of packets, bytes, and in milliseconds target, interval, qdelay_ref, max_burst
    #[arg(long, value_name = "ARGS")]
    uplink_queue_args: Option<String>,
    /// As --uplink-queue-args
    #[arg(long, value_name = "ARGS")]
    downlink_queue_args: Option<String>,
    /// Show throughput and queueing delay of both directions live
    #[arg(long, visible_aliases = ["meter-uplink", "meter-downlink", "meter-uplink-delay", "meter-downlink-delay"])]
    meter_all: bool,
    #[command(flatten)]
    extras: Extras,
}

/// The options of one direction.
struct Side {
    direction: Direction,
    trace: String,
    queue: String,
    queue_args: String,
    log: Option<PathBuf>,
}

/// The length of the command that ends `words`, if it has options of its own and no `--` before it.
///
/// Mahimahi takes its options from anywhere before `--`, so that reading is tried first.
pub fn unmarked_command(words: &[OsString]) -> Option<usize> {
    let parser = Args::augment_args(clap::Command::new("mm-link"));
    parser.clone().try_get_matches_from(words).err()?;
    let lenient = parser.mut_arg("command", |command| command.trailing_var_arg(true));
    Some(lenient.try_get_matches_from(words).ok()?.get_raw("command")?.len())
}

impl Args {
    pub fn run(self) -> Outcome {
        let side = |direction, trace, queue, args: Option<String>, log: Option<OsString>| Side {
            direction,
            trace,
            queue,
            queue_args: args.unwrap_or_default(),
            log: log.filter(|name| !name.is_empty()).map(PathBuf::from),
        };
        let sides = [
            side(
                Direction::Up,
                self.uplink_trace,
                self.uplink_queue,
                self.uplink_queue_args,
                self.uplink_log,
            ),
            side(
                Direction::Down,
                self.downlink_trace,
                self.downlink_queue,
                self.downlink_queue_args,
                self.downlink_log,
            ),
        ];
        let Link { path, files, shortest_trace, .. } = build(&sides)?;
        let logs = [
            ("--uplink-log", sides[0].log.as_deref()),
            ("--downlink-log", sides[1].log.as_deref()),
        ];
        let endless = || Failure::bad_input("--once needs a trace that ends, and a rate does not");
        let end = self.once.then(|| shortest_trace.ok_or_else(endless)).transpose()?;

        let files = Files { logs: &logs, traces: &files };
        let mut mm_link = MmShell::new("link".into(), path, self.extras, &self.command, files)?;
        let shell = &mut mm_link.shell;
        (shell.end, shell.meter) = (end.map(|end| Time::ZERO + end), self.meter_all);
        for (side, link) in sides.iter().zip([&shell.path.up, &shell.path.down]) {
            let Some(file) = &side.log else { continue };
            let heading = LogHeading {
                trace: side.trace.clone(),
                command_line: command_line(),
                queue: queue_args::describe(&link.queue),
                outer_shells: std::env::var(nesting::PREFIX).ok(),
            };
            let capacity = link.capacity.as_ref();
            let opened = shell.capture.mahimahi_log(file, side.direction, capacity, &heading);
            opened.map_err(Failure::bad_input)?;
        }
        mm_link.run()
    }
}

fn build(sides: &[Side]) -> Result<Link, Failure> {
    let mut settings = LinkSettings::default();
    for Side { direction, trace, queue, queue_args, .. } in sides {
        // Trace files are often named for their rate.
        let is_shadowed = trace.parse::<Bitrate>().is_ok() && Path::new(trace).exists();
        let source = if is_shadowed { format!("./{trace}") } else { trace.clone() };
        settings.set(direction.name(), &source).map_err(refuse)?;
        let key = format!("{}_queue", direction.name());
        let (queue, warnings) = queue_args::translate(queue, queue_args);
        for warning in warnings {
            terminal::warn(format_args!("--{}link-queue-args: {warning}", direction.name()));
        }
        settings.set(&key, &queue).map_err(refuse)?;
    }
    Link::build(&settings, Seed::default()).map_err(refuse)
}

fn refuse(SettingError { key, reason }: SettingError) -> Failure {
    Failure::bad_input(match key.strip_suffix("_queue") {
        Some(direction) => format!("--{direction}link-queue: {reason}"),
        None => format!("the {key}link's trace: {reason}"),
    })
}

/// How `mm-link` was called, with each word in single quotes.
fn command_line() -> String {
    let quoted = |word: OsString| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"));
    study::invocation::arguments().into_iter().map(quoted).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_command_with_options_that_are_not_ours_needs_marking() {
        let length =
            |line: &str| unmarked_command(&line.split(' ').map(OsString::from).collect::<Vec<_>>());
        assert_eq!(length("mm-link u d --once ping -c 1 host"), Some(4));
        assert_eq!(length("mm-link u d client --once"), None);
        assert_eq!(length("mm-link u d -- ping -c 1"), None);
        assert_eq!(length("mm-link u d --onse -- ping -c 1"), None);
    }
}
