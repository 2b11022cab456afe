//! An origin and its client over either protocol.

use std::sync::Arc;

use emulator::host::Host;
use http::StatusCode;
use traces::{DataSize, Time};

use super::content::{Content, Object};
use super::gauge::Gauge;
use super::route::Route;
use super::{Flow, NetError, quic, tcp};
use crate::transport::{Protocol, TransportStats};
use crate::video::Video;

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
