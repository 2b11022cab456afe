//! What an endpoint and its congestion controllers tell each other, since quinn has no way to.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use traces::Time;

use crate::transport::TransportStats;

/// Clones share the state.
#[derive(Clone, Default)]
pub struct Shared(Arc<State>);

#[derive(Default)]
struct State {
    nanos: AtomicU64,
    /// In nanoseconds; zero for none.
    alarm: AtomicU64,
    stats: Mutex<Option<TransportStats>>,
}

impl Shared {
    /// The time at which the endpoint is trying to send.
    pub fn time(&self) -> Time {
        Time::from_nanos(self.0.nanos.load(Ordering::Relaxed))
    }

    pub fn set_time(&self, now: Time) {
        self.0.nanos.store(now.as_nanos(), Ordering::Relaxed);
    }

    /// Asks the endpoint to try again at `time`, unless another connection has asked for sooner.
    pub fn set_alarm(&self, time: Time) {
        let earliest = self.take_alarm().min(time);
        self.0.alarm.store(earliest.as_nanos(), Ordering::Relaxed);
    }

    /// `Time::MAX` if none was set.
    pub fn take_alarm(&self) -> Time {
        let nanos = self.0.alarm.load(Ordering::Relaxed);
        self.0.alarm.store(0, Ordering::Relaxed);
        if nanos == 0 { Time::MAX } else { Time::from_nanos(nanos) }
    }

    /// The state of the sender that last heard from its peer.
    pub fn stats(&self) -> Option<TransportStats> {
        *self.0.stats.lock().ok()?
    }

    pub fn publish(&self, stats: TransportStats) {
        if let Ok(mut shared) = self.0.stats.lock() {
            *shared = Some(stats);
        }
    }
}
