//! The readings that a flow's origin and client leave for its observer.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use traces::{DataSize, Time};

use super::{Cause, Live};
use crate::transport::TransportStats;

/// What can be read of a flow while a download is under way. Clones share it.
#[derive(Clone, Default)]
pub struct Gauge(Arc<Readings>);

#[derive(Default)]
struct Readings {
    received: AtomicU64,
    sender: Mutex<Option<Box<SenderStats>>>,
    origin_error: Mutex<Option<Cause>>,
}

type SenderStats = dyn Fn() -> Option<TransportStats> + Send;

impl Gauge {
    pub fn received(&self) -> DataSize {
        DataSize::from_bytes(self.0.received.load(Ordering::Relaxed))
    }

    pub fn add_received(&self, bytes: usize) {
        self.0.received.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn sender(&self) -> Option<TransportStats> {
        self.0.sender.lock().ok()?.as_ref()?()
    }

    /// Makes `stats` the source of the sender's state, in place of an earlier connection's.
    pub fn watch_sender(&self, stats: impl Fn() -> Option<TransportStats> + Send + 'static) {
        if let Ok(mut sender) = self.0.sender.lock() {
            *sender = Some(Box::new(stats));
        }
    }

    /// Records why the origin gave up, which says more than the broken download that follows.
    pub fn origin_failed(&self, cause: impl Into<Cause>) {
        if let Ok(mut error) = self.0.origin_error.lock() {
            *error = Some(cause.into());
        }
    }

    pub fn take_origin_error(&self) -> Option<Cause> {
        self.0.origin_error.lock().ok()?.take()
    }

    pub fn live(&self, time: Time) -> Live {
        Live { time, received: self.received(), sender: self.sender(), video: None }
    }
}
