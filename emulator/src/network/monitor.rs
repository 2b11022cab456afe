//! A network's counters: each link's, and each flow's from end to end.

use std::sync::Arc;

use super::LinkId;
use crate::host::FlowId;
use crate::link::{Direction, EndToEnd, Monitor};

/// Reads a network's counters from any thread, while it runs and after.
#[derive(Debug, Clone)]
pub struct NetworkMonitor {
    pub(super) links: Arc<[Monitor]>,
}

impl NetworkMonitor {
    pub fn link(&self, link: LinkId) -> Monitor {
        self.links[link.index()].clone()
    }

    /// What became of the packets that the flow's server (`Down`) or client (`Up`) sent, across all
    /// its links and routes.
    pub fn flow(&self, flow: FlowId, direction: Direction) -> EndToEnd {
        let mut total = EndToEnd::default();
        for link in self.links.iter() {
            for side in Direction::BOTH {
                link.read(side, |stats| stats.add_end_to_end(flow, direction, &mut total));
            }
        }
        total
    }
}
