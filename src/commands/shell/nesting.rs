//! One shell inside another. Its link leads into the outer one, so that packets cross both.

use std::io;
use std::net::Ipv4Addr;
use std::process::Command;

use emulator::kernel::{self, CLIENT_IPV4, SERVER_IPV4};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;

use super::gateway;
use super::lifecycle::Shell;
use crate::failure::Failure;
use crate::terminal;

/// The address of the far end of the outermost shell.
pub const MAHIMAHI_BASE: &str = "MAHIMAHI_BASE";
const LAB_HOST: &str = "LAB_HOST";
/// The outer shells' `--cca`, `--ecn` and `--sysctl`, as JSON.
const STACK_SETTINGS: &str = "LAB_SHELL_STACK";
/// What the emulator calls the link's device at either end.
const DEVICE: &str = "lab0";

type StackSettings = (Option<String>, bool, Vec<(String, String)>);

/// CAP_NET_BIND_SERVICE (for DNS), CAP_NET_ADMIN, CAP_NET_RAW and CAP_SYS_ADMIN.
const CAPABILITIES: [u32; 4] = [10, 12, 13, 21];
const CAPABILITY_VERSION_3: u32 = 0x2008_0522;

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct CapabilitySets {
    effective: u32,
    permitted: u32,
    inheritable: u32,
}

/// The shell that this process is a command of.
#[derive(Clone, Copy)]
pub struct Outer {
    /// That of the outermost shell.
    pub far_end: Ipv4Addr,
}

impl Outer {
    /// Found by the link's device, which stays when `sudo` or `env -i` clears the environment.
    pub fn find() -> Option<Outer> {
        let far_end = match own_address()? {
            SERVER_IPV4 => return None,
            CLIENT_IPV4 => SERVER_IPV4,
            own => announced_far_end().or_else(|| gateway::peer_of(own))?,
        };
        Some(Outer { far_end })
    }

    /// For Mahimahi's commands, which start a new nest where `$MAHIMAHI_BASE` has been unset.
    pub fn announced() -> Option<Outer> {
        let is_set = |name| std::env::var_os(name).is_some();
        Outer::find().filter(|_| is_set(MAHIMAHI_BASE) || is_set(STACK_SETTINGS))
    }

    /// Refuses what would bypass the outer link. `far_end_option` is any given that needs a far end
    /// of the inner shell's own.
    pub fn admit(self, far_end_option: Option<&str>) -> Result<(), Failure> {
        if let Some(option) = far_end_option {
            return Err(Failure::bad_input(format!(
                "inside another shell, {option} would bypass that shell's link; give it to the \
                 outermost shell"
            )));
        }
        if !gateway::may_join_own_network() {
            return Err(Failure::bad_input(
                "this is inside another shell, whose link it has no right to join; start that one \
                 with `lab shell --nest`",
            ));
        }
        Ok(())
    }

    /// Gives a shell inside this one, whose command is at `client`, the addresses and TCP settings.
    pub fn hand_down(self, inner: &mut Shell, client: Ipv4Addr) {
        let Shell { command, options, .. } = inner;
        command.env(LAB_HOST, self.far_end.to_string()).env("LAB_CLIENT", client.to_string());
        command.env_remove("LAB_HOST6").env_remove("LAB_CLIENT6");
        let written = std::env::var(STACK_SETTINGS).unwrap_or_default();
        let (cca, ecn, sysctls): StackSettings = serde_json::from_str(&written).unwrap_or_default();
        options.cca = options.cca.take().or(cca);
        options.ecn |= ecn;
        options.sysctls.splice(..0, sysctls);
        announce_stack(options, command);
    }
}

/// Tells `command`, for any shell that it starts, how its network stack is set.
pub fn announce_stack(options: &kernel::Options, command: &mut Command) {
    let settings = (&options.cca, options.ecn, &options.sysctls);
    command.env(STACK_SETTINGS, serde_json::json!(settings).to_string());
}

/// For work in networks of its own, which `what` names.
pub fn warn_if_nested(what: &str) {
    if own_address() == Some(SERVER_IPV4) || Outer::find().is_some() {
        terminal::warn(format_args!(
            "{what} runs in a network of its own, so the link of the shell around it plays no part"
        ));
    }
}

fn own_address() -> Option<Ipv4Addr> {
    let mut entries = getifaddrs().ok()?.filter(|entry| entry.interface_name == DEVICE);
    entries.find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))
}

fn announced_far_end() -> Option<Ipv4Addr> {
    [MAHIMAHI_BASE, LAB_HOST].iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

/// Lets the programs that this thread starts keep its rights over network namespaces, which a
/// nested shell needs to join its link to this one. Call it only inside the shell's own user
/// namespace, beyond which those rights do not reach.
pub fn share_capabilities() -> io::Result<()> {
    let mut header = [CAPABILITY_VERSION_3, 0];
    let mut sets = [CapabilitySets::default(); 2];
    // SAFETY: under version 3 the kernel writes two sets, and at most the header's two words.
    Errno::result(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) })?;
    sets[0].inheritable |= CAPABILITIES.iter().map(|capability| 1 << capability).sum::<u32>();
    // SAFETY: as above, but it only reads the sets.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) })?;
    for capability in CAPABILITIES {
        let [raise, capability, zero] =
            [libc::PR_CAP_AMBIENT_RAISE as u32, capability, 0].map(libc::c_ulong::from);
        // SAFETY: this request takes only numbers.
        Errno::result(unsafe { libc::prctl(libc::PR_CAP_AMBIENT, raise, capability, zero, zero) })?;
    }
    Ok(())
}
