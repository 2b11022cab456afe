//! Drives quinn's protocol core with a [`Host`]'s clock and socket, real or virtual.
//!
//! One task does everything that a packet calls for. quinn's own driver takes three for that,
//! which costs more than the protocol does.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Instant;

use base::Time;
use bytes::BytesMut;
use emulator::host::{DatagramSocket, Host, Received, Timer};
use futures_util::task::AtomicWaker;
use h3::error::Code;
use quinn_proto::{
    ClientConfig, ConnectError, ConnectionHandle, DatagramEvent, EcnCodepoint, Transmit, VarInt,
};

use super::congestion::SenderHandle;
use super::connection::Connection;
use crate::ORIGIN_NAME;
use crate::task::{Spawned, lock};

/// The most datagrams read, and batches written, before other tasks get their turn.
const TURN: usize = 32;
const BATCH: usize = 10;
const LARGEST_DATAGRAM: usize = 1500;
/// Datagrams are read into slices of one allocation of this size.
const ARENA: usize = 16 * LARGEST_DATAGRAM;

/// Dropping an endpoint closes its connections.
pub struct Endpoint {
    driver: Arc<Mutex<Driver>>,
    _task: Spawned,
}

/// An endpoint that is set up but not running.
pub struct Parts {
    pub protocol: quinn_proto::Endpoint,
    pub socket: Box<dyn DatagramSocket>,
    /// What it shares with its congestion controllers.
    pub sender: SenderHandle,
}

struct Driver {
    parts: Parts,
    host: Arc<dyn Host>,
    epoch: Instant,
    timer: Box<dyn Timer>,
    waker: Arc<AtomicWaker>,
    connections: Vec<(ConnectionHandle, Connection)>,
    on_accept: Box<dyn Fn(Connection) + Send>,
    arena: BytesMut,
    outgoing: Vec<u8>,
}

impl Endpoint {
    pub fn start(
        host: &Arc<dyn Host>,
        parts: Parts,
        on_accept: impl Fn(Connection) + Send + 'static,
    ) -> Endpoint {
        let waker = Arc::new(AtomicWaker::new());
        let driver = Arc::new(Mutex::new(Driver {
            parts,
            host: host.clone(),
            epoch: host.epoch(),
            timer: host.timer(),
            waker: waker.clone(),
            connections: Vec::new(),
            on_accept: Box::new(on_accept),
            arena: BytesMut::new(),
            outgoing: Vec::new(),
        }));
        let shared = driver.clone();
        let task = poll_fn(move |cx| {
            waker.register(cx.waker());
            if lock(&shared).turn(cx) {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        });
        Endpoint { driver, _task: Spawned::new(host, task) }
    }

    pub fn connect(
        &self,
        config: ClientConfig,
        to: SocketAddr,
    ) -> Result<Connection, ConnectError> {
        let mut driver = lock(&self.driver);
        let now = driver.instant(driver.host.now());
        let (handle, protocol) = driver.parts.protocol.connect(now, config, to, ORIGIN_NAME)?;
        driver.waker.wake();
        Ok(driver.add(handle, protocol))
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let mut driver = lock(&self.driver);
        for (_, connection) in &driver.connections {
            connection.state().close(no_error(), b"");
        }
        let now = driver.host.now();
        driver.advance(now);
    }
}

pub fn no_error() -> VarInt {
    varint(Code::H3_NO_ERROR.value())
}

pub fn varint(code: u64) -> VarInt {
    VarInt::from_u64(code).unwrap_or(VarInt::MAX)
}

impl Driver {
    fn instant(&self, time: Time) -> Instant {
        self.epoch + time.since_start()
    }

    fn add(&mut self, handle: ConnectionHandle, protocol: quinn_proto::Connection) -> Connection {
        let connection = Connection::new(protocol, self.waker.clone());
        self.connections.push((handle, connection.clone()));
        connection
    }

    /// Returns whether work is left.
    fn turn(&mut self, cx: &mut Context<'_>) -> bool {
        let mut now = None;
        let is_flooded = (0..TURN).all(|_| self.receive(cx, &mut now));
        let deadline = self.advance(self.host.now());
        self.timer.poll_until(cx, deadline).is_ready() || is_flooded
    }

    /// Handles a datagram, if one is there. Those of a turn share one reading of the clock.
    fn receive(&mut self, cx: &mut Context<'_>, now: &mut Option<Instant>) -> bool {
        if self.arena.len() < LARGEST_DATAGRAM {
            self.arena = BytesMut::zeroed(ARENA);
        }
        let Received { length, from, ecn } =
            match self.parts.socket.poll_receive(cx, &mut self.arena) {
                Poll::Ready(Ok(received)) => received,
                // An error reports an earlier datagram's loss, which QUIC finds out by itself.
                Poll::Ready(Err(_)) => return true,
                Poll::Pending => return false,
            };
        let now = *now.get_or_insert_with(|| self.instant(self.host.now()));
        let ecn = EcnCodepoint::from_bits(ecn);
        let datagram = self.arena.split_to(length);
        self.outgoing.clear();
        let protocol = &mut self.parts.protocol;
        let reply = match protocol.handle(now, from, None, ecn, datagram, &mut self.outgoing) {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some((_, to)) = self.connections.iter().rfind(|(known, _)| *known == handle)
                {
                    to.state().protocol.handle_event(event);
                }
                None
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                match protocol.accept(incoming, now, &mut self.outgoing, None) {
                    Ok((handle, protocol)) => {
                        let connection = self.add(handle, protocol);
                        (self.on_accept)(connection);
                        None
                    }
                    Err(refusal) => refusal.response,
                }
            }
            Some(DatagramEvent::Response(reply)) => Some(reply),
            None => None,
        };
        if let Some(reply) = reply {
            send(&*self.parts.socket, &reply, &self.outgoing);
        }
        true
    }

    /// Does what is due on every connection, and returns when more will be.
    fn advance(&mut self, time: Time) -> Time {
        let now = self.instant(time);
        let Driver { parts, connections, outgoing, epoch, .. } = self;
        let mut deadline = None;
        parts.sender.set_time(time);
        connections.retain(|(handle, connection)| {
            let mut state = connection.state();
            if state.protocol.poll_timeout().is_some_and(|due| due <= now) {
                state.protocol.handle_timeout(now);
            }
            while let Some(event) = state.protocol.poll_endpoint_events() {
                if let Some(answer) = parts.protocol.handle_event(*handle, event) {
                    state.protocol.handle_event(answer);
                }
            }
            state.dispatch(now);
            let has_more = (0..TURN).all(|_| {
                outgoing.clear();
                let transmit = state.protocol.poll_transmit(now, BATCH, outgoing);
                transmit.inspect(|transmit| send(&*parts.socket, transmit, outgoing)).is_some()
            });
            let due = if has_more { Some(now) } else { state.protocol.poll_timeout() };
            deadline = due.into_iter().chain(deadline).min();
            !state.protocol.is_drained()
        });
        let _ = parts.socket.flush();
        let deadline = deadline.map_or(Time::MAX, |deadline| Time::ZERO + (deadline - *epoch));
        deadline.min(parts.sender.take_alarm())
    }
}

fn send(socket: &dyn DatagramSocket, transmit: &Transmit, contents: &[u8]) {
    let ecn = transmit.ecn.map_or(0, |codepoint| codepoint as u8);
    for datagram in contents[..transmit.size].chunks(transmit.segment_size.unwrap_or(usize::MAX)) {
        // A datagram that the host refuses is a lost one, which QUIC repairs.
        let _ = socket.queue(datagram, transmit.destination, ecn);
    }
}
