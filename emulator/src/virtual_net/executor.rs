//! Runs tasks in the order they were woken, and moves the clock when none is ready.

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
    ready: Arc<Ready>,
    last_delivery: Time,
    rounds: u32,
}

#[derive(Default)]
struct Ready {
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
    is_queued: AtomicBool,
    ready: Arc<Ready>,
}

impl Executor {
    pub fn new(shared: Arc<Shared>, patience: Duration) -> Executor {
        let (tasks, ready) = (Slab::new(), Arc::default());
        Executor { shared, patience, tasks, ready, last_delivery: Time::ZERO, rounds: 0 }
    }

    pub fn run<T>(&mut self, mut main: Pin<&mut dyn Future<Output = T>>) -> Result<T, Error> {
        let main_handle = Handle::woken(MAIN, &self.ready);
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
            let handle = Handle::woken(entry.key(), &self.ready);
            entry.insert((task, handle));
        }
        while !self.ready.any.load(Ordering::Acquire) {
            self.advance_clock()?;
        }
        self.rounds += 1;
        if self.rounds > ROUNDS_PER_INSTANT {
            return Err(Error::Spinning(self.shared.now()));
        }
        let mut woken = lock(&self.ready.tasks);
        self.ready.any.store(false, Ordering::Release);
        std::mem::swap(&mut *woken, round);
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
        let (packet, alarm) = (sockets.network.next_wakeup(), timers.next());
        let now = earliest(packet, alarm).ok_or(Error::Deadlock(before))?;
        if now > before {
            self.shared.set_now(now);
            self.rounds = 0;
        }
        if sockets.deliver_due(now) {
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
        self.shared.refuse_tasks();
    }
}

impl Handle {
    fn woken(task: usize, ready: &Arc<Ready>) -> Handle {
        let signal = Arc::new(Signal { task, is_queued: false.into(), ready: ready.clone() });
        signal.wake_by_ref();
        Handle { waker: signal.clone().into(), signal }
    }

    /// The context for a poll that is about to begin.
    fn context(&self) -> Context<'_> {
        self.signal.is_queued.swap(false, Ordering::AcqRel);
        Context::from_waker(&self.waker)
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.swap(true, Ordering::AcqRel) {
            let mut tasks = lock(&self.ready.tasks);
            tasks.push(self.task);
            self.ready.any.store(true, Ordering::Release);
        }
    }
}
