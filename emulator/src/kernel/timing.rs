//! The wall clock, and when a worker wakes: on time for sparse packets, once for several when they
//! are dense, and now and then to see that it has not been stopped.
//!
//! A wake-up costs many times more than a packet, so wake-ups are rationed by a token bucket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base::Time;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::unistd::Pid;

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
pub(super) fn raise_priority() {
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

/// The core that a busy worker keeps to. Left free, two of them often wake on one core while
/// another idles, and fall tens of milliseconds behind.
pub(super) struct HomeCore {
    core: CpuSet,
    all: CpuSet,
    is_kept: bool,
}

impl HomeCore {
    /// For the calling thread, if there are as many `workers` as cores that it may use.
    pub fn nth(place: usize, workers: usize) -> Option<HomeCore> {
        let (all, mut core) = (sched_getaffinity(Pid::from_raw(0)).ok()?, CpuSet::new());
        let cores: Vec<_> = (0..CpuSet::count()).filter(|it| all.is_set(*it) == Ok(true)).collect();
        core.set(*cores.get(place).filter(|_| cores.len() == workers)?).ok()?;
        Some(HomeCore { core, all, is_kept: false })
    }

    pub fn stay(&mut self, is_kept: bool) {
        if std::mem::replace(&mut self.is_kept, is_kept) != is_kept {
            let _ =
                sched_setaffinity(Pid::from_raw(0), if is_kept { &self.core } else { &self.all });
        }
    }
}

/// Puts the calling thread behind the workers for good, where they could not be put ahead of it.
pub(super) fn lower_priority() {
    if !BOOSTED.load(Ordering::Relaxed) {
        // SAFETY: takes no pointer. On Linux it concerns the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, niceness() + BOOST) };
    }
}

fn niceness() -> i32 {
    // SAFETY: takes no pointer. On Linux it concerns the calling thread alone.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}

/// How many wake-ups may come in quick succession before batching sets in.
const BURST: u32 = 16;
/// Waking from a long sleep takes about this long, so the alarm is set that much early.
const HEAD_START: Duration = Duration::from_micros(60);
const LONG_SLEEP: Duration = Duration::from_millis(2);
/// How long before a departure the precise mode stops sleeping.
const SPIN: Duration = Duration::from_micros(300);

pub(super) struct Coalescer {
    precise: bool,
    /// When the bucket next holds a token. It is full when this lies a burst in the past.
    next_token: Time,
    /// The departure that the alarm was set early for.
    awaited: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    /// Look for work again at once.
    Spin,
    /// Sleep until then, whatever arrives.
    Sleep(Time),
    /// Sleep until something arrives, or until the time if there is one.
    Poll(Option<Time>),
}

impl Coalescer {
    pub fn new(precise: bool) -> Coalescer {
        Coalescer { precise, next_token: Time::ZERO, awaited: None }
    }

    /// What to do at `now`, after a round that served all that was due when it `began`, or as
    /// much as a round may.
    pub fn wait(&mut self, began: Time, now: Time, due: Option<Time>, batch: Duration) -> Wait {
        let Some(due) = due else { return Wait::Poll(None) };
        if self.precise {
            return if due <= now + SPIN { Wait::Spin } else { Wait::Poll(Some(due - SPIN)) };
        }
        if due <= began || (self.awaited == Some(due) && due <= now + HEAD_START) {
            return Wait::Spin;
        }
        self.next_token = (self.next_token.max(began - batch * BURST) + batch).min(began + batch);
        if due < self.next_token {
            return Wait::Sleep(self.next_token);
        }
        self.awaited = (due > now + LONG_SLEEP).then_some(due);
        Wait::Poll(Some(self.awaited.map_or(due, |due| due - HEAD_START)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::sizing::LONGEST_BATCH;

    /// The wake-ups, and the worst lateness, for a second of packets that are `gap` apart.
    fn serve(gap: Duration, precise: bool) -> (u32, Duration) {
        let (mut coalescer, mut now) = (Coalescer::new(precise), Time::from_secs(1));
        let (mut due, mut wakes, mut worst) = (now + gap, 0, Duration::ZERO);
        while now < Time::from_secs(2) {
            match coalescer.wait(now, now, Some(due), LONGEST_BATCH) {
                Wait::Spin => now += Duration::from_micros(1),
                Wait::Sleep(until) | Wait::Poll(Some(until)) => (now, wakes) = (until, wakes + 1),
                Wait::Poll(None) => panic!("a packet is waiting"),
            }
            while due <= now {
                (worst, due) = (worst.max(now - due), due + gap);
            }
        }
        (wakes, worst)
    }

    #[test]
    fn sparse_packets_leave_on_time() {
        assert_eq!(serve(Duration::from_millis(1), false), (1000, Duration::ZERO));
        assert_eq!(serve(Duration::from_millis(10), false), (100, Duration::ZERO));
    }

    #[test]
    fn dense_packets_share_wake_ups_unless_the_mode_is_precise() {
        let (wakes, worst) = serve(Duration::from_micros(100), false);
        assert!(wakes < 1700 && worst < LONGEST_BATCH, "{wakes} {worst:?}");
        assert_eq!(serve(Duration::from_micros(100), true), (0, Duration::ZERO));
    }

    #[test]
    fn a_short_delay_on_a_quiet_link_is_not_rounded_up() {
        let (mut coalescer, mut now) = (Coalescer::new(false), Time::from_secs(1));
        for _ in 0..4 {
            let due = now + Duration::from_micros(50);
            assert_eq!(coalescer.wait(now, now, Some(due), LONGEST_BATCH), Wait::Poll(Some(due)));
            now = due;
        }
    }

    #[test]
    fn an_idle_link_sets_no_alarm() {
        for precise in [false, true] {
            let wait = Coalescer::new(precise).wait(Time::ZERO, Time::ZERO, None, LONGEST_BATCH);
            assert_eq!(wait, Wait::Poll(None));
        }
    }
}
