//! Socket and device buffers sized to the path, so that only the link limits a flow.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;
use traces::{Bitrate, DataSize};

use super::namespace::{read_sysctl, write_sysctl};
use crate::link::{Direction, HELD_BYTES_CAP, LinkConfig, PathConfig};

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
    /// For the end that sends in `direction`.
    pub fn for_source(path: &PathConfig, direction: Direction) -> Buffers {
        let (out, back) = match direction {
            Direction::Down => (&path.down, &path.up),
            Direction::Up => (&path.up, &path.down),
        };
        let in_flight = |link: &LinkConfig| {
            let pipe = link.peak_rate().unwrap_or(UNLIMITED).over(path.longest_rtt());
            // No buffer could fill a queue that has no limit; a second pipe keeps the link busy.
            let queue = link.capacity.as_ref().and(link.queue.limit().full_size());
            pipe + queue.unwrap_or(pipe)
        };
        let (sent, received) = (in_flight(out), in_flight(back));
        // A lost packet holds the window back for one more round trip.
        let window =
            |in_flight: DataSize| (in_flight + in_flight).clamp(DEFAULT_WINDOW, LARGEST_WINDOW);
        // The one direction that is left unlimited is the one that carries little.
        let burst = match (&out.capacity, &back.capacity) {
            (Some(_), _) => sent,
            (None, Some(_)) => received,
            (None, None) => window(sent),
        };
        Buffers { send_window: window(sent), receive_window: window(received), burst }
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

    fn window(settings: &[(&str, &str)]) -> u64 {
        let path = PathConfig::from_settings(settings).unwrap();
        let [server, client] =
            Direction::BOTH.map(|direction| Buffers::for_source(&path, direction));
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
