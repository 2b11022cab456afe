//! A client's socket that wakes its reader for many packets at once.
//!
//! With hundreds of slow cells, waking for every packet is a third of all the work. The kernel
//! acknowledges packets as they come either way, and a body's last byte still wakes at once.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const BATCH: u64 = 16 << 10;

pub struct Batched {
    stream: TcpStream,
    /// How many more bytes are sure to come, given that a response has begun.
    expected: Arc<AtomicU64>,
    low_water: libc::c_int,
}

impl Batched {
    pub fn new(stream: TcpStream, expected: Arc<AtomicU64>) -> Batched {
        Batched { stream, expected, low_water: 1 }
    }

    fn wake_after(&mut self, bytes: libc::c_int) -> io::Result<()> {
        if std::mem::replace(&mut self.low_water, bytes) == bytes {
            return Ok(());
        }
        let (socket, value) = (self.stream.as_raw_fd(), (&raw const bytes).cast());
        let length = size_of_val(&bytes) as libc::socklen_t;
        // SAFETY: the descriptor is open, and `value` points to `length` bytes.
        let result =
            unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, length) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let read = (buffer.filled().len() - before) as u64;
        let left = self.expected.load(Ordering::Relaxed).saturating_sub(read);
        self.expected.store(left, Ordering::Relaxed);
        Poll::Ready(self.wake_after(left.clamp(1, BATCH) as libc::c_int))
    }
}

impl AsyncWrite for Batched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
