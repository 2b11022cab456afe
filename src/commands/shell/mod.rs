//! `lab shell`: any command behind the link.

mod addresses;
mod drain;
pub(super) mod error;
pub(super) mod forward;
pub(super) mod link;
mod link_args;
mod meter;
pub(super) mod outputs;
mod residents;
mod server;
pub(super) mod session;
mod signals;
mod sockets;
mod stats;

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use emulator::kernel::{self, DeviceKind};
use traces::Seed;
use traces::spec::choose;
use traces::units::parse_duration;

use crate::failure::{Failure, Outcome};
use forward::Forward;
use link_args::LinkArgs;
use server::Server;
use session::Session;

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

    /// Run CMD at the far end through `sh -c`, with its output on standard error
    #[arg(long, value_name = "CMD", help_heading = "Far end")]
    server: Option<String>,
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

    /// Show the link live; what the command prints is shown when it ends
    #[arg(long, help_heading = "Output")]
    meter: bool,
    /// Write the packets that the command's end sends and receives
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pcap: Option<PathBuf>,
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
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Outcome {
    if !args.watch_namespaces.is_empty() {
        residents::watch(&args.watch_namespaces).map_err(Failure::failed)?;
        return Ok(ExitCode::SUCCESS);
    }
    let seed = Seed(args.seed);
    let link = args.link.build(seed)?;
    let written = [
        ("--pcap", args.pcap.as_deref()),
        ("--drop-log", args.drop_log.as_deref()),
        ("--stats", args.stats.as_deref()),
    ];
    outputs::check(&written, &link.files)?;
    session::enter()?;
    let mut session = Session {
        seed,
        options: kernel::Options {
            cca: args.cca,
            ecn: args.ecn,
            precise: args.precise,
            sysctls: args.sysctl,
            device: args.device,
            ..Default::default()
        },
        server: args.server.map(|script| Server {
            script,
            ports: args.server_port,
            patience: args.server_wait,
        }),
        forwards: args.forward,
        meter: args.meter,
        stats: args.stats,
        ..Session::new(link.path, session::command(&args.command))
    };
    if let Some(file) = &args.pcap {
        session.capture.pcap(file).map_err(Failure::bad_input)?;
    }
    if let Some(file) = &args.drop_log {
        session.capture.drop_log(file).map_err(Failure::bad_input)?;
    }
    session::run(session, |_, _| Ok(()))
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
