//! `lab shell`: any command behind the link.

mod drain;
pub(super) mod forward;
pub(super) mod gateway;
pub(super) mod lifecycle;
pub(super) mod link;
mod live_view;
mod nat;
pub(super) mod nesting;
pub(super) mod outputs;
mod processes;
mod server;
mod signals;
mod steering;

use std::ffi::OsString;
use std::io;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Duration;

use base::spec::choose;
use base::units::parse_duration;
use base::{Seed, Time};
use emulator::kernel::{self, Cell, DeviceKind};
use emulator::link::PathConfig;
use study::control::Changes;
use study::scenario::series_interval;
use study::shell::{Description, ShellRun};

use super::mahimahi;
use super::output::source_parser;
use super::pcap_args::PcapArgs;
use crate::failure::{Failure, Outcome};
use crate::terminal;
use forward::{Forward, Forwarder};
use lifecycle::Shell;
use link::{Link, LinkArgs};
use nesting::Outer;
pub(super) use nesting::warn_if_nested;
use server::Server;
use steering::Steering;

#[derive(clap::Args)]
#[command(after_help = "\
The far end is $LAB_HOST (10.0.0.1) and $LAB_HOST6 (fd00:1ab::1).

Examples:
  lab shell --delay 20ms -- ping -c 3 10.0.0.1
  lab shell --down 50Mbit --delay 20ms --server 'iperf3 -s' -- iperf3 -R -c 10.0.0.1
  lab shell --down builtin:4g --forward 8080 -- curl -O http://10.0.0.1:8080/clip.mp4")]
pub struct Args {
    #[command(flatten)]
    link: LinkArgs,
    /// Seed of the link's randomness
    #[arg(long, default_value_t = 1, help_heading = "Link")]
    seed: u64,
    /// Replay saved changes: a file, or text such as '5s down=1Mbit 10s outage=true'
    #[arg(long, value_name = "CHANGES", value_parser = source_parser(), help_heading = "Link")]
    changes: Option<String>,
    /// Keep traces, schedules and changes at their beginning until `lab ctl start`
    #[arg(long, help_heading = "Link")]
    hold: bool,

    /// Run CMD at the far end through `sh -c`, with its output on standard error
    #[arg(long, value_name = "CMD", help_heading = "Far end")]
    server: Option<OsString>,
    /// Start the command once the server listens on PORT, and not on just any port
    #[arg(long, value_name = "PORT", requires = "server", help_heading = "Far end")]
    server_port: Vec<u16>,
    /// The longest wait for the server to listen
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    #[arg(requires = "server", help_heading = "Far end")]
    server_wait: Duration,
    /// Join PORT at the far end to the host's loopback, for TCP and UDP; or PORT:HOST_PORT
    #[arg(long, value_name = "PORT", help_heading = "Far end")]
    forward: Vec<Forward>,

    /// TCP's congestion control at both ends: reno, cubic, bbr or any other that the kernel has
    #[arg(long, value_name = "NAME", help_heading = "Network stacks")]
    cca: Option<String>,
    /// Make TCP ask for ECN
    #[arg(long, help_heading = "Network stacks")]
    ecn: bool,
    /// A kernel setting for both ends, such as net.ipv4.tcp_slow_start_after_idle=0
    #[arg(long, value_name = "KEY=VALUE", value_parser = sysctl, help_heading = "Network stacks")]
    sysctl: Vec<(String, String)>,
    /// Use tun, veth or veth-ring, and not the best that works
    #[arg(long, value_name = "KIND", value_parser = device, help_heading = "Network stacks")]
    device: Option<DeviceKind>,
    /// Spin before each departure: better timing for more CPU
    #[arg(long, help_heading = "Network stacks")]
    precise: bool,
    /// Without root, let the command start shells of its own, whose links lead into this one
    #[arg(long, help_heading = "Network stacks")]
    nest: bool,

    /// Write a run folder, with a series for each connection and a report
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    out: Option<PathBuf>,
    /// The length of each row of the series, from 10ms [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = series_interval)]
    #[arg(requires = "out", help_heading = "Output")]
    series_interval: Option<Duration>,
    /// Leave this much of the trace out of the run folder's figures
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[arg(requires = "out", help_heading = "Output")]
    warmup: Option<Duration>,
    /// Show the link live; what the command and the server print is shown when they end
    #[arg(long, help_heading = "Output")]
    meter: bool,
    /// Write the packets that one end sends and receives
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pcap: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Output")]
    pcap_args: PcapArgs,
    /// Write every drop and its cause as CSV
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    drop_log: Option<PathBuf>,
    /// Write the link's counters and the emulator's lateness as JSON
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    stats: Option<PathBuf>,

    /// How a shell starts its own watchdog.
    #[arg(long, hide = true, exclusive = true, value_delimiter = ',')]
    watch_namespaces: Vec<RawFd>,

    /// The command and its arguments [default: $SHELL]
    #[arg(trailing_var_arg = true, help_heading = "Arguments", value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Outcome {
    if !args.watch_namespaces.is_empty() {
        processes::watch(&args.watch_namespaces).map_err(Failure::failed)?;
        return Ok(ExitCode::SUCCESS);
    }
    let seed = Seed(args.seed);
    let mut link = args.link.build(seed)?;
    let changes = link.changes(args.changes.as_deref().unwrap_or_default(), seed)?;
    let command = lifecycle::command(&args.command);
    let written = [
        ("--pcap", args.pcap.as_deref()),
        ("--drop-log", args.drop_log.as_deref()),
        ("--stats", args.stats.as_deref()),
    ];
    let mut files = outputs::inputs(&link.files, &command);
    let out = args.out.as_deref().map(|path| {
        let run = ShellRun::new(path, args.describe(&link, &changes, &command), &mut files)?;
        // Other outputs may be meant to go into it.
        std::fs::create_dir_all(path).map_err(|cause| {
            Failure::bad_input(format!("--out: cannot make {}: {cause}", path.display()))
        })?;
        Ok::<_, Failure>(run)
    });
    let out = out.transpose()?;
    outputs::check(&written, files)?;
    let outer = args.outer_shell()?;
    lifecycle::acquire_privilege(args.nest || starts_a_shell(&args.command))?;
    if args.pcap.is_some() || args.drop_log.is_some() {
        args.try_settings()?;
    }
    let mut shell = Shell {
        seed,
        options: args.options(),
        server: args.server.map(|script| Server {
            script,
            ports: args.server_port,
            timeout: args.server_wait,
        }),
        forwards: args.forward,
        steering: Steering { changes, hold: args.hold },
        out,
        meter: args.meter,
        stats: args.stats,
        ..Shell::new(link.path, command)
    };
    if let Some(file) = &args.pcap {
        let how = args.pcap_args.options();
        shell.capture.pcap_at(file, how.sends, how.snap_length).map_err(Failure::bad_input)?;
    }
    if let Some(file) = &args.drop_log {
        shell.capture.drop_log(file).map_err(Failure::bad_input)?;
    }
    nesting::announce_stack(&shell.options, &mut shell.command);
    match outer {
        Some(_) => gateway::run(shell, outer),
        None => shell.run(|_| ()),
    }
}

impl Args {
    fn options(&self) -> kernel::Options {
        kernel::Options {
            cca: self.cca.clone(),
            ecn: self.ecn,
            precise: self.precise,
            sysctls: self.sysctl.clone(),
            device: self.device,
            ..Default::default()
        }
    }

    fn describe(&self, link: &Link, changes: &Changes, command: &Command) -> Description {
        let mut about = Description::new(command_line(command), Seed(self.seed));
        (about.link, about.changes) = (self.link.pairs(), changes.clone());
        (about.files, about.warnings) = (link.files.clone(), link.warnings.clone());
        about.server = self.server.as_ref().map(|script| script.to_string_lossy().into_owned());
        about.cca = self.cca.clone();
        about.sampling.interval = self.series_interval.unwrap_or(about.sampling.interval);
        about.sampling.warmup = Time::ZERO + self.warmup.unwrap_or_default();
        about
    }

    /// The shell that this one is inside, if these options let the two be chained.
    fn outer_shell(&self) -> Result<Option<Outer>, Failure> {
        let Some(outer) = Outer::find() else {
            warn_if_nested("a shell at the far end");
            return Ok(None);
        };
        let forward = (!self.forward.is_empty()).then_some("--forward");
        outer.admit(self.server.as_ref().map(|_| "--server").or(forward))?;
        if self.cca.is_some() || self.ecn || !self.sysctl.is_empty() {
            terminal::warn(
                "inside another shell, --cca, --ecn and --sysctl set only the command's end; give \
                 them to the outermost shell to set the far end too",
            );
        }
        Ok(Some(outer))
    }

    /// Captures are opened before their cell starts, so what only a cell can refuse is tried first.
    fn try_settings(&self) -> Result<(), Failure> {
        let cell = Cell::start(&PathConfig::default(), Seed(self.seed), self.options());
        Forwarder::start(cell.map_err(refuse)?.server(), &self.forward).map(drop)
    }
}

/// Whether `words` are `lab shell` or one of Mahimahi's commands.
fn starts_a_shell(words: &[OsString]) -> bool {
    let program = words.first().and_then(|path| Path::new(path).file_name()).unwrap_or_default();
    let is_lab = program == "lab"
        || study::invocation::file().is_ok_and(|own| own.file_name() == Some(program));
    let is_shell = |name: &OsString| name == "shell" || mahimahi::is_ours(name);
    mahimahi::is_ours(program) || is_lab && words.get(1).is_some_and(is_shell)
}

/// `command` as `sh -c` would take it.
fn command_line(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
    shlex::try_join(words.iter().map(AsRef::as_ref)).unwrap_or_default()
}

/// How programs learn where the two ends are.
fn address_variables() -> [(&'static str, String); 4] {
    [
        ("LAB_HOST", kernel::SERVER_IPV4.to_string()),
        ("LAB_HOST6", kernel::SERVER_IPV6.to_string()),
        ("LAB_CLIENT", kernel::CLIENT_IPV4.to_string()),
        ("LAB_CLIENT6", kernel::CLIENT_IPV6.to_string()),
    ]
}

pub(super) fn failed(action: &'static str) -> impl Fn(io::Error) -> Failure {
    move |cause| Failure::failed(format!("cannot {action}: {cause}"))
}

fn refuse(error: kernel::Error) -> Failure {
    match error {
        kernel::Error::UnknownCca { .. } | kernel::Error::Sysctl { .. } => {
            Failure::bad_input(error)
        }
        _ => Failure::failed(error),
    }
}

fn sysctl(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in net.ipv4.tcp_sack=0")?;
    // Commas spare the quotes around a triple such as tcp_wmem's.
    let value =
        if key.trim().ends_with("mem") { value.replace(',', " ") } else { value.to_owned() };
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

fn device(name: &str) -> Result<DeviceKind, String> {
    let kinds =
        [("tun", DeviceKind::Tun), ("veth", DeviceKind::Veth), ("veth-ring", DeviceKind::VethRing)];
    choose("device", name, &kinds).copied().map_err(|unknown| unknown.to_string())
}
