//! Socket and device buffers sized to the path, so that only the link limits a flow.

use std::io;

use base::{Bitrate, DataSize};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use super::namespace::{read_sysctl, write_sysctl};
use crate::link::{Direction, HELD_BYTES_CAP, LinkConfig};
use crate::network::{EndsId, Route, Topology};

/// What a direction with no bottleneck is taken to carry.
const UNLIMITED: Bitrate = Bitrate::from_mbps(10_000.0);
/// Linux's own limit for a TCP sender. Links that need no more see an untuned TCP.
const DEFAULT_WINDOW: DataSize = DataSize::from_bytes(4 << 20);
/// Half of what a link can hold, so that one flow never meets that cap.
const LARGEST_WINDOW: DataSize = DataSize::from_bytes(HELD_BYTES_CAP.bytes() / 2);

/// What one end of a path needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Buffers {
    /// The most that a TCP flow from this end has unacknowledged.
    pub send_window: DataSize,
    receive_window: DataSize,
    /// The most that this end is likely to send at once.
    pub burst: DataSize,
}

impl Buffers {
    /// For the one of `ends` that `sends` in that direction.
    pub fn for_source(topology: &Topology, ends: EndsId, sends: Direction) -> Buffers {
        let routes = || topology.interfaces(ends).map(|interface| topology.route_of(interface));
        let [sent, received] = [sends, sends.opposite()]
            .map(|towards| routes().map(|route| in_flight(topology, route, towards)).sum());
        let [out_is_limited, back_is_limited] = [sends, sends.opposite()].map(|towards| {
            let mut hops = routes().flat_map(|route| route.hops_towards(towards));
            hops.any(|hop| topology.config(hop).capacity.is_some())
        });
        // A lost packet holds the window back for one more round trip.
        let window =
            |in_flight: DataSize| (in_flight + in_flight).clamp(DEFAULT_WINDOW, LARGEST_WINDOW);
        // The one direction that is left unlimited is the one that carries little.
        let burst = match (out_is_limited, back_is_limited) {
            (true, _) => sent,
            (false, true) => received,
            (false, false) => window(sent),
        };
        Buffers { send_window: window(sent), receive_window: window(received), burst }
    }

    pub fn exceeds(self, other: Buffers) -> bool {
        self.send_window > other.send_window || self.receive_window > other.receive_window
    }

    /// Raises the ceilings of TCP's buffer tuning in the calling thread's namespace.
    pub fn raise_tcp_limits(self) -> io::Result<()> {
        // A receiver offers only about half of its buffer as window.
        let needs = [
            ("net.ipv4.tcp_wmem", self.send_window, 1),
            ("net.ipv4.tcp_rmem", self.receive_window, 2),
        ];
        for (key, window, factor) in needs.into_iter().filter(|need| need.1 > DEFAULT_WINDOW) {
            let (limits, ceiling) = (read_sysctl(key)?, factor * window.bytes());
            let (kept, highest) = limits.rsplit_once('\t').ok_or(io::ErrorKind::InvalidData)?;
            if highest.parse().is_ok_and(|highest: u64| highest < ceiling) {
                write_sysctl(key, &format!("{kept} {ceiling}"))?;
            }
        }
        Ok(())
    }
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

/// Makes room for `size` of waiting packets, or for as much as `net.core.rmem_max` lets this user.
pub(super) fn grow_receive_buffer(socket: &Socket, size: DataSize) -> io::Result<()> {
    let bytes = size.bytes() as usize;
    setsockopt(socket, sockopt::RcvBufForce, &bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::PathConfig;

    fn window(settings: &[(&str, &str)]) -> u64 {
        let path = PathConfig::from_settings(settings).unwrap();
        let topology = Topology::single(&path, base::Seed(1));
        let [server, client] = Direction::BOTH
            .map(|direction| Buffers::for_source(&topology, EndsId::FIRST, direction));
        assert_eq!(server.send_window, client.receive_window);
        server.send_window.bytes()
    }

    #[test]
    fn a_slow_link_keeps_the_default_of_linux() {
        assert_eq!(window(&[("down", "30Mbit"), ("delay", "40ms")]), 4 << 20);
    }

    #[test]
    fn a_fast_link_gets_twice_its_pipe_and_queue() {
        let rates = [("down", "1Gbit"), ("up", "1Gbit"), ("delay", "40ms")];
        let queue = ("queue", "droptail:bytes=5000000");
        assert_eq!(window(&[&rates[..], &[queue]].concat()), 30_000_000);
    }

    #[test]
    fn no_window_can_fill_the_link_to_its_cap() {
        assert!(window(&[("delay", "10s")]) < HELD_BYTES_CAP.bytes());
    }
}
