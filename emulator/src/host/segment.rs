//! TCP segments, for a host whose TCP is a model and not the operating system's.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::task::Waker;

use base::DataSize;
use bytes::Bytes;

/// One packet of a TCP connection. Sequence numbers never wrap; captures show their low 32 bits.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    pub sequence: u64,
    pub acknowledged: u64,
    /// As in the header: [`Segment::SYN`] and the like.
    pub flags: u8,
    /// The two ECN bits of the IP header.
    pub ecn: u8,
    /// As in the header, so before scaling.
    pub window: u16,
    /// These two are sent only with a SYN.
    pub window_scale: u8,
    pub mss: u16,
    /// Whether it left its sender in one burst with the segment before, so that a receiver's
    /// offload may join them.
    pub continues_burst: bool,
    pub timestamp: u32,
    pub timestamp_echo: u32,
    sack_count: u8,
    /// Counted from `acknowledged`.
    sacks: [(i32, i32); Segment::MOST_SACKS],
    pub payload: Bytes,
}

/// Sends and receives the segments of one connection, or receives those that open one.
pub trait SegmentSocket: Send {
    /// Sends and removes all of `segments`.
    fn send(&self, segments: &mut Vec<Segment>);
    /// Appends what has come. `reader` is woken when more has; in a stream, once for each batch.
    fn receive(&self, segments: &mut Vec<Segment>, reader: &Waker);
    fn tuning(&self) -> TcpTuning;
}

/// Gets the SYNs that come to a port and belong to no connection.
pub trait SegmentListener: Send {
    /// A new peer's socket, in which its SYN waits. Without one, `reader` is woken when one comes.
    fn accept(&self, reader: &Waker) -> Option<Box<dyn SegmentSocket>>;
}

/// A host's TCP ports.
pub trait SegmentPorts {
    fn listen(&self, port: u16) -> io::Result<Box<dyn SegmentListener>>;
    /// From `port`, or from any free port for 0.
    fn connect(&self, port: u16, to: SocketAddr) -> io::Result<Box<dyn SegmentSocket>>;
}

/// How both packet engines fit a host to its network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpTuning {
    /// The most that a connection from this host needs to have unacknowledged.
    pub send_window: DataSize,
    /// The same for the other end.
    pub receive_window: DataSize,
    /// The least on the routes, in IP bytes.
    pub mtu: u16,
}

impl Segment {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
    pub const ECE: u8 = 0x40;
    pub const CWR: u8 = 0x80;
    /// As many as fit the header, beside the timestamps.
    pub const MOST_SACKS: usize = 3;

    /// Whether it has any of `flags`.
    #[inline]
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// The sequence number after its own.
    #[inline]
    pub fn end(&self) -> u64 {
        self.sequence + self.payload.len() as u64 + u64::from(self.has(Self::SYN | Self::FIN))
    }

    #[inline]
    pub fn sacks(&self) -> impl ExactSizeIterator<Item = Range<u64>> {
        let at = |offset: i32| self.acknowledged.saturating_add_signed(offset.into());
        self.sacks[..self.sack_count.into()].iter().map(move |(start, end)| at(*start)..at(*end))
    }

    /// Adds a SACK block, if there is room. Set `acknowledged` first.
    pub fn add_sack(&mut self, block: &Range<u64>) {
        let offset = |at: u64| i32::try_from(at.wrapping_sub(self.acknowledged) as i64).ok();
        let offsets = offset(block.start).zip(offset(block.end));
        if let Some((slot, offsets)) = self.sacks.get_mut(usize::from(self.sack_count)).zip(offsets)
        {
            *slot = offsets;
            self.sack_count += 1;
        }
    }
}
