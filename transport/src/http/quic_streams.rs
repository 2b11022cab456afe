//! A QUIC connection's streams as h3 wants them.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, WriteBuf};
use quinn_proto::{ConnectionError, Dir, StreamId};

use crate::quic::{Connection, SenderHandle, StreamError, varint};
use crate::zeros::owned;

/// Unacknowledged data is held to twice the congestion window, as Linux sizes a send buffer,
/// within these bounds.
const LEAST_BACKLOG: u64 = 256 << 10;
const MOST_BACKLOG: u64 = 256 << 20;

type StreamPoll<T> = Poll<Result<T, StreamErrorIncoming>>;
type AcceptPoll = Poll<Result<Stream, ConnectionErrorIncoming>>;

#[derive(Clone)]
pub struct Streams {
    pub connection: Connection,
    pub sender: SenderHandle,
}

/// A stream in either direction or both. h3 never uses a half that a stream lacks.
pub struct Stream {
    of: Streams,
    id: StreamId,
    frame: Option<WriteBuf<Bytes>>,
    frame_begun: bool,
}

impl Streams {
    fn poll_new(
        &self,
        cx: &Context<'_>,
        attempt: impl FnOnce(&mut quinn_proto::Streams) -> Option<StreamId>,
    ) -> AcceptPoll {
        let id = self.connection.state().poll_for(cx, |protocol| attempt(&mut protocol.streams()));
        id.map_ok(|id| Stream { of: self.clone(), id, frame: None, frame_begun: false })
            .map_err(closed)
    }
}

impl quic::Connection<Bytes> for Streams {
    type RecvStream = Stream;
    type OpenStreams = Streams;

    fn poll_accept_recv(&mut self, cx: &mut Context<'_>) -> AcceptPoll {
        self.poll_new(cx, |streams| streams.accept(Dir::Uni))
    }

    fn poll_accept_bidi(&mut self, cx: &mut Context<'_>) -> AcceptPoll {
        self.poll_new(cx, |streams| streams.accept(Dir::Bi))
    }

    fn opener(&self) -> Streams {
        self.clone()
    }
}

impl quic::OpenStreams<Bytes> for Streams {
    type BidiStream = Stream;
    type SendStream = Stream;

    fn poll_open_bidi(&mut self, cx: &mut Context<'_>) -> StreamPoll<Stream> {
        self.poll_new(cx, |streams| streams.open(Dir::Bi)).map_err(lost)
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> StreamPoll<Stream> {
        self.poll_new(cx, |streams| streams.open(Dir::Uni)).map_err(lost)
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.connection.state().close(varint(code.value()), reason);
    }
}

impl quic::SendStream<Bytes> for Stream {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> StreamPoll<()> {
        while let Some(frame) = self.frame.as_mut().filter(|frame| frame.has_remaining()) {
            // A frame's header waits for room, and its payload then goes in whole: quinn searches
            // its list of writes for every packet that it sends.
            let window = self.of.sender.stats().map_or(0, |stats| stats.cwnd.bytes());
            let backlog = (2 * window + LEAST_BACKLOG).min(MOST_BACKLOG);
            let backlog = if self.frame_begun { u64::MAX } else { backlog };
            let written =
                self.of.connection.state().poll_write(cx, self.id, owned(frame.chunk()), backlog);
            frame.advance(ready!(written)?);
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
        let finished = self.of.connection.state().change(|quic| quic.send_stream(self.id).finish());
        Poll::Ready(finished.map_err(|error| StreamErrorIncoming::Unknown(error.into())))
    }

    fn reset(&mut self, code: u64) {
        // This fails only on a stream that has ended already.
        let _ =
            self.of.connection.state().change(|quic| quic.send_stream(self.id).reset(varint(code)));
    }

    fn send_id(&self) -> quic::StreamId {
        u64::from(self.id).try_into().expect("QUIC and HTTP/3 number streams alike")
    }
}

impl quic::RecvStream for Stream {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> StreamPoll<Option<Bytes>> {
        self.of.connection.state().poll_read(cx, self.id).map_err(Into::into)
    }

    fn stop_sending(&mut self, code: u64) {
        let _ =
            self.of.connection.state().change(|quic| quic.recv_stream(self.id).stop(varint(code)));
    }

    fn recv_id(&self) -> quic::StreamId {
        quic::SendStream::send_id(self)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.of.connection.state().forget_reader(self.id);
    }
}

impl From<StreamError> for StreamErrorIncoming {
    fn from(error: StreamError) -> StreamErrorIncoming {
        match error {
            StreamError::Lost(error) => lost(closed(error)),
            StreamError::Abandoned(code) => {
                Self::StreamTerminated { error_code: code.into_inner() }
            }
            StreamError::Closed => Self::Unknown("the stream is closed".into()),
        }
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
