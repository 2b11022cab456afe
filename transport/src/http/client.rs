//! The client of either protocol, and the readings that it leaves for an observer.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use base::{DataSize, Time};
use emulator::host::Host;
use futures_util::task::AtomicWaker;
use http::StatusCode;

use super::origin::{Content, Origin};
use super::{Body, http1, http3};
use crate::error::Cause;
use crate::flow::Route;
use crate::task::lock;
use crate::{Error, Flow, Progress, Protocol, TransportStats};

/// Downloads objects one after another. Dropping it closes the origin and the connection.
pub struct Client {
    version: Version,
    host: Arc<dyn Host>,
    connection_per_request: bool,
    reads_promptly: bool,
    counters: Counters,
}

enum Version {
    Http1(http1::Client),
    Http3(Box<http3::Client>),
}

/// What can be read of a flow while a download is under way. Clones share it.
#[derive(Clone, Default)]
pub struct Counters(Arc<Readings>);

#[derive(Default)]
struct Readings {
    received: AtomicU64,
    /// Reads the bytes that have come while their reader sleeps.
    deferred: Mutex<Option<Box<dyn Fn() -> usize + Send>>>,
    /// The most that both have added up to. Bytes are in neither on their way through hyper.
    arrived: AtomicU64,
    /// Who waits for `received` to reach `awaited`.
    waiter: AtomicWaker,
    awaited: AtomicU64,
    sender: Mutex<Option<Box<ReadStats>>>,
    origin_error: Mutex<Option<Cause>>,
}

type ReadStats = dyn Fn() -> Option<TransportStats> + Send;

impl Client {
    /// Starts an origin at the flow's server, which answers a path with what `content` gives for
    /// it, or with 404. The client connects at its first request, which pays for that.
    pub fn open(
        flow: &Flow,
        content: impl Fn(&str) -> Option<io::Result<Body>> + Send + Sync + 'static,
    ) -> Result<Client, Error> {
        Client::start(flow, Route::new(flow, false), Some(Arc::new(content)), true)
    }

    /// As [`open`](Self::open), for a second connection of the same flow beside that one.
    pub fn open_second(
        flow: &Flow,
        content: impl Fn(&str) -> Option<io::Result<Body>> + Send + Sync + 'static,
    ) -> Result<Client, Error> {
        let mut second = *flow;
        second.seed = flow.seed.derive("second connection");
        Client::start(&second, Route::second(flow), Some(Arc::new(content)), true)
    }

    /// With an origin of zeros, at the flow's client if `upload`. It counts every byte as it comes.
    pub(crate) fn of_zeros(flow: &Flow, upload: bool) -> Result<Client, Error> {
        Client::start(flow, Route::new(flow, upload), None, false)
    }

    /// With an origin of zeros. It reads in batches as [`open`](Self::open)'s does, which shows in
    /// TCP's ACKs and in how its receive window grows.
    pub(crate) fn for_replay(flow: &Flow) -> Result<Client, Error> {
        Client::start(flow, Route::new(flow, false), None, true)
    }

    fn start(
        flow: &Flow,
        route: Route,
        content: Option<Content>,
        batches_reads: bool,
    ) -> Result<Client, Error> {
        let (counters, host) = (Counters::default(), route.client.clone());
        let origin = Origin { content, counters: counters.clone() };
        let version = match flow.transport.protocol {
            Protocol::Tcp => {
                Version::Http1(http1::Client::open(flow, route, origin, batches_reads)?)
            }
            Protocol::Quic if flow.multipath => {
                return Err(Error::Quic("it has one path; multipath is for TCP".into()));
            }
            Protocol::Quic => {
                crate::check(flow.transport)?;
                let client = http3::Client::open(route, &flow.transport.cca, flow.seed, origin);
                Version::Http3(client.map_err(Error::Quic)?.into())
            }
        };
        let connection_per_request = flow.transport.connection_per_chunk;
        Ok(Client { version, host, connection_per_request, reads_promptly: false, counters })
    }

    pub fn counters(&self) -> Counters {
        self.counters.clone()
    }

    /// Whether later downloads are read as each packet comes, and not in batches. That costs CPU,
    /// and keeps the [`Counters`] exact.
    pub fn read_promptly(&mut self, promptly: bool) {
        self.reads_promptly = promptly;
    }

    /// Downloads `path`, which must have `size` bytes, and returns when the last one came.
    pub async fn get(&mut self, path: String, size: DataSize) -> Result<Time, Error> {
        let before = self.counters.received();
        let (protocol, result) = match &mut self.version {
            Version::Http1(client) => {
                let batched = if self.reads_promptly { DataSize::ZERO } else { size };
                (Protocol::Tcp, client.get(&path, batched).await)
            }
            Version::Http3(client) => {
                (Protocol::Quic, client.get(&path, self.reads_promptly).await)
            }
        };
        let received = self.counters.received() - before;
        let cause = match result {
            Ok(StatusCode::OK) if received == size => return Ok(self.host.now()),
            Ok(StatusCode::OK) => format!("only {received} of {size} came").into(),
            Ok(status) => format!("the origin answered {status}").into(),
            Err(cause) => cause,
        };
        let cause = lock(&self.counters.0.origin_error).take().unwrap_or(cause);
        Err(Error::Download { path, protocol, cause })
    }

    /// Ends a request: returns the sender's state, and hangs up if each request has its own
    /// connection.
    pub fn finish_request(&mut self) -> Option<TransportStats> {
        let stats = self.counters.sender();
        if self.connection_per_request {
            self.hang_up();
        }
        stats
    }

    /// Closes the connection, which is how a download that was dropped is given up.
    pub fn hang_up(&mut self) {
        match &mut self.version {
            Version::Http1(client) => client.hang_up(),
            Version::Http3(client) => client.hang_up(),
        }
    }
}

impl Counters {
    /// The payload that has arrived so far, over all requests.
    pub fn received(&self) -> DataSize {
        self.count_deferred();
        DataSize::from_bytes(self.0.arrived.load(Ordering::Relaxed))
    }

    /// Ready once `size` has been read, over all requests. A call replaces the last.
    pub fn poll_received(&self, cx: &mut Context<'_>, size: DataSize) -> Poll<()> {
        self.0.awaited.store(size.bytes(), Ordering::Relaxed);
        self.0.waiter.register(cx.waker());
        if self.received() >= size { Poll::Ready(()) } else { Poll::Pending }
    }

    pub fn progress(&self, time: Time) -> Progress {
        Progress { time, received: self.received(), sender: self.sender() }
    }

    pub(super) fn add_received(&self, bytes: usize) {
        let before = self.0.received.fetch_add(bytes as u64, Ordering::Relaxed);
        if (before + 1..=before + bytes as u64).contains(&self.0.awaited.load(Ordering::Relaxed)) {
            self.0.waiter.wake();
        }
    }

    pub(super) fn count_deferred(&self) {
        let deferred = lock(&self.0.deferred).as_ref().map_or(0, |read| read() as u64);
        self.0
            .arrived
            .fetch_max(self.0.received.load(Ordering::Relaxed) + deferred, Ordering::Relaxed);
    }

    pub(super) fn watch_deferred(&self, deferred: impl Fn() -> usize + Send + 'static) {
        *lock(&self.0.deferred) = Some(Box::new(deferred));
    }

    /// Makes `stats` the source of the sender's state, in place of an earlier connection's.
    pub(super) fn watch_sender(&self, stats: impl Fn() -> Option<TransportStats> + Send + 'static) {
        *lock(&self.0.sender) = Some(Box::new(stats));
    }

    /// Records why the origin gave up, which says more than the broken download that follows.
    pub(super) fn origin_failed(&self, cause: impl Into<Cause>) {
        *lock(&self.0.origin_error) = Some(cause.into());
    }

    fn sender(&self) -> Option<TransportStats> {
        lock(&self.0.sender).as_ref()?()
    }
}
