//! Network namespaces, held by a descriptor and entered by short-lived threads.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};

/// One end's network. It lasts while a clone, a socket or a process refers to it.
#[derive(Debug, Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// Runs `work` inside the namespace. Sockets that it opens stay there.
    ///
    /// The work gets a thread of its own, since an ordinary user's thread could not come back.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_new_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Starts `command` inside the namespace.
    pub fn spawn(&self, mut command: Command) -> io::Result<Child> {
        let descriptor = self.0.as_raw_fd();
        let enter = move || {
            // SAFETY: the descriptor is open until `spawn` returns, and `command` goes with it.
            nix::errno::Errno::result(unsafe { libc::setns(descriptor, libc::CLONE_NEWNET) })?;
            Ok(())
        };
        // SAFETY: `enter` makes one system call and allocates nothing.
        unsafe { command.pre_exec(enter) }.spawn()
    }

    pub(super) fn create() -> io::Result<Namespace> {
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Namespace::current()
        })
    }

    pub(super) fn current() -> io::Result<Namespace> {
        Ok(Namespace(Arc::new(File::open("/proc/thread-self/ns/net")?)))
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A kernel setting, as the calling thread's namespace has it.
pub(super) fn read_sysctl(key: &str) -> io::Result<String> {
    Ok(fs::read_to_string(sysctl_path(key))?.trim().to_owned())
}

/// Changes a setting of the calling thread's network namespace, and refuses any other.
pub(super) fn write_sysctl(key: &str, value: &str) -> io::Result<()> {
    if !key.starts_with("net.") || key.contains('/') {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "only settings under `net.` belong to a network namespace",
        ));
    }
    io::Write::write_all(&mut File::options().write(true).open(sysctl_path(key))?, value.as_bytes())
}

fn sysctl_path(key: &str) -> String {
    format!("/proc/sys/{}", key.replace('.', "/"))
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
