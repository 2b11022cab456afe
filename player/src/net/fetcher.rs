//! An origin and its client over either protocol, and the waiting that all flows share.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use emulator::host::{Host, Stop, Timer};
use http::StatusCode;
use traces::{DataSize, Time};

use super::content::{Content, Object};
use super::{Cause, Flow, Live, NetError, quic, tcp};
use crate::transport::{Protocol, TransportStats};
use crate::video::Video;

const TICK: Duration = Duration::from_millis(100);

/// Who serves whom.
pub struct Route {
    pub origin: Arc<dyn Host>,
    pub client: Arc<dyn Host>,
    pub port: u16,
    /// The link knows a flow by the port at its server end, so a client there uses `port` too.
    pub client_port: u16,
}

/// Downloads objects one after another. Dropping it closes the origin and the connection.
pub struct Fetcher {
    client: Client,
    host: Arc<dyn Host>,
    connection_per_request: bool,
    gauge: Gauge,
}

enum Client {
    Tcp(tcp::Client),
    Quic(Box<quic::Client>),
}

/// What can be read of a flow while a download is under way. Clones share it.
#[derive(Clone, Default)]
pub struct Gauge(Arc<Readings>);

#[derive(Default)]
struct Readings {
    received: AtomicU64,
    sender: Mutex<Option<Box<SenderStats>>>,
    origin_error: Mutex<Option<Cause>>,
}

type SenderStats = dyn Fn() -> Option<TransportStats> + Send;

impl Route {
    pub fn down(flow: &Flow) -> Route {
        let (origin, client) = (flow.ends.server.clone(), flow.ends.client.clone());
        Route { origin, client, port: flow.id.port(), client_port: 0 }
    }

    pub fn up(flow: &Flow) -> Route {
        let (origin, client) = (flow.ends.client.clone(), flow.ends.server.clone());
        Route { origin, client, port: flow.id.port(), client_port: flow.id.port() }
    }

    pub fn origin_address(&self) -> SocketAddr {
        SocketAddr::new(self.origin.address(), self.port)
    }
}

impl Fetcher {
    /// Starts the origin. The client connects at its first request, which pays for that.
    pub fn open(flow: &Flow, route: Route, video: Option<Video>) -> Result<Fetcher, NetError> {
        let (gauge, host, cca) = (Gauge::default(), route.client.clone(), &flow.transport.cca);
        let content = Content { video, gauge: gauge.clone() };
        let client = match flow.transport.protocol {
            Protocol::Tcp => Client::Tcp(tcp::Client::open(route, cca, content)?),
            Protocol::Quic => {
                super::check(flow.transport)?;
                let client = quic::Client::open(route, cca, flow.seed, content);
                Client::Quic(client.map_err(|cause| NetError::setup(Protocol::Quic, cause))?.into())
            }
        };
        let connection_per_request = flow.transport.connection_per_chunk;
        Ok(Fetcher { client, host, connection_per_request, gauge })
    }

    pub fn gauge(&self) -> Gauge {
        self.gauge.clone()
    }

    /// Downloads `object`, which must have `size` bytes, and returns when the last one came.
    pub async fn fetch(&mut self, object: Object, size: DataSize) -> Result<Time, NetError> {
        let before = self.gauge.received();
        let (protocol, result) = match &mut self.client {
            Client::Tcp(client) => (Protocol::Tcp, client.get(object, size).await),
            Client::Quic(client) => (Protocol::Quic, client.get(object).await),
        };
        let received = self.gauge.received() - before;
        let cause = match result {
            Ok(StatusCode::OK) if received == size => return Ok(self.host.now()),
            Ok(StatusCode::OK) => format!("only {received} of {size} came").into(),
            Ok(status) => format!("the origin answered {status}").into(),
            Err(cause) => cause,
        };
        let cause = self.gauge.take_origin_error().unwrap_or(cause);
        Err(NetError::Download { path: object.path(), protocol, cause })
    }

    /// Ends a request: returns the sender's state, and hangs up if each request has its own
    /// connection.
    pub fn finish_request(&mut self) -> Option<TransportStats> {
        let stats = self.gauge.sender();
        match &mut self.client {
            _ if !self.connection_per_request => {}
            Client::Tcp(client) => client.hang_up(),
            Client::Quic(client) => client.hang_up(),
        }
        stats
    }
}

impl Gauge {
    pub fn received(&self) -> DataSize {
        DataSize::from_bytes(self.0.received.load(Ordering::Relaxed))
    }

    pub fn add_received(&self, bytes: usize) {
        self.0.received.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn sender(&self) -> Option<TransportStats> {
        self.0.sender.lock().ok()?.as_ref()?()
    }

    /// Makes `stats` the source of the sender's state, in place of an earlier connection's.
    pub fn watch_sender(&self, stats: impl Fn() -> Option<TransportStats> + Send + 'static) {
        if let Ok(mut sender) = self.0.sender.lock() {
            *sender = Some(Box::new(stats));
        }
    }

    /// Records why the origin gave up, which says more than the broken download that follows.
    pub fn origin_failed(&self, cause: impl Into<Cause>) {
        if let Ok(mut error) = self.0.origin_error.lock() {
            *error = Some(cause.into());
        }
    }

    fn take_origin_error(&self) -> Option<Cause> {
        self.0.origin_error.lock().ok()?.take()
    }

    pub fn live(&self, time: Time) -> Live {
        Live { time, received: self.received(), sender: self.sender(), video: None }
    }
}

/// Waits for a flow's steps, until a stop or a deadline, and ticks meanwhile.
pub struct Watch<'a> {
    host: &'a Arc<dyn Host>,
    stop: &'a Stop,
    deadline: Time,
    timer: Box<dyn Timer>,
    next_tick: Time,
}

impl<'a> Watch<'a> {
    pub fn new(flow: &Flow<'a>, deadline: Option<Time>) -> Watch<'a> {
        let host = &flow.ends.client;
        let (deadline, next_tick) = (deadline.unwrap_or(Time::MAX), host.now() + TICK);
        Watch { host, stop: flow.stop, deadline, timer: host.timer(), next_tick }
    }

    /// The result of `work`, or `None` if the flow must end first.
    pub async fn during<T>(
        &mut self,
        work: impl Future<Output = T>,
        mut tick: impl FnMut(Time),
    ) -> Option<T> {
        let mut work = pin!(work);
        let stop = self.stop;
        let watched = poll_fn(|cx| {
            while self.timer.poll_until(cx, self.next_tick.min(self.deadline)).is_ready() {
                if self.deadline <= self.next_tick {
                    return Poll::Ready(None);
                }
                let now = self.host.now();
                tick(now);
                while self.next_tick <= now {
                    self.next_tick += TICK;
                }
            }
            work.as_mut().poll(cx).map(Some)
        });
        stop.unless_set(watched).await?
    }

    /// Waits until `time`. `None` if the flow must end first.
    pub async fn until(&mut self, time: Time, tick: impl FnMut(Time)) -> Option<()> {
        self.during(self.host.sleep_until(time), tick).await
    }
}
