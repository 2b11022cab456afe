//! Drives the model's connections on a host, and makes streams and listeners of them.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use base::Time;
use emulator::host::{
    Host, SegmentListener, SegmentSocket, TcpListener, TcpStream, Timer, TransportStats,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::Options;
use super::byte_queue::ByteQueue;
use super::connection::Connection;
use crate::task::{Spawned, lock};

/// What a stream and its connection's task share.
struct Endpoint {
    host: Arc<dyn Host>,
    /// `None` once the connection has closed, which frees its port.
    socket: Option<Box<dyn SegmentSocket>>,
    connection: Connection,
    /// What a waiting reader has been handed, and has yet to copy.
    handed: ByteQueue,
    /// A waiting reader is woken when it has been handed this much.
    patience: usize,
    /// The last read filled its buffer, so the next takes what is left, however little.
    is_draining: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
    /// The connection's task, and when it will run by itself.
    driver: Option<(Waker, Time)>,
}

struct Stream {
    endpoint: Arc<Mutex<Endpoint>>,
    resets_on_drop: bool,
}

struct Listener {
    established: UnboundedReceiver<Box<dyn TcpStream>>,
    _port: Arc<Mutex<Box<dyn SegmentListener>>>,
    _task: Spawned,
}

pub fn listen(
    host: &Arc<dyn Host>,
    port: Box<dyn SegmentListener>,
    options: &Options,
) -> Box<dyn TcpListener> {
    let (queue, established) = unbounded_channel();
    let (own, options, port) = (host.clone(), options.clone(), Arc::new(Mutex::new(port)));
    // The port is free as soon as the listener is dropped, not when its task next runs.
    let watched = Arc::downgrade(&port);
    let accept = poll_fn(move |cx| {
        while let Some(socket) = watched.upgrade().and_then(|port| lock(&port).accept(cx.waker())) {
            own.spawn(Box::pin(hand_over(
                Stream::start(&own, socket, &options, true),
                queue.clone(),
            )));
        }
        Poll::Pending
    });
    Box::new(Listener { established, _port: port, _task: Spawned::new(host, accept) })
}

async fn hand_over(stream: Stream, queue: UnboundedSender<Box<dyn TcpStream>>) {
    if let Ok(stream) = stream.established().await {
        // Without a listener it is dropped, which resets it.
        drop(queue.send(stream));
    }
}

pub fn connect(
    host: &Arc<dyn Host>,
    socket: Box<dyn SegmentSocket>,
    options: &Options,
    resets_on_drop: bool,
) -> impl Future<Output = io::Result<Box<dyn TcpStream>>> + use<> {
    let stream = Stream::start(host, socket, options, resets_on_drop);
    lock(&stream.endpoint).act(Connection::open);
    stream.established()
}

impl TcpListener for Listener {
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn TcpStream>>> {
        self.established.poll_recv(cx).map(|it| it.ok_or_else(|| ErrorKind::NetworkDown.into()))
    }
}

/// The connection's task.
async fn drive(endpoint: Arc<Mutex<Endpoint>>, mut timer: Box<dyn Timer>) {
    let mut arrived = Vec::new();
    poll_fn(|cx| {
        let endpoint = &mut *lock(&endpoint);
        let now = endpoint.host.now();
        let Some(socket) = &endpoint.socket else { return Poll::Ready(()) };
        socket.receive(&mut arrived, cx.waker());
        endpoint.connection.on_segments(now, &mut arrived);
        arrived.clear();
        loop {
            endpoint.connection.on_timer(now);
            endpoint.serve_application(now);
            endpoint.flush();
            if endpoint.socket.is_none() {
                return Poll::Ready(());
            }
            // Most ACKs put the deadline off. Waking in vain now and then costs less than
            // setting the timer for each.
            let deadline = endpoint.connection.deadline();
            let (_, wakes_at) = endpoint.driver.get_or_insert_with(|| (cx.waker().clone(), now));
            if now < *wakes_at && *wakes_at <= deadline {
                return Poll::Pending;
            }
            *wakes_at = deadline;
            if timer.poll_until(cx, deadline).is_pending() {
                return Poll::Pending;
            }
        }
    })
    .await;
}

impl Endpoint {
    /// Does something for the application.
    fn act<T>(&mut self, work: impl FnOnce(&mut Connection, Time) -> T) -> T {
        let result = work(&mut self.connection, self.host.now());
        self.flush();
        if let Some((driver, wakes_at)) = &self.driver
            && (self.connection.deadline() < *wakes_at || self.socket.is_none())
        {
            driver.wake_by_ref();
        }
        result
    }

    fn flush(&mut self) {
        if let Some(socket) = self.socket.as_ref().filter(|_| !self.connection.output.is_empty()) {
            socket.send(&mut self.connection.output);
        }
        if self.connection.is_closed() {
            self.socket = None;
        }
    }

    /// A reader that defers its reads takes data at once, as far as the connection can tell.
    fn serve_application(&mut self, now: Time) {
        if self.reader.is_some() && self.patience > 1 {
            self.take_readable(now);
        }
        let connection = &self.connection;
        if self.handed.len() >= self.patience as u64
            || connection.receiver.is_readable()
            || connection.is_closed()
        {
            self.reader.take().into_iter().for_each(Waker::wake);
        }
        let may_write = || {
            connection.is_closed() || (!connection.is_opening() && connection.sender.is_writable())
        };
        self.writer.take_if(|_| may_write()).into_iter().for_each(Waker::wake);
    }

    fn take_readable(&mut self, now: Time) {
        self.connection.read(now, usize::MAX, |part| self.handed.push(part));
    }
}

impl Stream {
    fn start(
        host: &Arc<dyn Host>,
        socket: Box<dyn SegmentSocket>,
        options: &Options,
        resets_on_drop: bool,
    ) -> Stream {
        let endpoint = Arc::new(Mutex::new(Endpoint {
            host: host.clone(),
            connection: Connection::new(host.now(), options, socket.tuning()),
            socket: Some(socket),
            handed: ByteQueue::new(0),
            patience: 1,
            is_draining: false,
            reader: None,
            writer: None,
            driver: None,
        }));
        host.spawn(Box::pin(drive(endpoint.clone(), host.timer())));
        Stream { endpoint, resets_on_drop }
    }

    async fn established(self) -> io::Result<Box<dyn TcpStream>> {
        poll_fn(|cx| {
            let mut endpoint = lock(&self.endpoint);
            if endpoint.connection.is_opening() {
                endpoint.writer = Some(cx.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(endpoint.connection.error().map_or(Ok(()), Err))
        })
        .await?;
        Ok(Box::new(self))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut endpoint = lock(&self.endpoint);
        (endpoint.reader, endpoint.writer) = (None, None);
        let resets = self.resets_on_drop || endpoint.handed.len() > 0;
        endpoint.act(|connection, now| connection.abandon(now, resets));
    }
}

impl TcpStream for Stream {
    fn stats(&self) -> Option<TransportStats> {
        Some(lock(&self.endpoint).connection.sender.stats())
    }

    fn set_read_low_water(&mut self, bytes: usize) -> io::Result<()> {
        let mut endpoint = lock(&self.endpoint);
        endpoint.connection.receiver.low_water = bytes.max(1) as u64;
        if endpoint.connection.receiver.is_readable() {
            endpoint.reader.take().into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    fn defer_reads(&mut self, bytes: usize) {
        lock(&self.endpoint).patience = bytes.max(1);
    }

    fn deferred(&self) -> usize {
        lock(&self.endpoint).handed.len() as usize
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let endpoint = &mut *lock(&self.endpoint);
        let (connection, room) = (&endpoint.connection, buffer.remaining());
        if endpoint.handed.len() == 0 {
            let receiver = &connection.receiver;
            let may_read = receiver.is_readable() || endpoint.is_draining || connection.is_closed();
            if receiver.unread() > 0 && may_read {
                endpoint.act(|it, now| it.read(now, room, |part| buffer.put_slice(&part)));
                endpoint.is_draining = buffer.remaining() == 0;
            } else if !receiver.has_ended() {
                connection.error().map_or(Ok(()), Err)?;
                (endpoint.reader, endpoint.is_draining) = (Some(cx.waker().clone()), false);
                return Poll::Pending;
            }
        }
        while let Some(part) = endpoint.handed.pop(buffer.remaining()) {
            buffer.put_slice(&part);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut endpoint = lock(&self.endpoint);
        let connection = &endpoint.connection;
        if connection.is_closed() || connection.sender.is_closed() {
            return Poll::Ready(Err(connection.error().unwrap_or(ErrorKind::BrokenPipe).into()));
        }
        match endpoint.act(|connection, now| connection.write(now, parts.iter().map(|it| &**it))) {
            0 if parts.iter().any(|part| !part.is_empty()) => {
                endpoint.writer = Some(cx.waker().clone());
                Poll::Pending
            }
            written => Poll::Ready(Ok(written)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        lock(&self.endpoint).act(Connection::shut_down);
        Poll::Ready(Ok(()))
    }
}
