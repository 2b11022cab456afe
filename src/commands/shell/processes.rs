//! The processes inside a cell, none of which may outlive the shell.
//!
//! They are found by their network namespace, which holds daemons as surely as children.

use std::fs;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use emulator::kernel::Namespace;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;

/// How long a process has to end by itself.
const GRACE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(1);

/// The processes of one of a cell's namespaces. Dropping it ends them.
pub struct Processes {
    /// Held open, so that no other namespace can take its number.
    namespace: fs::File,
}

/// A process that ends a cell's processes if the shell is killed before it can.
pub struct Watchdog(Child);

impl Processes {
    pub fn of(namespace: &Namespace) -> io::Result<Processes> {
        Processes::at(namespace.as_fd().as_raw_fd())
    }

    pub fn exist(&self) -> bool {
        !self.list().is_empty()
    }

    /// Whether any of them is running or about to.
    pub fn are_busy(&self) -> bool {
        let tasks = |process| fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten();
        self.list().into_iter().flat_map(tasks).flatten().any(|task| {
            let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
            stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with(['R', 'D']))
        })
    }

    /// Asks them to end, and kills those that have not after a moment.
    pub fn terminate(&self) {
        let (began, mut asked) = (Instant::now(), Vec::new());
        // A process that cannot be killed must not hold the shell for ever.
        while began.elapsed() < 2 * GRACE {
            let left = self.list();
            if left.is_empty() {
                return;
            }
            for process in left {
                // An error means that it has ended already.
                if began.elapsed() >= GRACE {
                    let _ = kill(process, Signal::SIGKILL);
                } else if !asked.contains(&process) {
                    let _ = kill(process, Signal::SIGTERM);
                    asked.push(process);
                }
            }
            std::thread::sleep(POLL.max(began.elapsed() / 4));
        }
    }

    fn at(descriptor: RawFd) -> io::Result<Processes> {
        let namespace = fs::File::open(format!("/proc/self/fd/{descriptor}"))?;
        if is_same(&namespace.metadata()?, &fs::metadata("/proc/self/ns/net")?) {
            return Err(io::Error::other("the caller's own network namespace is not a cell's"));
        }
        Ok(Processes { namespace })
    }

    fn list(&self) -> Vec<Pid> {
        let Ok(namespace) = self.namespace.metadata() else { return Vec::new() };
        let member = |entry: fs::DirEntry| {
            let process = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
            is_same(&fs::metadata(entry.path().join("ns/net")).ok()?, &namespace).then_some(process)
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(member).collect()
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        self.terminate();
    }
}

impl Watchdog {
    pub fn start<'a>(namespaces: impl Iterator<Item = &'a Namespace>) -> io::Result<Watchdog> {
        let descriptors: Vec<RawFd> =
            namespaces.map(|namespace| namespace.as_fd().as_raw_fd()).collect();
        let list: Vec<String> = descriptors.iter().map(RawFd::to_string).collect();
        let mut command = study::invocation::command("lab".as_ref());
        command.args(["shell", "--watch-namespaces", &list.join(",")]);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let prepare = move || {
            for descriptor in &descriptors {
                // SAFETY: the namespaces are borrowed until the child has started.
                let descriptor = unsafe { BorrowedFd::borrow_raw(*descriptor) };
                fcntl(descriptor, FcntlArg::F_SETFD(FdFlag::empty()))?;
            }
            // An outer shell's request to end would take it away just when it is needed.
            Ok(SigSet::from(Signal::SIGTERM).thread_block()?)
        };
        // SAFETY: `prepare` only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(prepare) }.spawn().map(Watchdog)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The watchdog's work. Its standard input ends when the shell does.
pub fn watch(namespaces: &[RawFd]) -> io::Result<()> {
    let processes: io::Result<Vec<_>> = namespaces.iter().copied().map(Processes::at).collect();
    let _terminated_on_return = processes?;
    io::stdin().read(&mut [0]).map(drop)
}

fn is_same(a: &fs::Metadata, b: &fs::Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}
