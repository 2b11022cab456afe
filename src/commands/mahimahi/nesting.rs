//! What a shell hands to its command, so that another shell can run inside it.

use std::ffi::OsString;
use std::io;
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;

use crate::commands::shell::session;

/// The address of the far end of the outermost shell.
pub const BASE: &str = "MAHIMAHI_BASE";
/// The labels of all enclosing shells.
pub const PREFIX: &str = "MAHIMAHI_SHELL_PREFIX";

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

/// The command that `words` spell. Mahimahi's names mean this program, installed or not.
pub fn command(words: &[OsString], label: &str) -> Command {
    let mut command = match (words, std::env::current_exe()) {
        ([name, arguments @ ..], Ok(program)) if super::is_ours(name) => {
            let mut nested = Command::new(program);
            nested.arg0(name).args(arguments);
            nested
        }
        _ => session::command(words),
    };
    let mut prefix = std::env::var_os(PREFIX).unwrap_or_default();
    prefix.push(format!("[{label}] "));
    command.env(PREFIX, prefix);
    // Bash runs this before its first prompt, when its own files have set PS1.
    command.env("PROMPT_COMMAND", format!("PS1=${{{PREFIX}}}$PS1; unset PROMPT_COMMAND"));
    command
}

/// The base address, inside another shell.
pub fn base() -> Option<Ipv4Addr> {
    std::env::var(BASE).ok()?.parse().ok()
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
