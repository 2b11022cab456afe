//! A flow on a thread of its own, so that on `kernel` a slow agent holds up no other flow.

use std::sync::mpsc;
use std::thread::Scope;

use emulator::host::Stop;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::{CellError, STACK_BYTES};
use crate::kinds::{Context, Figures, Ready, Wire};

type Reply = oneshot::Sender<Result<Box<dyn Figures>, CellError>>;

const PANICKED: &str = "a flow panicked; its message is on standard error";

pub struct OwnThread {
    start: mpsc::Sender<(Wire, Handle, Reply)>,
    /// Set when this is dropped, since a cell that fails waits for its threads.
    stop: Stop,
}

impl OwnThread {
    /// Agents cannot move between threads, so the flow is also prepared on its own.
    pub fn prepare<'scope, 'a: 'scope>(
        scope: &'scope Scope<'scope, '_>,
        context: Context<'a>,
    ) -> Result<OwnThread, CellError> {
        let ((start, started), (report, prepared)) = (mpsc::channel(), mpsc::channel());
        let work = move || {
            let mut ready = match context.flow.traffic.prepare(context) {
                Ok(ready) => ready,
                Err(error) => return drop(report.send(Err(error))),
            };
            drop(report.send(Ok(())));
            if let Ok((wire, runtime, reply)) = started.recv() {
                // The cell's thread goes on driving the sockets, the timers and spawned tasks.
                let played = Handle::block_on(&runtime, async { ready.run(wire).await });
                drop(Reply::send(reply, played));
            }
        };
        let thread = std::thread::Builder::new().name("flow".to_owned()).stack_size(STACK_BYTES);
        thread.spawn_scoped(scope, work)?;
        prepared.recv().map_err(|_| PANICKED)??;
        Ok(OwnThread { start, stop: Stop::default() })
    }
}

impl Ready for OwnThread {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let (reply, played) = oneshot::channel();
        self.stop = wire.stop.clone();
        drop(self.start.send((wire, Handle::current(), reply)));
        Box::pin(async { played.await.map_err(|_| PANICKED)? })
    }
}

impl Drop for OwnThread {
    fn drop(&mut self) {
        self.stop.set();
    }
}
