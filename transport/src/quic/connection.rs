//! A QUIC connection, shared between its endpoint's task and the tasks that use its streams.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use quinn_proto::{ConnectionError, Dir, Event, StreamEvent, StreamId, VarInt, WriteError};

use super::reassembly::Reassembler;
use crate::task::lock;

/// A body's reader is woken this often at most, and at once for the body's end. Arrivals are
/// handled and acknowledged on time all the same.
const READ_INTERVAL: Duration = Duration::from_millis(2);

/// Clones are handles to the same connection.
#[derive(Clone)]
pub struct Connection(Arc<Mutex<State>>);

pub struct State {
    pub protocol: quinn_proto::Connection,
    /// Wakes readers for everything that arrives, as a body that comes with pauses needs.
    pub reads_promptly: bool,
    /// The endpoint's task, which must be woken when there is something to send.
    driver: Arc<AtomicWaker>,
    error: Option<ConnectionError>,
    /// A close that was asked for, and that the endpoint's task has yet to make.
    closing: Option<(VarInt, Bytes)>,
    readers: BTreeMap<StreamId, Reader>,
    /// Tasks that wait for anything but data: the handshake, a stream, or room to write.
    waiting: Vec<Waker>,
}

#[derive(Default)]
struct Reader {
    reassembler: Reassembler,
    waker: Option<Waker>,
    woken: Option<Instant>,
}

#[derive(Debug)]
pub enum StreamError {
    Lost(ConnectionError),
    /// The peer reset or stopped the stream, with this code.
    Abandoned(VarInt),
    Closed,
}

impl Connection {
    pub fn new(protocol: quinn_proto::Connection, driver: Arc<AtomicWaker>) -> Connection {
        let (reads_promptly, error, closing, readers, waiting) = Default::default();
        let state = State { protocol, reads_promptly, driver, error, closing, readers, waiting };
        Connection(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    pub async fn handshake(&self) -> Result<(), ConnectionError> {
        let done =
            |protocol: &mut quinn_proto::Connection| (!protocol.is_handshaking()).then_some(());
        poll_fn(|cx| self.state().poll_for(cx, done)).await
    }
}

impl State {
    pub fn error(&self) -> Option<&ConnectionError> {
        self.error.as_ref()
    }

    /// Waits until `attempt` succeeds, and has whatever it queued sent.
    pub fn poll_for<T>(
        &mut self,
        cx: &Context<'_>,
        attempt: impl FnOnce(&mut quinn_proto::Connection) -> Option<T>,
    ) -> Poll<Result<T, ConnectionError>> {
        if let Some(error) = &self.error {
            return Poll::Ready(Err(error.clone()));
        }
        let Some(result) = attempt(&mut self.protocol) else {
            if !self.waiting.iter().any(|waker| waker.will_wake(cx.waker())) {
                self.waiting.push(cx.waker().clone());
            }
            return Poll::Pending;
        };
        self.driver.wake();
        Poll::Ready(Ok(result))
    }

    /// Changes the connection, and has the result sent.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut quinn_proto::Connection) -> T) -> T {
        self.driver.wake();
        change(&mut self.protocol)
    }

    /// Writes some of `data` once less than `backlog` bytes are unacknowledged.
    pub fn poll_write(
        &mut self,
        cx: &Context<'_>,
        id: StreamId,
        data: Bytes,
        backlog: u64,
    ) -> Poll<Result<usize, StreamError>> {
        self.protocol.set_send_window(backlog);
        let written = self.poll_for(cx, |protocol| {
            match protocol.send_stream(id).write_chunks(&mut [data]) {
                Ok(written) => Some(Ok(written.bytes)),
                Err(WriteError::Blocked) => None,
                Err(WriteError::Stopped(code)) => Some(Err(StreamError::Abandoned(code))),
                Err(WriteError::ClosedStream) => Some(Err(StreamError::Closed)),
            }
        });
        written.map(|written| written.map_err(StreamError::Lost)?)
    }

    pub fn poll_read(
        &mut self,
        cx: &Context<'_>,
        id: StreamId,
    ) -> Poll<Result<Option<Bytes>, StreamError>> {
        let reader = self.readers.entry(id).or_insert_with(|| {
            let mut reader = Reader::default();
            if reader.reassembler.fill(self.protocol.recv_stream(id)) {
                self.driver.wake();
            }
            reader
        });
        Poll::Ready(match (reader.reassembler.take(), reader.reassembler.end, &self.error) {
            (Some(data), ..) => Ok(Some(data)),
            (None, Some(end), _) => end.map(|()| None).map_err(StreamError::Abandoned),
            (None, None, Some(error)) => Err(StreamError::Lost(error.clone())),
            (None, None, None) => {
                reader.waker = Some(cx.waker().clone());
                return Poll::Pending;
            }
        })
    }

    pub fn forget_reader(&mut self, id: StreamId) {
        self.readers.remove(&id);
    }

    pub fn close(&mut self, code: VarInt, reason: &[u8]) {
        if self.error.is_none() {
            self.closing = Some((code, Bytes::copy_from_slice(reason)));
            self.fail(ConnectionError::LocallyClosed);
            self.driver.wake();
        }
    }

    pub fn fail(&mut self, error: ConnectionError) {
        self.error.get_or_insert(error);
        let readers = self.readers.values_mut().filter_map(|reader| reader.waker.take());
        self.waiting.drain(..).chain(readers).for_each(Waker::wake);
    }

    /// Tells the waiting tasks what has happened. Only the endpoint's task calls this.
    pub fn dispatch(&mut self, now: Instant) {
        if let Some((code, reason)) = self.closing.take() {
            self.protocol.close(now, code, reason);
        }
        while let Some(event) = self.protocol.poll() {
            match event {
                Event::ConnectionLost { reason } => self.fail(reason),
                Event::Stream(StreamEvent::Readable { id }) => self.deliver(id, now),
                _ => self.waiting.drain(..).for_each(Waker::wake),
            }
        }
    }

    fn deliver(&mut self, id: StreamId, now: Instant) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        reader.reassembler.fill(self.protocol.recv_stream(id));
        let is_control = id.dir() == Dir::Uni;
        let is_due = reader.woken.is_none_or(|woken| now >= woken + READ_INTERVAL);
        if (is_due || self.reads_promptly || is_control || reader.reassembler.end.is_some())
            && let Some(waker) = reader.waker.take()
        {
            reader.woken = Some(now);
            waker.wake();
        }
    }
}
