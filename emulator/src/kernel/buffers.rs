//! Socket and device buffers sized to the path, so that only the link limits a flow.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;
use traces::{Bitrate, DataSize};

use super::namespace::{read_sysctl, write_sysctl};
use crate::link::{LinkConfig, PathConfig};

/// What a direction with no bottleneck is taken to carry.
const UNLIMITED: Bitrate = Bitrate::from_mbps(10_000.0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Buffers {
    window: DataSize,
}

impl Buffers {
    /// Linux's own limit for a TCP sender, so that slow links see an untuned TCP.
    pub const SMALLEST: Buffers = Buffers { window: DataSize::from_bytes(4 << 20) };
    /// Half of what a link can hold, so that one flow never meets that cap.
    const LARGEST_WINDOW: DataSize = DataSize::from_bytes(crate::link::HELD_BYTES_CAP.bytes() / 2);

    pub fn for_path(path: &PathConfig) -> Buffers {
        let in_flight = |link: &LinkConfig| {
            let pipe = link.peak_rate().unwrap_or(UNLIMITED).over(path.longest_rtt());
            // No buffer could fill a queue that has no limit; a second pipe keeps the link busy.
            let queue = link.capacity.as_ref().and(link.queue.limit().full_size());
            pipe + queue.unwrap_or(pipe)
        };
        // A lost packet holds the window back for one more round trip.
        let most = in_flight(&path.down).max(in_flight(&path.up));
        Buffers { window: (most + most).clamp(Self::SMALLEST.window, Self::LARGEST_WINDOW) }
    }

    /// The most that one TCP sender has unacknowledged, and so the largest burst it can send.
    pub fn window(self) -> DataSize {
        self.window
    }

    /// A device queue that takes a whole window in small packets. A slot costs eight bytes.
    pub fn device_frames(self) -> u32 {
        (self.window.bytes() / 1000).clamp(16_384, 131_072) as u32
    }

    /// Raises the ceilings of TCP's buffer tuning in the calling thread's namespace.
    pub fn raise_tcp_limits(self) -> io::Result<()> {
        // A receiver offers only about half of its buffer as window.
        for (key, ceiling) in
            [("tcp_wmem", self.window.bytes()), ("tcp_rmem", 2 * self.window.bytes())]
        {
            let key = format!("net.ipv4.{key}");
            let limits = read_sysctl(&key)?;
            let (kept, highest) = limits.rsplit_once('\t').ok_or(io::ErrorKind::InvalidData)?;
            if highest.parse().is_ok_and(|highest: u64| highest < ceiling) {
                write_sysctl(&key, &format!("{kept} {ceiling}"))?;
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
        Buffers::for_path(&PathConfig::from_settings(settings).unwrap()).window().bytes()
    }

    #[test]
    fn a_slow_link_keeps_the_default_of_linux() {
        assert_eq!(window(&[("down", "30Mbit"), ("up", "12Mbit"), ("delay", "40ms")]), 4 << 20);
    }

    #[test]
    fn a_fast_link_gets_twice_its_pipe_and_queue() {
        let rates = [("down", "1Gbit"), ("up", "1Gbit"), ("delay", "40ms")];
        let queue = ("queue", "droptail:bytes=5000000");
        assert_eq!(window(&[&rates[..], &[queue]].concat()), 30_000_000);
    }

    #[test]
    fn no_window_can_fill_the_link_to_its_cap() {
        assert!(window(&[("delay", "10s")]) < crate::link::HELD_BYTES_CAP.bytes());
    }
}
