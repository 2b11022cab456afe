//! What a flow sees of a network: a clock, tasks and sockets at each end of the link.

mod segment;
mod tcp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use base::Time;
use futures_util::future::{Either, select};
pub use segment::{Segment, SegmentListener, SegmentPorts, SegmentSocket, TcpTuning};
pub use tcp::{TcpConnecting, TcpError, TcpListener, TcpOptions, TcpStream, TransportStats};
use tokio::sync::Notify;

pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The two ends of a cell's link. `down` runs from the server to the client.
#[derive(Clone)]
pub struct Ends {
    pub server: Arc<dyn Host>,
    pub client: Arc<dyn Host>,
}

/// One end of a link. Both ends' tasks run on one thread and share the link's clock.
pub trait Host: Send + Sync {
    fn address(&self) -> IpAddr;
    /// Its address on each route to the other end, [`address`](Self::address) first. Both ends list
    /// their routes in the same order.
    fn interfaces(&self) -> Vec<IpAddr> {
        vec![self.address()]
    }
    /// The largest IP packet that reaches the other end, as path MTU discovery would find it.
    fn mtu(&self) -> u16 {
        crate::link::USUAL_MTU
    }
    fn now(&self) -> Time;
    /// The wall-clock instant that stands for time zero, for libraries that count in `Instant`.
    fn epoch(&self) -> std::time::Instant;
    fn timer(&self) -> Box<dyn Timer>;
    /// Runs `task` until it ends or the cell does.
    fn spawn(&self, task: Task);
    /// A UDP socket on `port`, or on any free port for 0.
    fn udp(&self, port: u16) -> io::Result<Box<dyn DatagramSocket>>;
    /// As [`udp`](Self::udp), at any of the [`interfaces`](Self::interfaces).
    fn udp_at(&self, address: SocketAddr) -> io::Result<Box<dyn DatagramSocket>> {
        if address.ip() != self.address() {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        self.udp(address.port())
    }
    /// An unbound, non-blocking TCP socket for use with tokio. `Unsupported` on a virtual network.
    fn tcp(&self) -> io::Result<socket2::Socket>;
    /// As [`tcp`](Self::tcp), for Multipath TCP.
    fn mptcp(&self) -> io::Result<socket2::Socket> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Its ports, if it has no TCP but carries the segments of a model, as a virtual host does.
    /// `transport::tcp` has that model, and opens streams on either kind of host.
    fn segment_ports(&self) -> Option<&dyn SegmentPorts> {
        None
    }
    /// Listens on `port`. A host with a TCP of its own replaces this and
    /// [`tcp_connect`](Self::tcp_connect), which by default use the sockets above.
    fn tcp_listen(
        &self,
        port: u16,
        options: &TcpOptions,
    ) -> Result<Box<dyn TcpListener>, TcpError> {
        crate::socket::listen(self, port, options)
    }
    /// Connects from `port`, or from any free port for 0.
    fn tcp_connect(
        &self,
        port: u16,
        to: SocketAddr,
        options: &TcpOptions,
    ) -> Result<TcpConnecting, TcpError> {
        crate::socket::connect(self, port, to, options)
    }
}

/// A reusable alarm.
pub trait Timer: Send + Sync {
    /// Ready once `deadline` has come; otherwise wakes the task then. A call replaces the last.
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Time) -> Poll<()>;
}

pub trait DatagramSocket: Send + Sync {
    fn local_address(&self) -> SocketAddr;
    /// Sends without waiting. `ecn` is the two ECN bits of the IP header.
    fn send(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()>;
    /// As [`send`](Self::send), but it may wait for the next [`flush`](Self::flush), so that one
    /// system call sends many.
    fn queue(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        self.send(payload, to, ecn)
    }
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>>;
}

#[derive(Debug, Clone, Copy)]
pub struct Received {
    pub length: usize,
    pub from: SocketAddr,
    pub ecn: u8,
}

/// A flow's place in its cell. Its server end listens on [`FlowId::port`], which is how the link
/// tells whose a packet is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(pub u16);

impl FlowId {
    /// How many flows a cell may have.
    pub const LIMIT: u16 = 1000;
    const FIRST_PORT: u16 = 10_000;

    pub fn port(self) -> u16 {
        Self::FIRST_PORT + self.0
    }

    pub fn of_port(port: u16) -> Option<FlowId> {
        port.checked_sub(Self::FIRST_PORT).filter(|index| *index < Self::LIMIT).map(FlowId)
    }
}

impl dyn Host {
    pub async fn sleep_until(&self, deadline: Time) {
        let mut timer = self.timer();
        std::future::poll_fn(|cx| timer.poll_until(cx, deadline)).await;
    }
}

/// How a flow is measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sampling {
    /// The length of each row of its series.
    pub interval: Duration,
    /// Its totals leave out the rows that begin before this.
    pub warmup: Time,
}

impl Sampling {
    pub const EACH_SECOND: Sampling =
        Sampling { interval: Duration::from_secs(1), warmup: Time::ZERO };

    /// The row, from 0, that is open `elapsed` after the first began.
    pub fn row_at(self, elapsed: Duration) -> usize {
        (elapsed.as_nanos() / self.interval.as_nanos()) as usize
    }

    /// A last row that is shorter than this would only be noise.
    pub fn shortest_row(self) -> Duration {
        self.interval / 10
    }
}

/// Asks flows to end and return what they have. Clones share the signal.
#[derive(Debug, Clone, Default)]
pub struct Stop(Arc<(AtomicBool, Notify)>);

impl Stop {
    pub fn set(&self) {
        self.0.0.store(true, Ordering::SeqCst);
        self.0.1.notify_waiters();
    }

    pub fn is_set(&self) -> bool {
        self.0.0.load(Ordering::SeqCst)
    }

    pub async fn wait(&self) {
        let notified = self.0.1.notified();
        if !self.is_set() {
            notified.await;
        }
    }

    /// The result of `work`, or `None` if the signal comes first.
    pub async fn unless_set<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(self.wait()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((result, _)) => Some(result),
        }
    }
}
