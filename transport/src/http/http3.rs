//! HTTP/3 on QUIC, with h3 at both ends.

use std::future::poll_fn;

use base::Seed;
use bytes::{Buf, Bytes};
use h3::client::SendRequest;
use http::{Request, Response, StatusCode};
use quinn_proto::ConnectionError;

use super::Counters;
use super::origin::Origin;
use super::quic_streams::Streams;
use crate::error::Cause;
use crate::flow::Route;
use crate::quic::{Connection, Endpoint, SenderHandle, config, no_error};
use crate::task::{Spawned, in_own_task};
use crate::{Cca, ORIGIN_NAME};

/// A client, and the origin that it talks to.
pub struct Client {
    route: Route,
    counters: Counters,
    connection: Option<Connection>,
    /// HTTP/3 on `connection`, and the task that reads its control streams.
    http: Option<(SendRequest<Streams, Bytes>, Spawned)>,
    endpoint: Endpoint,
    _origin: Endpoint,
}

impl Client {
    pub fn open(route: Route, cca: &Cca, seed: Seed, origin: Origin) -> Result<Client, Cause> {
        let counters = origin.counters.clone();
        let parts = config::origin(&route, cca, seed)?;
        let (watched, sender, host) =
            (parts.sender.clone(), parts.sender.clone(), route.origin.clone());
        counters.watch_sender(move || watched.stats());
        let _origin = Endpoint::start(&route.origin, parts, move |connection| {
            let answering = answer(Streams { connection, sender: sender.clone() }, origin.clone());
            // It ends when either side closes. The client notices that, and reports it.
            host.spawn(Box::pin(async { drop(answering.await) }));
        });
        let endpoint = Endpoint::start(&route.client, config::client(&route, seed)?, drop);
        Ok(Client { route, counters, connection: None, http: None, endpoint, _origin })
    }

    pub async fn get(&mut self, path: &str, is_prompt: bool) -> Result<StatusCode, Cause> {
        self.request(path, is_prompt).await.map_err(|cause| {
            match self.connection.as_ref().and_then(|open| open.state().error().cloned()) {
                Some(ConnectionError::TimedOut) => format!(
                    "nothing was heard for {} minutes; check the link's capacity and loss",
                    config::SILENCE_LIMIT.as_secs() / 60
                )
                .into(),
                _ => cause,
            }
        })
    }

    pub fn hang_up(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.state().close(no_error(), b"");
        }
        self.http = None;
    }

    async fn request(&mut self, path: &str, is_prompt: bool) -> Result<StatusCode, Cause> {
        let http = match self.http.take() {
            Some(http) => http,
            None => self.connect().await?,
        };
        let (requests, _) = self.http.insert(http);
        if let Some(connection) = &self.connection {
            connection.state().reads_promptly = is_prompt;
        }
        let request = Request::get(format!("https://{ORIGIN_NAME}{path}")).body(())?;
        let mut stream = requests.send_request(request).await?;
        stream.finish().await?;
        let counters = self.counters.clone();
        let response = async move {
            let status = stream.recv_response().await?.status();
            while let Some(data) = stream.recv_data().await? {
                counters.add_received(data.remaining());
            }
            Ok(status)
        };
        in_own_task(&self.route.client, response).await?
    }

    async fn connect(&mut self) -> Result<(SendRequest<Streams, Bytes>, Spawned), Cause> {
        let config = config::connection(&self.route)?;
        let connection = self.endpoint.connect(config, self.route.origin_address())?;
        self.connection.insert(connection.clone()).handshake().await?;
        let streams = Streams { connection, sender: SenderHandle::default() };
        // Grease has random sizes from a generator that cannot be seeded.
        let (mut control, requests) =
            h3::client::builder().send_grease(false).build(streams).await?;
        let control = async move { drop(control.wait_idle().await) };
        Ok((requests, Spawned::new(&self.route.client, control)))
    }
}

async fn answer(streams: Streams, origin: Origin) -> Result<(), Cause> {
    streams.connection.handshake().await?;
    let mut connection = h3::server::builder().send_grease(false).build(streams).await?;
    while let Some(resolver) = connection.accept().await? {
        let (request, mut stream) = resolver.resolve_request().await?;
        let (head, mut body) = origin.respond(request.uri().path()).into_parts();
        stream.send_response(Response::from_parts(head, ())).await?;
        while let Some(block) = poll_fn(|cx| body.poll_block(cx)).await {
            stream.send_data(block?).await?;
        }
        stream.finish().await?;
        // A stream is freed only once the request has been read to its end.
        while stream.recv_data().await?.is_some() {}
    }
    Ok(())
}
