//! Hosts joined by links: a state machine with no clock and no I/O, which both engines drive.
//!
//! A [`Topology`] names the hosts and links, finds [`Route`]s, and lists the ends that send. Each
//! route has an [`Interface`] at either end. A [`Network`] takes a packet at one and gives it back
//! at the other; the hosts between exist only as the hand-over from one link to the next.
//!
//! An engine gives its flows a [`Running`], with their hosts, the counters and a [`Control`].

mod control;
mod forwarding;
mod monitor;
mod route;
pub(crate) mod sizing;
mod topology;

use std::sync::Arc;

pub use control::{Change, Control, ControlError};
pub use forwarding::{Arrival, Network};
pub use monitor::NetworkMonitor;
pub use route::{Hop, Route, RouteChoice, RouteError};
pub use topology::{EndsId, Interface, LinkId, NamedLink, Topology, TopologyError};

use crate::host::{Ends, FlowId};
pub use crate::link::EndToEnd;
use crate::link::{Direction, Monitor};

/// What flows see of a network that an engine is running.
#[derive(Clone)]
pub struct Running {
    pub(crate) ends: Arc<[Ends]>,
    pub(crate) monitor: NetworkMonitor,
    pub(crate) control: Control,
}

impl Running {
    pub fn ends(&self, ends: EndsId) -> &Ends {
        &self.ends[ends.index()]
    }

    pub fn monitor(&self, link: LinkId) -> Monitor {
        self.monitor.link(link)
    }

    /// See [`NetworkMonitor::flow`].
    pub fn flow(&self, flow: FlowId, direction: Direction) -> EndToEnd {
        self.monitor.flow(flow, direction)
    }

    /// All the counters, without the hosts, to keep after the run.
    pub fn network_monitor(&self) -> NetworkMonitor {
        self.monitor.clone()
    }

    pub fn control(&self) -> Control {
        self.control.clone()
    }
}
