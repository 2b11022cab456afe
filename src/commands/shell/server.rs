//! The program at the far end.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use emulator::kernel::{Listener, Namespace};
use study::control::VARIABLE;

use super::live_view::HeldOutput;
use super::processes::Processes;
use super::signals::Signals;
use super::{address_variables, failed};
use crate::failure::Failure;
use crate::terminal;

const POLL: Duration = Duration::from_millis(2);
/// How long the server may go on working on what it has received.
const GRACE: Duration = Duration::from_secs(1);

pub struct Server {
    pub script: OsString,
    /// The ports that show it to be ready. With none, any port does.
    pub ports: Vec<u16>,
    /// How long to wait for them.
    pub timeout: Duration,
}

/// Dropping it ends the server and all that it started.
pub struct RunningServer {
    /// Absent once it has ended.
    shell: Option<Child>,
    processes: Processes,
}

impl Server {
    /// Starts the server and waits until it listens.
    pub fn start(
        self,
        namespace: &Namespace,
        control: &OsStr,
        held: Option<&HeldOutput>,
        signals: &mut Signals,
    ) -> Result<RunningServer, Failure> {
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(&self.script).envs(address_variables()).env(VARIABLE, control);
        // In a group of its own, it lasts through a Ctrl-C that the command survives.
        command.stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
        let failed = failed("start the server");
        if let Some(held) = held {
            command.stdout(held.stdio().map_err(&failed)?).stderr(held.stdio().map_err(&failed)?);
        }
        let processes = Processes::of(namespace).map_err(&failed)?;
        let mut server =
            RunningServer { shell: Some(namespace.spawn(command).map_err(&failed)?), processes };
        let began = Instant::now();
        loop {
            let open = namespace.listeners().map_err(&failed)?;
            if self.is_ready(&open) {
                if open.iter().all(|socket| socket.on_loopback) {
                    terminal::warn(
                        "the server listens only on its own loopback, which the command cannot \
                         reach; have it listen on $LAB_HOST",
                    );
                }
                break;
            }
            if let Some(status) = server.failure() {
                return Err(Failure::failed(format!(
                    "the server ended with {status} before it listened"
                )));
            }
            if began.elapsed() >= self.timeout {
                self.warn_of_timeout();
                break;
            }
            let gone = server.shell.is_none() && !server.processes.exist();
            if gone || signals.interrupt(POLL.max(began.elapsed() / 10)).map_err(&failed)? {
                break;
            }
        }
        Ok(server)
    }

    fn is_ready(&self, open: &[Listener]) -> bool {
        !open.is_empty() && self.ports.iter().all(|port| open.iter().any(|it| it.port == *port))
    }

    fn warn_of_timeout(&self) {
        if !self.timeout.is_zero() {
            terminal::warn(format_args!(
                "the server is not listening after {:?}; starting the command anyway (--server-wait \
                 sets the time)",
                self.timeout
            ));
        }
    }
}

impl RunningServer {
    /// The server's exit status, once, if it has ended badly.
    pub fn failure(&mut self) -> Option<ExitStatus> {
        let status = self.shell.as_mut()?.try_wait().ok()??;
        self.shell = None;
        (!status.success()).then_some(status)
    }

    pub fn wait_until_idle(&self) {
        let (began, mut idle_polls) = (Instant::now(), 0);
        // One poll can miss work that passes from one process to another.
        while idle_polls < 2 && began.elapsed() < GRACE {
            std::thread::sleep(POLL);
            idle_polls = if self.processes.are_busy() { 0 } else { idle_polls + 1 };
        }
    }
}

impl Drop for RunningServer {
    fn drop(&mut self) {
        self.processes.terminate();
        let _ = self.shell.as_mut().map(Child::try_wait);
    }
}
