//! HTTP/1.1 on a host's TCP, with hyper at both ends.

use std::convert::Infallible;
use std::future::{poll_fn, ready};
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use base::DataSize;
use bytes::Bytes;
use emulator::host::{Host, TcpError, TcpListener, TcpStream};
use http::header::{DATE, HOST, HeaderValue};
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Counters;
use super::origin::Origin;
use crate::error::Cause;
use crate::flow::Route;
use crate::task::{Spawned, in_own_task, lock};
use crate::{Flow, ORIGIN_NAME, tcp};

/// Linux gives up on a handshake after two minutes, which an outage in a trace may outlast.
/// This many attempts take about as long as it gives an open connection.
const CONNECT_ATTEMPTS: usize = 7;
/// With hundreds of slow cells, waking for every packet is a third of all the work. Packets are
/// acknowledged as they come either way, and a body's last byte still wakes its reader at once.
const READ_BATCH: u64 = 16 << 10;
/// On a model of TCP, hyper's work and its buffer for each flow would be most of the cost. Zeros
/// that wait to be read take no memory.
const DEFERRED_BATCH: u64 = 1 << 31;
/// hyper would read the wall clock, and captures of one seed would differ.
const FIXED_DATE: &str = "Thu, 01 Jan 1970 00:00:00 GMT";

/// A client, and the origin that it talks to.
pub struct Client {
    route: Route,
    options: tcp::Options,
    counters: Counters,
    connection: Option<(SendRequest<Empty<Bytes>>, Spawned)>,
    batches_reads: bool,
    expected: Arc<AtomicU64>,
    _origin: Spawned,
}

/// A stream as hyper owns it. It is shared, so that its sender's state can still be read.
struct Io {
    stream: Arc<Mutex<Box<dyn TcpStream>>>,
    /// How many more bytes are sure to come, given that a response has begun.
    expected: Arc<AtomicU64>,
    /// The reader sleeps until this much has come.
    batch: u64,
    /// Where reads are deferred instead, the counters that must not miss those bytes.
    deferring: Option<Counters>,
}

impl Client {
    pub fn open(
        flow: &Flow,
        route: Route,
        origin: Origin,
        batches_reads: bool,
    ) -> Result<Client, TcpError> {
        let mut options = tcp::Options { seed: flow.seed.derive("tcp"), ..Default::default() };
        options.slow_start_after_idle = flow.transport.slow_start_after_idle;
        options.socket.multipath = flow.multipath;
        let mut sending = options.clone();
        sending.socket.cca = Some(flow.transport.cca.name().to_owned());
        let listener = tcp::listen(&route.origin, route.port, &sending)?;
        let (counters, host) = (origin.counters.clone(), route.origin.clone());
        let _origin = Spawned::new(&route.origin, async move {
            let Err(error) = serve(host, listener, &origin).await;
            origin.counters.origin_failed(error);
        });
        let (connection, expected) = Default::default();
        Ok(Client { route, options, counters, connection, batches_reads, expected, _origin })
    }

    /// The first `batched` bytes of the response may be read in batches.
    pub async fn get(&mut self, path: &str, batched: DataSize) -> Result<StatusCode, Cause> {
        self.expected.store(batched.bytes(), Ordering::Relaxed);
        let (requests, _) = match &mut self.connection {
            Some(connection) => connection,
            none => {
                let mut io =
                    Io::new(connect(&self.route, &self.options).await?, self.expected.clone());
                if !self.batches_reads {
                    let watched = Arc::downgrade(&io.stream);
                    self.counters.watch_deferred(move || {
                        watched.upgrade().map_or(0, |it| lock(&it).deferred())
                    });
                    io.deferring = Some(self.counters.clone());
                }
                let (requests, connection) =
                    hyper::client::conn::http1::handshake(TokioIo::new(io)).await?;
                // A connection's error reaches whoever is waiting on it.
                none.insert((
                    requests,
                    Spawned::new(&self.route.client, async { drop(connection.await) }),
                ))
            }
        };
        requests.ready().await.map_err(with_cause)?;
        let request = Request::get(path).header(HOST, ORIGIN_NAME).body(Empty::new())?;
        let mut response = requests.send_request(request).await.map_err(with_cause)?;
        let counters = self.counters.clone();
        let body = async move {
            while let Some(frame) = response.frame().await {
                counters.add_received(frame.map_err(with_cause)?.data_ref().map_or(0, Bytes::len));
            }
            Ok(response.status())
        };
        in_own_task(&self.route.client, body).await?
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }
}

async fn connect(route: &Route, options: &tcp::Options) -> Result<Box<dyn TcpStream>, Cause> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match tcp::connect(&route.client, route.client_port, route.origin_address(), options)?.await
        {
            // The port is taken until the task that holds the last connection has been dropped.
            Err(error)
                if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::AddrNotAvailable)
                    && attempts < CONNECT_ATTEMPTS =>
            {
                tokio::task::yield_now().await;
            }
            result => return Ok(result?),
        }
    }
}

/// Serves the flow's one client. A new connection takes the place of the last.
async fn serve(
    host: Arc<dyn Host>,
    mut listener: Box<dyn TcpListener>,
    origin: &Origin,
) -> io::Result<Infallible> {
    let mut _connection;
    loop {
        let io = Io::new(poll_fn(|cx| listener.poll_accept(cx)).await?, Arc::default());
        let watched = Arc::downgrade(&io.stream);
        origin.counters.watch_sender(move || lock(&*watched.upgrade()?).stats());
        _connection = Spawned::new(&host, answer(io, origin.clone()));
    }
}

async fn answer(io: Io, origin: Origin) {
    let service = service_fn(|request: Request<_>| {
        let mut response = origin.respond(request.uri().path());
        response.headers_mut().insert(DATE, HeaderValue::from_static(FIXED_DATE));
        ready(Ok::<_, Infallible>(response))
    });
    let server = hyper::server::conn::http1::Builder::new();
    // The client notices a broken connection, and reports it.
    let _ = server.serve_connection(TokioIo::new(io), service).await;
}

/// hyper's messages leave out the system's reason.
fn with_cause(error: hyper::Error) -> Cause {
    match std::error::Error::source(&error) {
        Some(cause) => format!("{error}: {cause}").into(),
        None => error.into(),
    }
}

impl Io {
    fn new(stream: Box<dyn TcpStream>, expected: Arc<AtomicU64>) -> Io {
        Io { stream: Arc::new(Mutex::new(stream)), expected, batch: 1, deferring: None }
    }

    fn with<T>(&self, work: impl FnOnce(Pin<&mut dyn TcpStream>) -> T) -> T {
        work(Pin::new(&mut **lock(&self.stream)))
    }
}

impl AsyncRead for Io {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        self.deferring.iter().for_each(Counters::count_deferred);
        ready!(self.with(|stream| stream.poll_read(cx, buffer)))?;
        let read = (buffer.filled().len() - before) as u64;
        let left = self.expected.load(Ordering::Relaxed).saturating_sub(read);
        self.expected.store(left, Ordering::Relaxed);
        let batch =
            left.clamp(1, if self.deferring.is_some() { DEFERRED_BATCH } else { READ_BATCH });
        if std::mem::replace(&mut self.batch, batch) != batch {
            match self.deferring {
                Some(_) => lock(&self.stream).defer_reads(batch as usize),
                None => lock(&self.stream).set_read_low_water(batch as usize)?,
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Io {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write(cx, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write_vectored(cx, parts))
    }

    /// Without this, hyper would copy every body.
    fn is_write_vectored(&self) -> bool {
        self.with(|stream| stream.is_write_vectored())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(cx))
    }
}
