//! What all the commands share: the far end, and the way out to the caller's network.

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::IsTerminal;
use std::path::PathBuf;

use emulator::kernel::{self, Cell, FarEnd, Privilege};
use emulator::link::PathConfig;
use socket2::{Domain, Socket, Type};
use traces::Seed;

use super::addresses::{self, Lease};
use super::nat::Masquerade;
use super::shortfalls::Shortfalls;
use super::{dns, is_ours, nesting};
use crate::commands::shell::error::failed;
use crate::commands::shell::forward::Forward;
use crate::commands::shell::session::{self, Session};
use crate::failure::{Failure, Outcome};
use crate::terminal;

const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";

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
    pub pcap: Option<PathBuf>,
}

pub struct Shell {
    pub session: Session,
    is_interactive: bool,
}

impl Shell {
    /// `label` is what the shell adds to the prompt.
    pub fn new(
        label: String,
        path: PathConfig,
        extras: Extras,
        words: &[OsString],
    ) -> Result<Shell, Failure> {
        let mut command = nesting::command(words, &label);
        let is_shell = words.first().is_some_and(|name| is_ours(name));
        let shortfalls = Shortfalls::new(label, &mut command, is_shell)
            .map_err(failed("prepare for a nested shell"))?;
        if session::enter()? == Privilege::UserNamespace {
            nesting::share_capabilities().map_err(failed("prepare for nested shells"))?;
        }
        // Scripts repeat a run to get another sample.
        let seed = Seed(extras.seed.unwrap_or_else(|| RandomState::new().hash_one(())));
        let mut session = Session { seed, forwards: extras.forward, ..Session::new(path, command) };
        session.report_shortfall = Box::new(|own| shortfalls.report(own));
        if let Some(file) = &extras.pcap {
            session.capture.pcap(file).map_err(Failure::bad_input)?;
        }
        Ok(Shell { session, is_interactive: words.is_empty() && std::io::stdin().is_terminal() })
    }

    pub fn run(self) -> Outcome {
        let mut session = self.session;
        if session.meter && self.is_interactive {
            terminal::warn("the meter would hide this shell; give it a command to see the meter");
            session.meter = false;
        }
        if std::env::var_os("MAHIMAHI_PASSTHROUGH_UNTIL_SIGNAL").is_some() {
            terminal::warn(
                "MAHIMAHI_PASSTHROUGH_UNTIL_SIGNAL is ignored; the link acts from the start",
            );
        }
        if !session.forwards.is_empty() {
            return run_apart(session);
        }
        if !may_change_own_network() {
            terminal::warn(
                "joining the link to your own network needs root (CAP_NET_ADMIN), so nothing \
                 outside is reachable but a stand-in at $MAHIMAHI_BASE that answers pings. Add \
                 `--forward PORT` to the outermost shell to reach a service on this host",
            );
            return run_apart(session);
        }
        run_joined(session)
    }
}

/// With a far end of its own.
fn run_apart(mut session: Session) -> Outcome {
    session.command.env(nesting::BASE, kernel::SERVER_IPV4.to_string());
    session::run(session, |cell, _| {
        route_for_nested_shells(cell);
        Ok(())
    })
}

/// With the caller's network as the far end.
fn run_joined(mut session: Session) -> Outcome {
    let failed = failed("choose the link's addresses");
    let mut taken = addresses::in_use().map_err(&failed)?;
    let has_outside = !taken.is_empty();
    let base = nesting::base();
    taken.extend(base);
    let lease = Lease::take(&taken).map_err(failed)?;
    let Lease { server, client, .. } = lease;
    session.options.far_end = FarEnd::Caller { device: lease.name.clone(), server, client };
    session.command.env(nesting::BASE, base.unwrap_or(server).to_string());
    let _masquerade = has_outside.then(|| masquerade(&lease)).flatten();
    session::run(session, |cell, _| {
        route_for_nested_shells(cell);
        let unreachable = |cause| terminal::warn(format_args!("names will not resolve: {cause}"));
        Ok(dns::relay_local_servers(cell, server).map_err(unreachable).ok())
    })
}

/// Opens the way beyond the caller's own addresses, or says why it is shut.
fn masquerade(lease: &Lease) -> Option<Masquerade> {
    if std::fs::read_to_string(FORWARDING).is_ok_and(|setting| setting.trim() == "0") {
        terminal::warn(
            "IP forwarding is off, so only this host's own addresses are reachable; to go \
             further, run `sudo sysctl net.ipv4.ip_forward=1`",
        );
        return None;
    }
    let shut = |cause| {
        terminal::warn(format_args!(
            "cannot set up NAT ({cause}), so only this host's own addresses are reachable; it \
             needs nf_tables and Linux 5.12 or later"
        ));
    };
    Masquerade::add(&lease.name, lease.client).map_err(shut).ok()
}

fn route_for_nested_shells(cell: &Cell) {
    // Where /proc/sys is read-only, a shell that is nested in this one says what is missing.
    let _ = cell.client().enter(|| std::fs::write(FORWARDING, "1"));
}

/// Capabilities held in a user namespace do not count outside it, so this tries a harmless use.
fn may_change_own_network() -> bool {
    Socket::new(Domain::IPV4, Type::DGRAM, None).and_then(|socket| socket.set_mark(1)).is_ok()
}
