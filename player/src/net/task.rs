//! Tasks that end with their owner.

use std::sync::Arc;

use emulator::host::Host;
use futures_util::future::{AbortHandle, abortable};
use tokio::sync::oneshot;

use super::Cause;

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
pub async fn apart<T: Send + 'static>(
    host: &Arc<dyn Host>,
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Cause> {
    let (sender, result) = oneshot::channel();
    let _task = Spawned::new(host, async { drop(sender.send(work.await)) });
    result.await.map_err(|_| "the network has closed".into())
}
