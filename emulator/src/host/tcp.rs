//! TCP as a flow sees it, whoever implements it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use base::{Bitrate, DataSize};
use tokio::io::{AsyncRead, AsyncWrite};

/// A handshake that is under way.
pub type TcpConnecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn TcpStream>>> + Send>>;

/// The default is plain TCP with the host's own congestion control.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpOptions {
    /// The congestion control to send with, by its name in Linux.
    pub cca: Option<String>,
    /// Multipath TCP. A connection that falls back to plain TCP fails.
    pub multipath: bool,
}

pub trait TcpListener: Send {
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn TcpStream>>>;
}

/// A connection, with Nagle's algorithm off. Dropping it closes it; at an end with a chosen port
/// that is a reset, which frees the port and leaves no unsent data to load the link.
pub trait TcpStream: AsyncRead + AsyncWrite + Send + Unpin {
    /// The state of this end's sender, where the host can tell.
    fn stats(&self) -> Option<TransportStats>;

    /// Lets the reader sleep until `bytes` have come. It only saves work, and may be ignored.
    fn set_read_low_water(&mut self, _bytes: usize) -> io::Result<()> {
        Ok(())
    }

    /// As [`set_read_low_water`](Self::set_read_low_water), but unseen by the connection, which
    /// goes on as if the reader had read. Only a model can do that.
    fn defer_reads(&mut self, _bytes: usize) {}

    /// The bytes that the reader has slept through for that reason.
    fn deferred(&self) -> usize {
        0
    }
}

/// The sender's view of its connection, as in Linux's `tcp_info`.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct TransportStats {
    pub cwnd: DataSize,
    pub in_flight: DataSize,
    pub min_rtt: Duration,
    pub smoothed_rtt: Duration,
    pub delivery_rate: Bitrate,
    /// Packets sent again since the connection opened.
    pub retransmissions: u64,
}

/// Why a TCP socket could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TcpError {
    #[error("this host has no TCP sockets of the operating system; use transport::tcp on it")]
    Unsupported,
    #[error(
        "cannot open an MPTCP socket: {0}. It takes the engine kernel, on Linux 5.17 or later \
         with CONFIG_MPTCP"
    )]
    NoMultipath(io::Error),
    #[error(
        "this kernel's TCP has no congestion control {name:?}; it has {}. \
         Choose one of those, or load a module with `sudo modprobe tcp_{name}`",
        available.join(", ")
    )]
    MissingCca { name: String, available: Vec<String> },
    #[error(
        "the kernel refused the congestion control {name:?}: {cause}. Without root, a program may \
         choose only those in the sysctl net.ipv4.tcp_allowed_congestion_control"
    )]
    CcaRefused { name: String, cause: io::Error },
    #[error("cannot set up tcp: {0}")]
    Io(io::Error),
}

impl From<io::Error> for TcpError {
    fn from(error: io::Error) -> TcpError {
        match error.kind() {
            io::ErrorKind::Unsupported => TcpError::Unsupported,
            _ => TcpError::Io(error),
        }
    }
}
