//! quinn's streams as h3 wants them.
//!
//! The h3-quinn crate does this too, but two things here matter on fast paths. Data is read out
//! of order and joined here, because quinn closes a connection whose ordered stream has more
//! than 1024 holes, which one overshoot of slow start on a 5G link makes. And data is written in
//! whole frames, because quinn searches its list of writes for every packet that it sends.

use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use quinn::{ConnectionError, ReadError, VarInt, WriteError};

use super::congestion::Probe;

/// Unacknowledged data is held to twice the congestion window, as Linux sizes a send buffer,
/// within these bounds.
const LEAST_BACKLOG: u64 = 256 << 10;
const MOST_BACKLOG: u64 = 256 << 20;

type Pair = (quinn::SendStream, quinn::RecvStream);
type Pending<T> = Option<BoxFuture<'static, Result<T, ConnectionError>>>;
type StreamPoll<T> = Poll<Result<T, StreamErrorIncoming>>;

pub struct Connection {
    quic: quinn::Connection,
    probe: Probe,
    accepting_one_way: Pending<quinn::RecvStream>,
    accepting_two_way: Pending<Pair>,
    opening_one_way: Pending<quinn::SendStream>,
    opening_two_way: Pending<Pair>,
}

/// A stream in either direction or both. h3 never uses a half that a stream lacks.
pub struct Stream {
    quic: quinn::Connection,
    probe: Probe,
    id: StreamId,
    send: Option<quinn::SendStream>,
    frame: Option<WriteBuf<Bytes>>,
    frame_begun: bool,
    receive: Option<quinn::RecvStream>,
    received: u64,
    early: BTreeMap<u64, Bytes>,
}

impl Connection {
    pub fn new(quic: quinn::Connection, probe: Probe) -> Connection {
        Connection {
            quic,
            probe,
            accepting_one_way: None,
            accepting_two_way: None,
            opening_one_way: None,
            opening_two_way: None,
        }
    }

    fn stream(
        &self,
        id: quinn::StreamId,
        send: Option<quinn::SendStream>,
        receive: Option<quinn::RecvStream>,
    ) -> Stream {
        Stream {
            quic: self.quic.clone(),
            probe: self.probe.clone(),
            id: u64::from(id).try_into().expect("QUIC and HTTP/3 number streams alike"),
            send,
            frame: None,
            frame_begun: false,
            receive,
            received: 0,
            early: BTreeMap::new(),
        }
    }
}

/// Polls the future in `slot`, starting one on `quic` if there is none.
fn poll_slot<T, F: Future<Output = Result<T, ConnectionError>> + Send + 'static>(
    slot: &mut Pending<T>,
    quic: &quinn::Connection,
    cx: &mut Context<'_>,
    start: impl FnOnce(quinn::Connection) -> F,
) -> Poll<Result<T, ConnectionErrorIncoming>> {
    let result =
        ready!(slot.get_or_insert_with(|| Box::pin(start(quic.clone()))).as_mut().poll(cx));
    *slot = None;
    Poll::Ready(result.map_err(closed))
}

impl quic::Connection<Bytes> for Connection {
    type RecvStream = Stream;
    type OpenStreams = Connection;

    fn poll_accept_recv(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_uni().await };
        poll_slot(&mut self.accepting_one_way, &self.quic, cx, accept)
            .map_ok(|receive| self.stream(receive.id(), None, Some(receive)))
    }

    fn poll_accept_bidi(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_bi().await };
        poll_slot(&mut self.accepting_two_way, &self.quic, cx, accept)
            .map_ok(|(send, receive)| self.stream(send.id(), Some(send), Some(receive)))
    }

    fn opener(&self) -> Connection {
        Connection::new(self.quic.clone(), self.probe.clone())
    }
}

impl quic::OpenStreams<Bytes> for Connection {
    type BidiStream = Stream;
    type SendStream = Stream;

    fn poll_open_bidi(&mut self, cx: &mut Context<'_>) -> StreamPoll<Stream> {
        let open = |quic: quinn::Connection| async move { quic.open_bi().await };
        poll_slot(&mut self.opening_two_way, &self.quic, cx, open)
            .map_ok(|(send, receive)| self.stream(send.id(), Some(send), Some(receive)))
            .map_err(lost)
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> StreamPoll<Stream> {
        let open = |quic: quinn::Connection| async move { quic.open_uni().await };
        poll_slot(&mut self.opening_one_way, &self.quic, cx, open)
            .map_ok(|send| self.stream(send.id(), Some(send), None))
            .map_err(lost)
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.quic.close(varint(code.value()), reason);
    }
}

impl quic::SendStream<Bytes> for Stream {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> StreamPoll<()> {
        while let (Some(send), Some(frame)) = (&mut self.send, &mut self.frame)
            && frame.has_remaining()
        {
            // A frame's header waits for room, and its payload then goes in whole.
            let backlog = (2 * self.probe.window() + LEAST_BACKLOG).min(MOST_BACKLOG);
            self.quic.set_send_window(if self.frame_begun { u64::MAX } else { backlog });
            let written = ready!(Pin::new(send).poll_write(cx, frame.chunk()));
            frame.advance(written.map_err(|error| match error {
                WriteError::Stopped(code) => terminated(code),
                WriteError::ConnectionLost(error) => lost(closed(error)),
                other => StreamErrorIncoming::Unknown(other.into()),
            })?);
            self.frame_begun = true;
        }
        self.frame = None;
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, frame: T) -> Result<(), StreamErrorIncoming> {
        (self.frame, self.frame_begun) = (Some(frame.into()), false);
        Ok(())
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> StreamPoll<()> {
        let finished = self.send.as_mut().map_or(Ok(()), quinn::SendStream::finish);
        Poll::Ready(finished.map_err(|error| StreamErrorIncoming::Unknown(error.into())))
    }

    fn reset(&mut self, code: u64) {
        // This fails only on a stream that has ended already.
        let _ = self.send.as_mut().map(|send| send.reset(varint(code)));
    }

    fn send_id(&self) -> StreamId {
        self.id
    }
}

impl quic::RecvStream for Stream {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> StreamPoll<Option<Bytes>> {
        let Some(receive) = &mut self.receive else { return Poll::Ready(Ok(None)) };
        let mut next = self.early.remove(&self.received);
        while next.is_none() {
            let read = ready!(pin!(receive.read_chunk(usize::MAX, false)).poll(cx));
            match read.map_err(|error| match error {
                ReadError::Reset(code) => terminated(code),
                ReadError::ConnectionLost(error) => lost(closed(error)),
                other => StreamErrorIncoming::Unknown(other.into()),
            })? {
                None => break,
                Some(chunk) if chunk.offset == self.received => next = Some(chunk.bytes),
                Some(chunk) => drop(self.early.insert(chunk.offset, chunk.bytes)),
            }
        }
        self.received += next.as_ref().map_or(0, |bytes| bytes.len() as u64);
        Poll::Ready(Ok(next))
    }

    fn stop_sending(&mut self, code: u64) {
        let _ = self.receive.as_mut().map(|receive| receive.stop(varint(code)));
    }

    fn recv_id(&self) -> StreamId {
        self.id
    }
}

fn closed(error: ConnectionError) -> ConnectionErrorIncoming {
    match error {
        ConnectionError::ApplicationClosed(close) => {
            ConnectionErrorIncoming::ApplicationClose { error_code: close.error_code.into_inner() }
        }
        ConnectionError::TimedOut => ConnectionErrorIncoming::Timeout,
        other => ConnectionErrorIncoming::Undefined(Arc::new(other)),
    }
}

fn lost(connection_error: ConnectionErrorIncoming) -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming { connection_error }
}

fn terminated(code: VarInt) -> StreamErrorIncoming {
    StreamErrorIncoming::StreamTerminated { error_code: code.into_inner() }
}

pub fn varint(code: u64) -> VarInt {
    VarInt::from_u64(code).unwrap_or(VarInt::MAX)
}
