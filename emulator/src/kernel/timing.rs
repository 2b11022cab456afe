//! The wall clock, and waking on time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use traces::Time;

/// How many steps of niceness separate workers from flows.
const BOOST: i32 = 10;

/// Whether workers are allowed their higher priority, which takes root.
static BOOSTED: AtomicBool = AtomicBool::new(false);

/// A cell's time.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    pub epoch: Instant,
}

/// A descriptor that becomes readable at a deadline. Unlike a timeout, it has no slack.
pub(super) struct Alarm {
    timer: TimerFd,
    clock: Clock,
    deadline: Option<Time>,
}

/// Measures how long a thread was kept from running.
pub(super) struct Watchdog {
    next_beat: Time,
    /// When the thread last woke, on its own clock and on one that also counts a suspension.
    woke: (Time, Duration),
    /// When it meant to wake next, at the latest.
    deadline: Time,
}

impl Watchdog {
    /// The thread wakes at least this often, so that a stall shows on an idle link too.
    const HEARTBEAT: Duration = Duration::from_millis(50);

    pub fn new(now: Time) -> Watchdog {
        Watchdog { next_beat: now, woke: (now, since_boot()), deadline: now }
    }

    /// When to wake for a thread that has work at `due`.
    pub fn deadline(&mut self, due: Option<Time>) -> Time {
        self.deadline = due.map_or(self.next_beat, |due| due.min(self.next_beat));
        self.deadline
    }

    /// How much longer than it meant to the thread took to come round again.
    pub fn wake(&mut self, now: Time) -> Duration {
        let (before, boot_before) = std::mem::replace(&mut self.woke, (now, since_boot()));
        let meant = std::mem::replace(&mut self.deadline, now) - before;
        if self.next_beat <= now {
            self.next_beat = now + Self::HEARTBEAT;
        }
        self.woke.1.saturating_sub(boot_before + meant)
    }
}

fn since_boot() -> Duration {
    nix::time::ClockId::CLOCK_BOOTTIME.now().expect("Linux has this clock").into()
}

impl Clock {
    pub fn start() -> Clock {
        Clock { epoch: Instant::now() }
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }
}

impl Alarm {
    pub fn new(clock: Clock) -> io::Result<Alarm> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        Ok(Alarm { timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?, clock, deadline: None })
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Replaces the deadline, and makes the descriptor unreadable until then.
    pub fn set(&mut self, deadline: Option<Time>) {
        // A span of zero turns the timer off.
        let span = deadline.map_or(Duration::ZERO, |deadline| {
            (deadline - self.clock.now()).max(Duration::from_nanos(1))
        });
        let set = self.timer.set(Expiration::OneShot(span.into()), TimerSetTimeFlags::empty());
        set.expect("a timer takes any span that is not negative");
        self.deadline = deadline;
    }
}

impl AsFd for Alarm {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}

/// Asks the scheduler to run the calling thread as soon as it wakes. Each request is a favour that
/// a kernel or a limit may refuse, and lateness is measured either way.
pub(super) fn become_urgent() {
    /// From Linux 6.12, a thread that asks for a short slice may preempt those with longer ones.
    const SLICE: Duration = Duration::from_micros(300);
    let _ = nix::sys::prctl::set_timerslack(1);
    let before = niceness();
    for nice in [before, (before - BOOST).max(-20)] {
        let attributes = libc::sched_attr {
            size: size_of::<libc::sched_attr>() as u32,
            sched_policy: 0,
            sched_flags: libc::SCHED_FLAG_KEEP_POLICY as u64,
            sched_nice: nice,
            sched_priority: 0,
            sched_runtime: SLICE.as_nanos() as u64,
            sched_deadline: 0,
            sched_period: 0,
        };
        // SAFETY: the kernel reads `size` bytes of `attributes`.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
    BOOSTED.store(niceness() < before, Ordering::Relaxed);
}

/// Puts the calling thread behind the workers for good, where they could not be put ahead of it.
pub(super) fn give_way_to_workers() {
    if !BOOSTED.load(Ordering::Relaxed) {
        // SAFETY: takes no pointer. On Linux it concerns the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, niceness() + BOOST) };
    }
}

fn niceness() -> i32 {
    // SAFETY: takes no pointer. On Linux it concerns the calling thread alone.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}
