//! Runs tasks in the order they were woken, and moves the clock when none is ready.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use slab::Slab;
use traces::Time;

use super::Error;
use super::host::Shared;
use crate::host::Task;
use crate::link::{earliest, lock};

/// The number of the task that the cell ends with.
const MAIN: usize = usize::MAX;
/// Rounds of tasks within one instant before the clock counts as standing still.
const ROUNDS_PER_INSTANT: u32 = 1_000_000;

pub struct Executor {
    shared: Arc<Shared>,
    patience: Duration,
    tasks: Slab<(Task, Handle)>,
    remote: Arc<RemoteWakes>,
    /// Those of an executor that this one runs inside, until it ends.
    outer: LocalWakes,
    last_delivery: Time,
    rounds: u32,
}

thread_local! {
    static WOKEN: RefCell<LocalWakes> = const { RefCell::new(LocalWakes { owner: 0, tasks: Vec::new() }) };
}

/// Nearly every wake comes from the executor's own thread, where it needs no lock.
#[derive(Default)]
struct LocalWakes {
    /// The address of the executor's [`RemoteWakes`].
    owner: usize,
    tasks: Vec<usize>,
}

#[derive(Default)]
struct RemoteWakes {
    tasks: Mutex<Vec<usize>>,
    /// Spares the lock while there are none.
    any: AtomicBool,
}

struct Handle {
    signal: Arc<Signal>,
    waker: Waker,
}

struct Signal {
    task: usize,
    /// Among the local wakes, so only their thread uses it.
    is_queued: AtomicBool,
    remote: Arc<RemoteWakes>,
}

impl Executor {
    pub fn new(shared: Arc<Shared>, patience: Duration) -> Executor {
        let (tasks, remote) = (Slab::new(), Arc::<RemoteWakes>::default());
        let outer =
            WOKEN.replace(LocalWakes { owner: Arc::as_ptr(&remote).addr(), tasks: Vec::new() });
        Executor { shared, patience, tasks, remote, outer, last_delivery: Time::ZERO, rounds: 0 }
    }

    pub fn run<T>(&mut self, mut main: Pin<&mut dyn Future<Output = T>>) -> Result<T, Error> {
        let main_handle = Handle::woken(MAIN, &self.remote);
        let mut round = Vec::new();
        loop {
            self.next_round(&mut round)?;
            for task in round.drain(..) {
                if task != MAIN {
                    self.poll_task(task);
                } else if let Poll::Ready(result) = main.as_mut().poll(&mut main_handle.context()) {
                    return Ok(result);
                }
            }
        }
    }

    /// Fills the empty `round` with the tasks to run next.
    fn next_round(&mut self, round: &mut Vec<usize>) -> Result<(), Error> {
        for task in self.shared.take_spawned() {
            let entry = self.tasks.vacant_entry();
            let handle = Handle::woken(entry.key(), &self.remote);
            entry.insert((task, handle));
        }
        loop {
            WOKEN.with_borrow_mut(|woken| std::mem::swap(&mut woken.tasks, round));
            if self.remote.any.load(Ordering::Acquire) {
                let mut woken = lock(&self.remote.tasks);
                self.remote.any.store(false, Ordering::Release);
                round.append(&mut woken);
            }
            if !round.is_empty() {
                break;
            }
            self.advance_clock()?;
        }
        self.rounds += 1;
        if self.rounds > ROUNDS_PER_INSTANT {
            return Err(Error::Spinning(self.shared.now()));
        }
        Ok(())
    }

    fn poll_task(&mut self, index: usize) {
        // A task may be woken after its end.
        if let Some((task, handle)) = self.tasks.get_mut(index)
            && task.as_mut().poll(&mut handle.context()).is_ready()
        {
            drop(self.tasks.remove(index));
        }
    }

    fn advance_clock(&mut self) -> Result<(), Error> {
        let before = self.shared.now();
        let (mut sockets, mut timers) = (lock(&self.shared.sockets), lock(&self.shared.timers));
        let (packet, alarm) = (sockets.next_wakeup(), timers.next());
        let now = earliest(packet, alarm).ok_or(Error::Deadlock(before))?;
        if now > before {
            self.shared.set_now(now);
            self.rounds = 0;
        }
        if packet.is_some_and(|due| due <= now) && sockets.deliver_due(now) {
            self.last_delivery = now;
        }
        if alarm == Some(now) {
            timers.ring_due(now);
        }
        if now - self.last_delivery > self.patience {
            return Err(Error::Silent(self.last_delivery));
        }
        Ok(())
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        WOKEN.set(std::mem::take(&mut self.outer));
        self.shared.refuse_tasks();
    }
}

impl Handle {
    fn woken(task: usize, remote: &Arc<RemoteWakes>) -> Handle {
        let signal = Arc::new(Signal { task, is_queued: false.into(), remote: remote.clone() });
        signal.wake_by_ref();
        Handle { waker: signal.clone().into(), signal }
    }

    /// The context for a poll that is about to begin.
    fn context(&self) -> Context<'_> {
        self.signal.is_queued.store(false, Ordering::Relaxed);
        Context::from_waker(&self.waker)
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let wake_locally = |woken: &RefCell<LocalWakes>| {
            let mut woken = woken.borrow_mut();
            let is_own = woken.owner == Arc::as_ptr(&self.remote).addr();
            if is_own && !self.is_queued.load(Ordering::Relaxed) {
                self.is_queued.store(true, Ordering::Relaxed);
                woken.tasks.push(self.task);
            }
            is_own
        };
        if WOKEN.try_with(wake_locally) != Ok(true) {
            let mut tasks = lock(&self.remote.tasks);
            if !tasks.contains(&self.task) {
                tasks.push(self.task);
            }
            self.remote.any.store(true, Ordering::Release);
        }
    }
}
