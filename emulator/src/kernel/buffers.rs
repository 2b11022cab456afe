//! Socket and device buffers sized to the path, so that only the link limits a flow.

use std::io;

use base::DataSize;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use super::namespace::{read_sysctl, write_sysctl};
use crate::link::Direction;
use crate::network::sizing::{DEFAULT_WINDOW, held, window_for};
use crate::network::{EndsId, Topology};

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
        let [sent, received] =
            [sends, sends.opposite()].map(|towards| held(topology, ends, towards));
        let [out_is_limited, back_is_limited] = [sends, sends.opposite()].map(|towards| {
            let mut hops = routes().flat_map(|route| route.hops_towards(towards));
            hops.any(|hop| topology.config(hop).capacity.is_some())
        });
        // The one direction that is left unlimited is the one that carries little.
        let burst = match (out_is_limited, back_is_limited) {
            (true, _) => sent,
            (false, true) => received,
            (false, false) => window_for(sent),
        };
        Buffers { send_window: window_for(sent), receive_window: window_for(received), burst }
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

/// Makes room for `size` of waiting packets, or for as much as `net.core.rmem_max` lets this user.
pub(super) fn grow_receive_buffer(socket: &Socket, size: DataSize) -> io::Result<()> {
    let bytes = size.bytes() as usize;
    setsockopt(socket, sockopt::RcvBufForce, &bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::{HELD_BYTES_CAP, PathConfig};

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
