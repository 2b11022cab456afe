//! A cell's links while it runs: the changes that its scenario replays, and those made by hand.

use emulator::network::Running;

use super::{CellError, CellOptions};
use crate::control::{Changes, Plan, Steered};
use crate::scenario::{Cell, Engine};
use crate::{CellFile, Event, Sink};

/// Nothing changes the links once it is dropped.
pub struct Steering<'a> {
    cell: &'a Cell,
    network: Running,
    /// Absent where nothing could change them.
    links: Option<Steered>,
    is_real_time: bool,
}

impl<'a> Steering<'a> {
    pub fn begin(
        cell: &'a Cell,
        options: &CellOptions,
        sink: &dyn Sink,
        network: &Running,
    ) -> Result<Steering<'a>, CellError> {
        let is_real_time = options.engine == Engine::Kernel;
        let mut steering = Steering { cell, network: network.clone(), links: None, is_real_time };
        let endpoint = options.endpoint.filter(|_| is_real_time);
        if endpoint.is_none() && cell.changes.iter().all(Changes::is_empty) {
            return Ok(steering);
        }
        let mut plan = Plan::new(&cell.topology, cell.seed);
        plan.changes = &cell.changes;
        for (_, link) in cell.topology.links() {
            plan.files.push(sink.place_of(cell, CellFile::Changes { link: &link.name })?);
        }
        let epoch = is_real_time.then(|| network.ends(cell.flows[0].ends).client.epoch());
        let links = plan.begin(network.control(), network.network_monitor(), epoch)?;
        if let Some(endpoint) = endpoint {
            endpoint.attach(&links);
            sink.event(Event::Steerable { cell: cell.index, links: &links });
        }
        steering.links = Some(links);
        Ok(steering)
    }

    /// Makes the scenario's changes on a virtual clock. In real time a thread does.
    pub async fn replay(&self) {
        let Some(links) = self.links.as_ref().filter(|_| !self.is_real_time) else { return };
        let clock = &*self.network.ends(self.cell.flows[0].ends).client;
        while let Some(next) = links.replay_until(clock.now()) {
            clock.sleep_until(next).await;
        }
    }
}
