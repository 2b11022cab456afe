//! HTTP/3 on QUIC, with h3 and quinn at both ends.

mod congestion;
mod endpoint;
mod runtime;
mod streams;
mod tls;

use std::sync::Arc;

use bytes::{Buf, Bytes};
use congestion::Probe;
use emulator::host::Host;
use h3::client::SendRequest;
use h3::error::Code;
use http::{Request, Response, StatusCode};
use quinn::{ConnectionError, Endpoint, Incoming, VarInt};
use traces::Seed;

use super::content::{Content, Object};
use super::fetcher::{Gauge, Route};
use super::task::{Spawned, apart};
use super::{Cause, ORIGIN_NAME};
use crate::transport::Cca;

/// A client, and the origin that it talks to.
pub struct Client {
    route: Route,
    gauge: Gauge,
    connection: Option<Connection>,
    endpoint: Endpoint,
    origin: Endpoint,
    _serving: Spawned,
}

/// Dropping this closes the connection.
struct Connection {
    quic: quinn::Connection,
    requests: SendRequest<streams::Connection, Bytes>,
    _control: Spawned,
}

impl Client {
    pub fn open(
        route: Route,
        cca: &Cca,
        seed: Seed,
        content: Content,
        gauge: &Gauge,
    ) -> Result<Client, Cause> {
        let probe = Probe::default();
        let origin = endpoint::origin(&route, cca, seed, &probe)?;
        let endpoint = endpoint::client(&route, seed)?;
        let serving = serve(route.origin.clone(), origin.clone(), probe.clone(), content);
        let _serving = Spawned::new(&route.origin, serving);
        gauge.watch_sender(move || probe.stats());
        Ok(Client { route, gauge: gauge.clone(), connection: None, endpoint, origin, _serving })
    }

    pub async fn get(&mut self, object: Object) -> Result<StatusCode, Cause> {
        self.request(object).await.map_err(|cause| {
            let closed = self.connection.as_ref().and_then(|open| open.quic.close_reason());
            match closed.as_ref().or(cause.downcast_ref()) {
                Some(ConnectionError::TimedOut) => format!(
                    "nothing was heard for {} minutes; check the link's capacity and loss",
                    endpoint::SILENCE_LIMIT.as_secs() / 60
                )
                .into(),
                _ => cause,
            }
        })
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    async fn request(&mut self, object: Object) -> Result<StatusCode, Cause> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(connect(&self.route, &self.endpoint).await?),
        };
        let request = Request::get(format!("https://{ORIGIN_NAME}{}", object.path())).body(())?;
        let mut stream = connection.requests.send_request(request).await?;
        stream.finish().await?;
        let gauge = self.gauge.clone();
        let response = async move {
            let status = stream.recv_response().await?.status();
            while let Some(data) = stream.recv_data().await? {
                gauge.add_received(data.remaining());
            }
            Ok(status)
        };
        apart(&self.route.client, response).await?
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.origin.close(no_error(), b"");
        self.endpoint.close(no_error(), b"");
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.quic.close(no_error(), b"");
    }
}

fn no_error() -> VarInt {
    streams::varint(Code::H3_NO_ERROR.value())
}

async fn connect(route: &Route, endpoint: &Endpoint) -> Result<Connection, Cause> {
    let quic = endpoint.connect(route.origin_address(), ORIGIN_NAME)?.await?;
    let streams = streams::Connection::new(quic.clone(), Probe::default());
    // Grease has random sizes from a generator that cannot be seeded.
    let (mut control, requests) = h3::client::builder().send_grease(false).build(streams).await?;
    let _control = Spawned::new(&route.client, async move { drop(control.wait_idle().await) });
    Ok(Connection { quic, requests, _control })
}

async fn serve(host: Arc<dyn Host>, endpoint: Endpoint, probe: Probe, content: Content) {
    while let Some(incoming) = endpoint.accept().await {
        let answering = answer(incoming, probe.clone(), content.clone());
        // It ends when either side closes. The client notices a broken connection, and reports it.
        host.spawn(Box::pin(async { drop(answering.await) }));
    }
}

async fn answer(incoming: Incoming, probe: Probe, content: Content) -> Result<(), Cause> {
    let streams = streams::Connection::new(incoming.await?, probe);
    let mut connection = h3::server::builder().send_grease(false).build(streams).await?;
    while let Some(resolver) = connection.accept().await? {
        let (request, mut stream) = resolver.resolve_request().await?;
        let (head, payload) = content.respond(request.uri().path()).into_parts();
        stream.send_response(Response::from_parts(head, ())).await?;
        for block in payload {
            stream.send_data(block?).await?;
        }
        stream.finish().await?;
        // A stream dropped before its end has been read would send the client a needless stop.
        while stream.recv_data().await?.is_some() {}
    }
    Ok(())
}
