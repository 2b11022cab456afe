//! What the shells of one nest pass on: their labels inwards, and their shortfalls outwards.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::commands::shell::lifecycle::{self, warn_of_shortfall};

/// The labels of all enclosing shells.
pub const PREFIX: &str = "MAHIMAHI_SHELL_PREFIX";
/// The descriptor of the socket that leads to the enclosing shell.
const OUTER: &str = "LAB_OUTER_SHELL_FD";
const LONGEST_MESSAGE: usize = 1 << 16;

/// The command that `words` spell. Mahimahi's names mean this program, installed or not.
pub fn command(words: &[OsString], label: &str) -> Command {
    let mut command = match words {
        [name, arguments @ ..] if super::is_ours(name) => {
            let mut nested = study::invocation::command(name);
            nested.args(arguments);
            nested
        }
        _ => lifecycle::command(words),
    };
    let mut prefix = std::env::var_os(PREFIX).unwrap_or_default();
    prefix.push(format!("[{label}] "));
    command.env(PREFIX, prefix);
    // Bash runs this before its first prompt, when its own files have set PS1.
    command.env("PROMPT_COMMAND", format!("PS1=${{{PREFIX}}}$PS1; unset PROMPT_COMMAND"));
    command
}

/// One warning for a nest of shells, since a machine that stalls makes all their links late. A shell
/// whose command is another shell lends it a socket, and speaks for both.
pub struct Shortfalls {
    label: String,
    inner: Option<UnixDatagram>,
    outer: Option<UnixDatagram>,
}

impl Shortfalls {
    /// `is_shell` says whether `command` is another of these shells.
    pub fn new(label: String, command: &mut Command, is_shell: bool) -> io::Result<Shortfalls> {
        let outer = inherited_socket();
        command.env_remove(OUTER);
        let inner = is_shell.then(|| lend_socket(command)).transpose()?;
        Ok(Shortfalls { label, inner, outer })
    }

    /// Passes on this shell's `own` shortfall and those inside it, or warns if it is the outermost.
    pub fn report(self, own: Option<String>) {
        let is_nested = self.inner.is_some() || self.outer.is_some();
        let own = own.map(|own| if is_nested { format!("[{}] {own}", self.label) } else { own });
        let inside = self.inner.and_then(|socket| {
            let mut message = vec![0; LONGEST_MESSAGE];
            let length = socket.recv(&mut message).ok()?;
            Some(String::from_utf8_lossy(&message[..length]).into_owned())
        });
        let all = own.into_iter().chain(inside).reduce(|own, inside| format!("{own}; {inside}"));
        let is_passed_on =
            |all: &String| self.outer.as_ref().is_some_and(|to| to.send(all.as_bytes()).is_ok());
        warn_of_shortfall(all.filter(|all| !is_passed_on(all)));
    }
}

/// Gives `command` one end of a pair, and returns the other.
fn lend_socket(command: &mut Command) -> io::Result<UnixDatagram> {
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.set_nonblocking(true)?;
    command.env(OUTER, theirs.as_raw_fd().to_string());
    let keep_open = move || Ok(fcntl(&theirs, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)?);
    // SAFETY: `keep_open` makes one system call and allocates nothing.
    unsafe { command.pre_exec(keep_open) };
    Ok(ours)
}

/// The socket that the enclosing shell lent, which this one's command is not to inherit.
fn inherited_socket() -> Option<UnixDatagram> {
    let number: u16 = std::env::var(OUTER).ok()?.parse().ok()?;
    // SAFETY: it is borrowed for two system calls, which fail if it is not open.
    let lent = unsafe { BorrowedFd::borrow_raw(number.into()) };
    fcntl(lent, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).ok()?;
    lent.try_clone_to_owned().ok().map(UnixDatagram::from)
}
