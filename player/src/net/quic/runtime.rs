//! Runs quinn on a [`Host`]'s clock, tasks and sockets, whether they are real or virtual.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use emulator::host::{DatagramSocket, Host, Task, Timer};
use quinn::udp::{EcnCodepoint, RecvMeta, Transmit};
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, UdpPoller};
use traces::Time;

/// A host as quinn sees it. Clones share the alarm.
#[derive(Clone)]
pub struct HostRuntime {
    host: Arc<dyn Host>,
    epoch: Instant,
    /// When the task being polled wants its next poll, in nanoseconds; zero for no wish.
    alarm: Arc<AtomicU64>,
}

impl HostRuntime {
    pub fn new(host: &Arc<dyn Host>) -> HostRuntime {
        HostRuntime { host: host.clone(), epoch: host.epoch(), alarm: Arc::default() }
    }

    pub fn time(&self) -> Time {
        self.host.now()
    }

    pub fn time_of(&self, instant: Instant) -> Time {
        Time::ZERO + (instant - self.epoch)
    }

    /// Has the quinn task that is now being polled woken at `time`. A congestion controller is
    /// given no waker, and a pacing one needs this to reopen its window.
    pub fn wake_caller_at(&self, time: Time) {
        self.alarm.store(time.as_nanos(), Ordering::Relaxed);
    }

    pub fn bind(&self, port: u16) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(Arc::new(Socket(self.host.udp(port)?)))
    }
}

impl Runtime for HostRuntime {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Deadline { timer: self.host.timer(), epoch: self.epoch, deadline })
    }

    fn spawn(&self, mut task: Task) {
        let (alarm, mut timer) = (self.alarm.clone(), self.host.timer());
        self.host.spawn(Box::pin(poll_fn(move |cx| {
            let polled = task.as_mut().poll(cx);
            let wish = alarm.load(Ordering::Relaxed);
            if wish != 0 {
                alarm.store(0, Ordering::Relaxed);
                if timer.poll_until(cx, Time::from_nanos(wish)).is_ready() {
                    cx.waker().wake_by_ref();
                }
            }
            polled
        })));
    }

    fn wrap_udp_socket(&self, _: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "sockets must come from the host"))
    }

    fn now(&self) -> Instant {
        self.epoch + self.time().since_start()
    }
}

struct Deadline {
    timer: Box<dyn Timer>,
    epoch: Instant,
    deadline: Instant,
}

impl AsyncTimer for Deadline {
    fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        self.deadline = deadline;
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<()> {
        let deadline = Time::ZERO + (self.deadline - self.epoch);
        self.timer.poll_until(cx, deadline)
    }
}

struct Socket(Box<dyn DatagramSocket>);

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let ecn = transmit.ecn.map_or(0, |codepoint| codepoint as u8);
        // A datagram that the host refuses is a lost one, which QUIC repairs. An error would end
        // the connection's task without a word to its streams.
        for datagram in transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX)) {
            let _ = self.0.send(datagram, transmit.destination, ecn);
        }
        Ok(())
    }

    /// quinn builds packets faster in batches, and sets the limit itself.
    fn max_transmit_segments(&self) -> usize {
        usize::MAX
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let received = ready!(self.0.poll_receive(cx, &mut buffers[0]))?;
        metas[0] = RecvMeta {
            addr: received.from,
            len: received.length,
            stride: received.length,
            ecn: EcnCodepoint::from_bits(received.ecn),
            dst_ip: None,
        };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.0.local_address())
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for HostRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.address().fmt(f)
    }
}

impl fmt::Debug for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.deadline.fmt(f)
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.local_address().fmt(f)
    }
}
