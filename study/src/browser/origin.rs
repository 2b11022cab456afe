//! Serves a [`Site`] over HTTP/1.1, on as many connections as a browser opens.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll};

use base::Time;
use emulator::host::{Host, Stop, TcpError, TcpStream};
use futures_util::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Bytes, Frame};
use hyper::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use transport::{Flow, TransportStats, tcp};

use super::site::Site;

type Stream = Mutex<Box<dyn TcpStream>>;

/// Dropping it closes every connection.
pub struct Origin(Arc<Shared>);

struct Shared {
    host: Arc<dyn Host>,
    site: Site,
    closed: Stop,
    /// The connection that was last asked for a chunk of video.
    sender: Mutex<Weak<Stream>>,
}

/// A stream as hyper owns it. It is shared, so that its sender's state can still be read.
struct Io(Arc<Stream>);

impl Origin {
    pub fn open(flow: &Flow, site: Site) -> Result<Origin, TcpError> {
        let (host, mut options) = (flow.ends.server.clone(), tcp::Options::default());
        options.socket.cca = Some(flow.transport.cca.name().to_owned());
        let mut listener = tcp::listen(&host, flow.id.port(), &options)?;
        let shared =
            Arc::new(Shared { host, site, closed: Stop::default(), sender: Mutex::default() });
        let origin = shared.clone();
        shared.spawn(async move {
            // If it fails, the player reports that its requests do.
            while let Ok(stream) = poll_fn(|cx| listener.poll_accept(cx)).await {
                origin.spawn(origin.clone().answer(Arc::new(Mutex::new(stream))));
            }
        });
        Ok(Origin(shared))
    }

    /// The state of the connection that carries the video.
    pub fn sender(&self) -> Option<TransportStats> {
        let stream = lock(&self.0.sender).upgrade()?;
        lock(&stream).stats()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.0.closed.set();
    }
}

impl Shared {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let closed = self.closed.clone();
        self.host.spawn(Box::pin(async move { closed.unless_set(task).await.unwrap_or_default() }));
    }

    async fn answer(self: Arc<Self>, stream: Arc<Stream>) {
        let service = service_fn(|request: Request<_>| {
            let (origin, path) = (self.clone(), request.uri().path().to_owned());
            if path.starts_with("/video/") && path.ends_with(".m4s") {
                *lock(&self.sender) = Arc::downgrade(&stream);
            }
            async move { Ok::<_, Infallible>(origin.respond(&path).await) }
        });
        let server = hyper::server::conn::http1::Builder::new();
        // A player breaks a connection to abandon a download.
        let _ = server.serve_connection(TokioIo::new(Io(stream.clone())), service).await;
    }

    async fn respond(&self, path: &str) -> Response<UnsyncBoxBody<Bytes, Infallible>> {
        // The page is a file, so that loading it takes nothing from the link.
        let response = Response::builder()
            .header(ACCESS_CONTROL_ALLOW_ORIGIN, "*")
            .header("timing-allow-origin", "*")
            .header(CACHE_CONTROL, "no-store");
        let (response, parts) = match self.site.get(path, self.host.now()) {
            None => (response.status(StatusCode::NOT_FOUND), vec![(Time::ZERO, Vec::new())]),
            Some(it) => (response.header(CONTENT_TYPE, it.content_type), it.parts),
        };
        let response = match &parts[..] {
            [(_, whole)] => response.header(CONTENT_LENGTH, whole.len()),
            _ => response,
        };
        // The headers wait with the first part, so that a player times no wait as a download.
        wait_until(&*self.host, parts[0].0).await;
        let host = self.host.clone();
        let frames = stream::iter(parts).then(move |(published, content)| {
            let host = host.clone();
            async move {
                wait_until(&*host, published).await;
                Ok(Frame::data(Bytes::from(content)))
            }
        });
        let response = response.body(StreamBody::new(frames).boxed_unsync());
        response.expect("the headers are constants")
    }
}

async fn wait_until(host: &(dyn Host + 'static), time: Time) {
    if time > host.now() {
        host.sleep_until(time).await;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl AsyncRead for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut **lock(&self.0)).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Io {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut **lock(&self.0)).poll_write(cx, data)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut **lock(&self.0)).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut **lock(&self.0)).poll_shutdown(cx)
    }
}
