//! Fitting hosts to their network, so that only its links limit a flow.

use std::time::Duration;

use base::{Bitrate, DataSize};

use super::{EndsId, Route, Topology};
use crate::host::TcpTuning;
use crate::link::{Direction, HELD_BYTES_CAP, LinkConfig, USUAL_MTU};

/// What a direction with no bottleneck is taken to carry.
const UNLIMITED: Bitrate = Bitrate::from_mbps(10_000.0);
/// Linux's own limit for a TCP sender. Links that need no more see an untuned TCP.
pub(crate) const DEFAULT_WINDOW: DataSize = DataSize::from_bytes(4 << 20);
/// Half of what a link can hold, so that one flow never meets that cap.
const LARGEST_WINDOW: DataSize = DataSize::from_bytes(HELD_BYTES_CAP.bytes() / 2);
/// A batch is about this much, so that it is small beside any usual queue.
const BATCH_SIZE: DataSize = DataSize::from_bytes(6 * 1500);
const SHORTEST_BATCH: Duration = Duration::from_micros(250);
pub(crate) const LONGEST_BATCH: Duration = Duration::from_micros(600);

impl Topology {
    /// The least MTU on the routes between `ends`.
    pub fn mtu(&self, ends: EndsId) -> u16 {
        let hops = self.interfaces(ends).flat_map(|it| self.route_of(it).hops());
        hops.map(|hop| self.config(*hop).mtu()).min().unwrap_or(USUAL_MTU)
    }
}

/// For the one of `ends` that `sends` in that direction.
pub(crate) fn tcp_tuning(topology: &Topology, ends: EndsId, sends: Direction) -> TcpTuning {
    let [send_window, receive_window] =
        [sends, sends.opposite()].map(|towards| window_for(held(topology, ends, towards)));
    TcpTuning { send_window, receive_window, mtu: topology.mtu(ends) }
}

/// A lost packet holds the window back for one more round trip.
pub(crate) fn window_for(in_flight: DataSize) -> DataSize {
    (in_flight + in_flight).clamp(DEFAULT_WINDOW, LARGEST_WINDOW)
}

/// What the routes between `ends` hold in one direction when they are full.
pub(crate) fn held(topology: &Topology, ends: EndsId, towards: Direction) -> DataSize {
    topology.interfaces(ends).map(|it| in_flight(topology, topology.route_of(it), towards)).sum()
}

/// What a route holds in one direction when it is full.
fn in_flight(topology: &Topology, route: &Route, towards: Direction) -> DataSize {
    let hops = route.hops_towards(towards);
    let rtt = hops.iter().map(|hop| topology.link(hop.link).config.longest_rtt()).sum();
    let links = || hops.iter().map(|hop| topology.config(*hop));
    let rate = links().filter_map(LinkConfig::peak_rate).reduce(Bitrate::min);
    let pipe = rate.unwrap_or(UNLIMITED).over(rtt);
    // No buffer could fill a queue that has no limit; a second pipe keeps the link busy.
    let queues = links().filter(|link| link.capacity.is_some());
    let queues = queues.map(|link| link.queue.limit().full_size().unwrap_or(pipe));
    pipe + queues.reduce(|sum, queue| sum + queue).unwrap_or(pipe)
}

/// The longest that packets of `topology` may be kept waiting for others.
pub(crate) fn batch_for(topology: &Topology) -> Duration {
    let hops = topology.links().flat_map(|(_, link)| [&link.config.down, &link.config.up]);
    let capacities = hops.flat_map(|link| &link.capacity);
    let spans = capacities.map(|capacity| capacity.mean().time_for(BATCH_SIZE));
    spans.min().unwrap_or_default().clamp(SHORTEST_BATCH, LONGEST_BATCH)
}
