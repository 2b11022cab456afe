//! A process that stands between the lab and a user's program, so that nothing the program starts
//! outlives it: not a daemon in a session of its own, and not after the lab is killed.
//!
//! The keeper is a fork of the lab that adopts the program's orphans. It ends them all when the
//! program ends, when it is told to, or when the lab dies, and then ends as
//! the program did. Between fork and exec it may only make system calls, and allocates nothing.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::{fs, io};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, kill, killpg, raise, signal};
use nix::sys::stat::Mode;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getppid, read, setpgid};

/// What tells a keeper to end its program.
const END: Signal = Signal::SIGUSR1;
/// What tells it that the rest have been asked to end, and may take longer than the program.
const WAIT_FOR_ALL: Signal = Signal::SIGUSR2;
/// What it gets when the thread that started it ends, which the lab may outlive.
const ORPHANED: Signal = Signal::SIGHUP;

/// What becomes of the processes that a program leaves behind when it succeeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Orphans {
    Killed,
    /// The keeper lasts as long as they do, as a daemon needs.
    Kept,
}

/// Starts `command` under a keeper, which is the child that is returned.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    guard(command, Orphans::Killed).spawn()
}

/// Makes `command` start under a keeper.
pub fn guard(command: &mut Command, orphans: Orphans) -> &mut Command {
    let lab = Pid::this();
    // A group of its own keeps Ctrl-C for the lab.
    command.process_group(0);
    // SAFETY: `split` makes only system calls, which are safe between fork and exec.
    unsafe { command.pre_exec(move || split(lab, orphans)) }
}

/// Sends SIGTERM to the program and all that it started. The keeper ends when the last has.
pub fn ask_to_end(keeper: &mut Child) {
    if !matches!(keeper.try_wait(), Ok(None)) {
        return;
    }
    let mut family = vec![Pid::from_raw(keeper.id() as i32)];
    // Any of them may have ended since.
    let _ = kill(family[0], WAIT_FOR_ALL);
    let mut next = 0;
    while let Some(parent) = family.get(next) {
        let threads = fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten();
        let lists = threads.filter_map(|it| fs::read(it.path().join("children")).ok());
        family.extend(lists.flat_map(|list| listed(&list).collect::<Vec<_>>()));
        next += 1;
    }
    family[1..].iter().for_each(|process| _ = kill(*process, Signal::SIGTERM));
}

/// Ends the program and all that it started, and waits until they are gone.
pub fn end(keeper: &mut Child) {
    if matches!(keeper.try_wait(), Ok(None)) {
        // It may have ended since.
        let _ = kill(Pid::from_raw(keeper.id() as i32), END);
        let _ = keeper.wait();
    }
}

/// Returns in the process that is to become the program, and never in the keeper.
fn split(lab: Pid, orphans: Orphans) -> io::Result<()> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    prctl::set_child_subreaper(true)?;
    prctl::set_pdeathsig(ORPHANED)?;
    if getppid() != lab {
        return Err(Errno::ESRCH.into());
    }
    // SAFETY: this process has one thread, and both halves go on with system calls only.
    match unsafe { fork() }? {
        ForkResult::Parent { child } => keep(child, lab, orphans),
        ForkResult::Child => {
            setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(mask.thread_set_mask()?)
        }
    }
}

fn keep(program: Pid, lab: Pid, orphans: Orphans) -> ! {
    let _ = prctl::set_name(c"lab-keeper");
    close_every_file();
    let awaited =
        Signal::SIGCHLD | Signal::SIGINT | Signal::SIGTERM | END | WAIT_FOR_ALL | ORPHANED;
    // The program is left unreaped, so that its number still names its group.
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let (mut reaped, mut waits_for_all) = (None, false);
    while let Ok(status) = waitid(Id::All, peek) {
        let leaves_daemons = orphans == Orphans::Kept && matches!(status, WaitStatus::Exited(_, 0));
        match status.pid() {
            Some(orphan) if orphan != program || reaped.is_some() => _ = waitpid(orphan, None),
            Some(_) if waits_for_all || leaves_daemons => reaped = Some(waitpid(program, None)),
            None => match awaited.wait() {
                Ok(Signal::SIGCHLD) => {}
                Ok(ORPHANED) if getppid() == lab => {}
                Ok(WAIT_FOR_ALL) => waits_for_all = true,
                // A program that signals its parent means the lab.
                Ok(other) if other != END && getppid() == lab => _ = kill(lab, other),
                _ => break,
            },
            _ => break,
        }
    }
    let status = reaped.unwrap_or_else(|| {
        let _ = (killpg(program, Signal::SIGKILL), kill(program, Signal::SIGKILL));
        waitpid(program, None)
    });
    // Each death may hand over more orphans.
    while kill_children() && waitpid(None, None).is_ok() {}
    if let Ok(WaitStatus::Signaled(_, fatal, _)) = status {
        let _ = (setrlimit(Resource::RLIMIT_CORE, 0, 0), prctl::set_dumpable(false));
        // SAFETY: the default action is no handler of ours.
        let _ = unsafe { signal(fatal, SigHandler::SigDfl) };
        let _ = (SigSet::from(fatal).thread_unblock(), raise(fatal));
    }
    // SAFETY: it ends the process without running the lab's exit handlers.
    unsafe { libc::_exit(if let Ok(WaitStatus::Exited(_, code)) = status { code } else { 1 }) }
}

/// The lab's pipes, locks and namespaces must not stay open in this copy of it.
fn close_every_file() {
    // SAFETY: nothing in this process uses a descriptor that it inherited again.
    unsafe {
        if libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0) != 0 {
            let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
            for descriptor in 0..limit.min(1 << 20) as i32 {
                libc::close(descriptor);
            }
        }
    }
}

/// Returns whether it killed any. A list too long for one reading is finished by later calls.
fn kill_children() -> bool {
    let mut list = [0; 4096];
    let file = open(c"/proc/thread-self/children", OFlag::O_RDONLY, Mode::empty());
    let length = file.and_then(|file| read(file, &mut list)).unwrap_or(0);
    listed(&list[..length]).filter(|child| kill(*child, Signal::SIGKILL).is_ok()).count() > 0
}

/// The processes in a `children` file, but for one that is cut off.
fn listed(list: &[u8]) -> impl Iterator<Item = Pid> {
    let words = list.split_inclusive(|byte| *byte == b' ');
    let number = |word: &[u8]| str::from_utf8(word.strip_suffix(b" ")?).ok()?.parse().ok();
    words.filter_map(number).map(Pid::from_raw)
}
