//! Which end of the link has a flow's origin, and which its client.

use std::net::SocketAddr;
use std::sync::Arc;

use emulator::host::Host;

use super::Flow;

pub struct Route {
    pub origin: Arc<dyn Host>,
    pub client: Arc<dyn Host>,
    pub port: u16,
    /// The link knows a flow by the port at its server end, so a client there uses `port` too.
    pub client_port: u16,
}

impl Route {
    pub fn down(flow: &Flow) -> Route {
        let (origin, client) = (flow.ends.server.clone(), flow.ends.client.clone());
        Route { origin, client, port: flow.id.port(), client_port: 0 }
    }

    pub fn up(flow: &Flow) -> Route {
        let (origin, client) = (flow.ends.client.clone(), flow.ends.server.clone());
        Route { origin, client, port: flow.id.port(), client_port: flow.id.port() }
    }

    pub fn origin_address(&self) -> SocketAddr {
        SocketAddr::new(self.origin.address(), self.port)
    }
}
