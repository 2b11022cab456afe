//! Namespaces with a running network between them.

use base::Time;

use super::error::{Context, Error};
use super::namespace::Namespace;
use super::options::Options;
use super::report::Report;
use super::timing::Clock;
use super::wiring::Namespaces;
use super::worker::{CellSetup, Lease};
use crate::link::Monitor;
use crate::network::{Control, EndsId, LinkId, NetworkMonitor, Topology};

/// A network that carries whatever is sent in its namespaces, until it is finished or dropped.
pub struct Cell {
    namespaces: Namespaces,
    pub(super) clock: Clock,
    monitor: NetworkMonitor,
    control: Control,
    lease: Lease,
}

impl Cell {
    /// Builds the cell; its time zero is when this returns. `set_up` comes first, so that the time
    /// a server takes to start is not taken from a trace. The process must have been through
    /// [`prepare`](super::prepare) or [`acquire_privilege`](super::acquire_privilege).
    pub fn start_network<T>(
        topology: &Topology,
        options: Options,
        set_up: impl FnOnce(&Namespaces) -> T,
    ) -> Result<(Cell, T), Error> {
        let (namespaces, devices) = Namespaces::create(topology, &options)?;
        let result = set_up(&namespaces);
        let setup = CellSetup { topology: topology.clone(), taps: options.taps, devices };
        let (lease, clock, monitor) =
            Lease::take(setup, options.precise).doing("start the link")?;
        // A control that outlives the cell must not keep its namespaces.
        let (remote, held) = (lease.remote(), std::sync::Arc::downgrade(&namespaces.0));
        let control = Control::new(topology, move |change, after| {
            let at = remote.apply(change, after)?;
            held.upgrade().map(Namespaces).inspect(|namespaces| namespaces.grow_buffers(after));
            Some(at)
        });
        Ok((Cell { namespaces, clock, monitor, control, lease }, result))
    }

    pub fn namespaces(&self) -> &Namespaces {
        &self.namespaces
    }

    /// Of the first pair of ends.
    pub fn server(&self) -> &Namespace {
        self.namespaces.server(EndsId::FIRST)
    }

    /// Of the first pair of ends.
    pub fn client(&self) -> &Namespace {
        self.namespaces.client(EndsId::FIRST)
    }

    /// Of the first link.
    pub fn monitor(&self) -> Monitor {
        self.monitor.link(LinkId::FIRST)
    }

    pub fn network_monitor(&self) -> NetworkMonitor {
        self.monitor.clone()
    }

    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// The time on the network's clock.
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Whether every packet sent before this call has been delivered or dropped, and no other is
    /// on its way.
    pub fn is_empty(&self) -> bool {
        // A network that has failed carries nothing, and `finish` says why.
        self.lease.is_empty().unwrap_or(true)
    }

    /// Stops the network, with whatever it still holds, and reports on it.
    pub fn finish(self) -> Result<Report, Error> {
        let (mut report, devices) = self.lease.finish().doing("move packets")?;
        let counted = self.namespaces.drops().doing("read the namespaces' counters")?;
        report.unordered_drops = report.unordered_drops + counted;
        devices.close();
        Ok(report)
    }
}
