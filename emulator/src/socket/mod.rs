//! The operating system's TCP sockets, as a [`Host`]'s listeners and streams.
//!
//! Choosing the congestion control, reading the sender's state and MPTCP are Linux's alone.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "elsewhere.rs")]
mod system;

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, Socket};
pub use system::{cca_of, set_cca};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpSocket;

use crate::host::{
    Host, TcpConnecting, TcpError, TcpListener, TcpOptions, TcpStream, TransportStats,
};

const BACKLOG: u32 = 16;

struct Listener {
    listener: tokio::net::TcpListener,
    options: TcpOptions,
}

struct Stream {
    stream: tokio::net::TcpStream,
    multipath: bool,
    /// MPTCP can fall back until the first data has come.
    may_fall_back: bool,
}

pub(crate) fn listen(
    host: &(impl Host + ?Sized),
    port: u16,
    options: &TcpOptions,
) -> Result<Box<dyn TcpListener>, TcpError> {
    // Subflows join at the host's other addresses.
    let address = match host.address() {
        address if !options.multipath => address,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let listener = bind(host, SocketAddr::new(address, port), options)?.listen(BACKLOG)?;
    Ok(Box::new(Listener { listener, options: options.clone() }))
}

pub(crate) fn connect(
    host: &(impl Host + ?Sized),
    port: u16,
    to: SocketAddr,
    options: &TcpOptions,
) -> Result<TcpConnecting, TcpError> {
    let socket = bind(host, SocketAddr::new(host.address(), port), options)?;
    let options = options.clone();
    Ok(Box::pin(async move { Stream::boxed(socket.connect(to).await?, &options) }))
}

fn bind(
    host: &(impl Host + ?Sized),
    address: SocketAddr,
    options: &TcpOptions,
) -> Result<TcpSocket, TcpError> {
    let socket: Socket =
        if options.multipath { host.mptcp().map_err(TcpError::NoMultipath)? } else { host.tcp()? };
    socket.set_tcp_nodelay(true)?;
    if address.port() != 0 {
        socket.set_reuse_address(true)?;
        socket.set_linger(Some(Duration::ZERO))?;
    }
    if let Some(cca) = &options.cca {
        set_cca(&socket, cca)?;
    }
    socket.bind(&address.into())?;
    Ok(TcpSocket::from_std_stream(socket.into()))
}

impl TcpListener for Listener {
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn TcpStream>>> {
        let (stream, _) = ready!(self.listener.poll_accept(cx))?;
        Poll::Ready(Stream::boxed(stream, &self.options))
    }
}

impl Stream {
    fn boxed(
        stream: tokio::net::TcpStream,
        options: &TcpOptions,
    ) -> io::Result<Box<dyn TcpStream>> {
        let socket = SockRef::from(&stream);
        if options.multipath {
            system::confirm_multipath(&socket)?;
        }
        // A route's congestion control takes the place of the one chosen before the handshake.
        if let Some(cca) = &options.cca {
            set_cca(&socket, cca).map_err(io::Error::other)?;
        }
        let multipath = options.multipath;
        Ok(Box::new(Stream { stream, multipath, may_fall_back: multipath }))
    }
}

impl TcpStream for Stream {
    fn stats(&self) -> Option<TransportStats> {
        system::stats(&SockRef::from(&self.stream), self.multipath)
    }

    fn set_read_low_water(&mut self, bytes: usize) -> io::Result<()> {
        // Only recent kernels have it for MPTCP.
        if self.multipath {
            return Ok(());
        }
        system::set_read_low_water(&SockRef::from(&self.stream), bytes)
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if std::mem::take(&mut self.may_fall_back) {
            system::confirm_multipath(&SockRef::from(&self.stream))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
