//! HTTP/1.1 on the kernel's TCP, with hyper at both ends.

mod batched;
mod socket;

use std::convert::Infallible;
use std::future::ready;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use batched::Batched;
use bytes::Bytes;
use emulator::host::Host;
use http::header::HOST;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
pub use socket::{cca_of, check, set_cca};
use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use traces::DataSize;

use super::content::{Content, Object};
use super::gauge::Gauge;
use super::route::Route;
use super::task::{Spawned, apart};
use super::{Cause, NetError, ORIGIN_NAME};
use crate::transport::{Cca, Protocol};

/// Linux gives up on a handshake after two minutes, which an outage in a trace may outlast.
/// This many attempts take about as long as it gives an open connection.
const CONNECT_ATTEMPTS: usize = 7;

/// A client, and the origin that it talks to.
pub struct Client {
    route: Route,
    gauge: Gauge,
    connection: Option<(SendRequest<Empty<Bytes>>, Spawned)>,
    expected: Arc<AtomicU64>,
    _origin: Spawned,
}

impl Client {
    pub fn open(route: Route, cca: &Cca, content: Content) -> Result<Client, NetError> {
        let failed = |cause: io::Error| match cause.kind() {
            ErrorKind::Unsupported => NetError::NoTcp,
            _ => NetError::setup(Protocol::Tcp, cause),
        };
        let listener = bound(&route.origin, route.port).map_err(failed)?;
        set_cca(&SockRef::from(&listener), cca)?;
        let listener = listener.listen(16).map_err(failed)?;
        let (gauge, gauge_of_origin) = (content.gauge.clone(), content.gauge.clone());
        let origin = serve(route.origin.clone(), listener, cca.clone(), content);
        let _origin = Spawned::new(&route.origin, async move {
            let Err(error) = origin.await;
            gauge_of_origin.origin_failed(error);
        });
        Ok(Client { route, gauge, connection: None, expected: Arc::default(), _origin })
    }

    pub async fn get(&mut self, object: Object, size: DataSize) -> Result<StatusCode, Cause> {
        // A bulk flow's series needs every byte counted as it comes.
        let is_batched = matches!(object, Object::Chunk { .. });
        self.expected.store(if is_batched { size.bytes() } else { 0 }, Ordering::Relaxed);
        let (requests, _) = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(connect(&self.route, self.expected.clone()).await?),
        };
        requests.ready().await.map_err(with_cause)?;
        let request = Request::get(object.path()).header(HOST, ORIGIN_NAME).body(Empty::new())?;
        let mut response = requests.send_request(request).await.map_err(with_cause)?;
        let gauge = self.gauge.clone();
        let body = async move {
            while let Some(frame) = response.frame().await {
                gauge.add_received(frame.map_err(with_cause)?.data_ref().map_or(0, Bytes::len));
            }
            Ok(response.status())
        };
        apart(&self.route.client, body).await?
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }
}

fn bound(host: &Arc<dyn Host>, port: u16) -> io::Result<TcpSocket> {
    let socket = host.tcp()?;
    socket.set_tcp_nodelay(true)?;
    if port != 0 {
        socket.set_reuse_address(true)?;
        // A reset leaves no closing connection in the way of the next one on this port, and no
        // unsent data to load the link after the flow has ended.
        socket.set_linger(Some(Duration::ZERO))?;
    }
    socket.bind(&SocketAddr::new(host.address(), port).into())?;
    Ok(TcpSocket::from_std_stream(socket.into()))
}

async fn connect(
    route: &Route,
    expected: Arc<AtomicU64>,
) -> Result<(SendRequest<Empty<Bytes>>, Spawned), Cause> {
    let mut attempts = 0;
    let stream = loop {
        attempts += 1;
        match bound(&route.client, route.client_port)?.connect(route.origin_address()).await {
            // The port is taken until the task that holds the last connection has been dropped.
            Err(error)
                if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::AddrNotAvailable)
                    && attempts < CONNECT_ATTEMPTS =>
            {
                tokio::task::yield_now().await;
            }
            result => break result?,
        }
    };
    let stream = Batched::new(stream, expected);
    let (requests, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    // A connection's error reaches whoever is waiting on it.
    Ok((requests, Spawned::new(&route.client, async { drop(connection.await) })))
}

/// Serves the flow's one client. A new connection takes the place of the last.
async fn serve(
    host: Arc<dyn Host>,
    listener: TcpListener,
    cca: Cca,
    content: Content,
) -> io::Result<Infallible> {
    let mut _connection;
    loop {
        let (stream, _) = listener.accept().await?;
        let sender = Arc::new(SockRef::from(&stream).try_clone()?);
        socket::confirm_cca(&sender, &cca)?;
        let watched = Arc::downgrade(&sender);
        content.gauge.watch_sender(move || socket::stats(&*watched.upgrade()?));
        _connection = Spawned::new(&host, answer(stream, sender, content.clone()));
    }
}

/// `_sender` is a second handle to `stream`, kept for as long as the connection is watched.
async fn answer(stream: TcpStream, _sender: Arc<Socket>, content: Content) {
    let service = service_fn(|request: Request<_>| {
        ready(Ok::<_, Infallible>(content.respond(request.uri().path())))
    });
    let server = hyper::server::conn::http1::Builder::new();
    // The client notices a broken connection, and reports it.
    let _ = server.serve_connection(TokioIo::new(stream), service).await;
}

/// hyper's messages leave out the system's reason.
fn with_cause(error: hyper::Error) -> Cause {
    match std::error::Error::source(&error) {
        Some(cause) => format!("{error}: {cause}").into(),
        None => error.into(),
    }
}
