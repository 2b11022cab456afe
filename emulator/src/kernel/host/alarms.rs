//! Timers for pacers. tokio's own count in whole milliseconds, so these share a timerfd.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use base::Time;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use crate::host::Timer;
use crate::kernel::timing::{Alarm, Clock};
use crate::link::lock;

pub(super) struct Alarms {
    clock: Clock,
    timers_made: AtomicU64,
    state: Mutex<State>,
}

struct State {
    alarm: Alarm,
    /// By deadline and timer.
    waiting: BTreeMap<(Time, u64), Waker>,
}

pub(super) struct SharedTimer {
    alarms: Arc<Alarms>,
    /// Its place among the waiting, if it is there.
    key: (Time, u64),
}

impl Alarms {
    pub fn start(clock: Clock, runtime: &Handle) -> io::Result<Arc<Alarms>> {
        let alarm = Alarm::new(clock)?;
        let _runtime = runtime.enter();
        let descriptor = alarm.as_fd().try_clone_to_owned()?;
        // SAFETY: an owned descriptor stays open and the same until it is dropped.
        let ringing = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
        let state = Mutex::new(State { alarm, waiting: BTreeMap::new() });
        let alarms = Arc::new(Alarms { clock, timers_made: AtomicU64::new(0), state });
        runtime.spawn(Arc::clone(&alarms).wake_sleepers(ringing));
        Ok(alarms)
    }

    pub fn timer(self: &Arc<Self>) -> SharedTimer {
        let id = self.timers_made.fetch_add(1, Ordering::Relaxed);
        SharedTimer { alarms: Arc::clone(self), key: (Time::ZERO, id) }
    }

    async fn wake_sleepers(self: Arc<Self>, ringing: AsyncFd<impl AsRawFd>) {
        while let Ok(mut rang) = ringing.readable().await {
            rang.clear_ready();
            let mut state = self.state();
            let later = state.waiting.split_off(&(self.clock.now(), u64::MAX));
            let due = std::mem::replace(&mut state.waiting, later);
            let next = state.waiting.first_key_value().map(|((deadline, _), _)| *deadline);
            state.alarm.set(next);
            drop(state);
            due.into_values().for_each(Waker::wake);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl Timer for SharedTimer {
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Time) -> Poll<()> {
        let mut state = self.alarms.state();
        state.waiting.remove(&self.key);
        if deadline <= self.alarms.clock.now() {
            return Poll::Ready(());
        }
        self.key.0 = deadline;
        state.waiting.insert(self.key, cx.waker().clone());
        // An alarm that is set too early is left: ringing once in vain is cheaper than moving it.
        if state.alarm.deadline().is_none_or(|set| deadline < set) {
            state.alarm.set(Some(deadline));
        }
        Poll::Pending
    }
}

impl Drop for SharedTimer {
    fn drop(&mut self) {
        self.alarms.state().waiting.remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn every_timer_rings_and_none_early() {
        let clock = Clock::start();
        let alarms = Alarms::start(clock, &Handle::current()).unwrap();
        let mut sleepers = tokio::task::JoinSet::new();
        for micros in [900, 300, 300, 5000, 0, 40] {
            let mut timer = alarms.timer();
            sleepers.spawn(async move {
                let _ = poll_fn(|cx| Poll::Ready(timer.poll_until(cx, Time::MAX))).await;
                let deadline = clock.now() + Duration::from_micros(micros);
                poll_fn(|cx| timer.poll_until(cx, deadline)).await;
                clock.now() >= deadline
            });
        }
        assert_eq!(sleepers.join_all().await, [true; 6]);
        assert!(alarms.state().waiting.is_empty());
    }
}
