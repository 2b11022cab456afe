//! Signals, which belong to the command and not to the shell around it.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

const ENDING: [Signal; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];

pub struct Signals {
    delivery: SignalDelivery<UnixStream, WithRawSiginfo>,
    received: Option<Signal>,
    ctrl_c: bool,
}

impl Signals {
    pub fn catch() -> io::Result<Signals> {
        // What `nohup` has had ignored must stay so, for the command to inherit.
        let passed_on = ENDING.into_iter().chain([SIGUSR1, SIGUSR2]).filter(|s| !is_ignored(*s));
        let numbers = passed_on.chain([SIGCHLD]).map(|signal| signal as i32);
        let (read, write) = UnixStream::pair()?;
        let delivery = SignalDelivery::with_pipe(read, write, WithRawSiginfo, numbers)?;
        Ok(Signals { delivery, received: None, ctrl_c: false })
    }

    /// Sleeps until a signal comes, a child ends or `limit` has passed, and returns the signals
    /// that the command has not had itself.
    pub fn wait(&mut self, limit: Option<Duration>) -> io::Result<Vec<Signal>> {
        let mut pipe = [PollFd::new(self.delivery.get_read().as_fd(), PollFlags::POLLIN)];
        match ppoll(&mut pipe, limit.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut unseen = Vec::new();
        for info in self.delivery.pending() {
            let signal = Signal::try_from(info.si_signo)?;
            if ENDING.contains(&signal) {
                self.received = Some(signal);
            }
            // The terminal signals the whole process group, the command included.
            let typed = info.si_code == libc::SI_KERNEL && matches!(signal, SIGINT | SIGQUIT);
            self.ctrl_c |= typed && signal == SIGINT;
            if signal != SIGCHLD && !typed {
                unseen.push(signal);
            }
        }
        Ok(unseen)
    }

    /// Sleeps for about `span`, and returns whether the user asked to end meanwhile.
    pub fn interrupt(&mut self, span: Duration) -> io::Result<bool> {
        let earlier = self.received.take();
        self.wait(Some(span))?;
        let interrupted = self.received.is_some();
        self.received = self.received.or(earlier);
        Ok(interrupted)
    }

    /// The latest signal that asked to end.
    pub fn received(&self) -> Option<Signal> {
        self.received
    }

    /// The exit status that stands for the command's.
    pub fn pass_on(mut self, status: ExitStatus) -> ExitCode {
        let _ = self.wait(Some(Duration::ZERO));
        if self.ctrl_c && status.signal() == Some(SIGINT as i32) {
            // A script's loop stops at Ctrl-C only if its command died of the signal.
            let _ = signal_hook::low_level::emulate_default_handler(SIGINT as i32);
        }
        ExitCode::from(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8)
    }
}

fn is_ignored(signal: Signal) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call only fills in `action`, for which zeros are valid too.
    let action = unsafe {
        libc::sigaction(signal as i32, std::ptr::null(), action.as_mut_ptr());
        action.assume_init()
    };
    action.sa_sigaction == libc::SIG_IGN
}
