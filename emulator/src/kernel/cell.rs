//! Two namespaces with a running link between them.

use traces::{Seed, Time};

use super::error::{Context, Error};
use super::namespace::Namespace;
use super::options::Options;
use super::pool::Lease;
use super::report::Report;
use super::timing::Clock;
use super::wiring::Wiring;
use super::worker::Plan;
use crate::link::{Monitor, PathConfig};

/// A link that carries whatever is sent in its two namespaces, until it is finished or dropped.
pub struct Cell {
    pub(super) wiring: Wiring,
    pub(super) clock: Clock,
    monitor: Monitor,
    lease: Lease,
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
        let (wiring, devices) = Wiring::new(path, &options)?;
        let result = set_up(&wiring.server.namespace, &wiring.client.namespace);
        let monitor = options.taps.monitor();
        let plan = Plan { path: path.clone(), seed, taps: options.taps, devices };
        let (lease, clock) = Lease::take(plan, options.precise).doing("start the link")?;
        Ok((Cell { wiring, clock, monitor, lease }, result))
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
    pub fn is_empty(&self) -> bool {
        // A link that has failed carries nothing, and `finish` says why.
        self.lease.is_empty().unwrap_or(true)
    }

    /// Stops the link, with whatever it still holds, and reports on it.
    pub fn finish(self) -> Result<Report, Error> {
        let (mut report, devices) = self.lease.finish().doing("move packets")?;
        let counted = self.wiring.drops().doing("read the namespaces' counters")?;
        report.unordered_drops = report.unordered_drops + counted;
        devices.close();
        Ok(report)
    }
}
