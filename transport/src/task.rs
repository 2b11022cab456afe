//! Tasks that end with their owner, and the state that they share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use emulator::host::Host;
use futures_util::future::{AbortHandle, abortable};
use tokio::sync::oneshot;

use crate::error::Cause;

/// A task on a host, which is cancelled when this is dropped.
pub struct Spawned(AbortHandle);

impl Spawned {
    pub fn new(host: &Arc<dyn Host>, work: impl Future<Output = ()> + Send + 'static) -> Spawned {
        let (work, handle) = abortable(work);
        host.spawn(Box::pin(async { work.await.unwrap_or_default() }));
        Spawned(handle)
    }
}

impl Drop for Spawned {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The result of `work`, run as a task of its own. Work that wakes for every packet then does
/// not poll the cell's other flows each time.
pub async fn in_own_task<T: Send + 'static>(
    host: &Arc<dyn Host>,
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Cause> {
    let (sender, result) = oneshot::channel();
    let _task = Spawned::new(host, async { drop(sender.send(work.await)) });
    result.await.map_err(|_| "the network has closed".into())
}

/// A panic under the lock is reported where it happened, not again by everyone who comes after.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
