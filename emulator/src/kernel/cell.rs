//! Two namespaces with a running link between them.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

use traces::{Seed, Time};

use super::buffers::Buffers;
use super::device::Devices;
use super::error::{Context, Error};
use super::namespace::Namespace;
use super::options::Options;
use super::pump::Pump;
use super::report::Report;
use super::waiter::{Clock, become_urgent};
use super::wiring::Wiring;
use crate::link::{Monitor, Path, PathConfig};

/// A link that carries whatever is sent in its two namespaces, until it is finished or dropped.
pub struct Cell {
    pub(super) wiring: Wiring,
    pub(super) clock: Clock,
    monitor: Monitor,
    orders: UnixStream,
    pump: JoinHandle<io::Result<(Report, Devices)>>,
}

impl Cell {
    /// Builds the cell; its link's time zero is when this returns. The process must have been
    /// through [`prepare`](super::prepare) or [`acquire_privilege`](super::acquire_privilege).
    pub fn start(path: &PathConfig, seed: Seed, options: Options) -> Result<Cell, Error> {
        Ok(Cell::start_after(path, seed, options, |_, _| ())?.0)
    }

    /// As [`start`](Self::start), but first gives `set_up` the server's and the client's
    /// namespace, so that the time a server takes to start is not taken from the trace.
    pub fn start_after<T>(
        path: &PathConfig,
        seed: Seed,
        options: Options,
        set_up: impl FnOnce(&Namespace, &Namespace) -> T,
    ) -> Result<(Cell, T), Error> {
        let (wiring, mut devices) = Wiring::new(&options, Buffers::for_path(path))?;
        let result = set_up(&wiring.server.namespace, &wiring.client.namespace);
        let Options { taps, precise, .. } = options;
        let (config, monitor) = (path.clone(), taps.monitor());
        let (orders, pumps_end) = UnixStream::pair().doing("create a socket pair")?;
        let (started, start) = std::sync::mpsc::sync_channel(1);
        let pump = std::thread::Builder::new().name("lab-pump".into()).spawn(move || {
            become_urgent();
            let path = Path::new(&config, seed, taps);
            let clock = Clock::start();
            started.send(clock).expect("the cell waits for its clock");
            let report = Pump::new(path, &mut devices, clock).run(pumps_end, precise)?;
            Ok((report, devices))
        });
        let pump = pump.doing("start the link's thread")?;
        let clock = start.recv().map_err(io::Error::other).doing("start the link")?;
        Ok((Cell { wiring, clock, monitor, orders, pump }, result))
    }

    pub fn server(&self) -> &Namespace {
        &self.wiring.server.namespace
    }

    pub fn client(&self) -> &Namespace {
        &self.wiring.client.namespace
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// The time on the link's clock.
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Whether every packet sent before this call has been delivered or dropped, and no other is
    /// on its way.
    pub fn is_empty(&mut self) -> bool {
        let mut answer = [0];
        let asked = self.orders.write_all(&[0]).and_then(|()| self.orders.read_exact(&mut answer));
        // A link that has failed carries nothing, and `finish` says why.
        asked.is_err() || answer == [1]
    }

    /// Stops the link, with whatever it still holds, and reports on it.
    pub fn finish(self) -> Result<Report, Error> {
        self.orders.shutdown(Shutdown::Write).doing("stop the link")?;
        let ended = self.pump.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let (mut report, devices) = ended.doing("move packets")?;
        let counted = self.wiring.drops().doing("read the namespaces' counters")?;
        report.unordered_drops = report.unordered_drops + counted;
        devices.close();
        Ok(report)
    }
}
