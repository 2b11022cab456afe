//! HTTP/1.1 needs nothing of a host but its TCP streams: here they are pipes in memory.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use base::Time;
use emulator::host::{
    DatagramSocket, Ends, Host, Task, TcpConnecting, TcpError, TcpListener, TcpOptions, TcpStream,
    Timer, TransportStats,
};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use transport::{Cca, Error, Flow, bulk};

use crate::{Cell, sized};

/// A virtual host that listens for its own connections.
struct PipeHost(Arc<dyn Host>, Mutex<Option<UnboundedSender<Pipe>>>);
struct Listener(UnboundedReceiver<Pipe>);
struct Pipe(DuplexStream);

impl Host for PipeHost {
    fn address(&self) -> IpAddr {
        self.0.address()
    }
    fn now(&self) -> Time {
        self.0.now()
    }
    fn epoch(&self) -> std::time::Instant {
        self.0.epoch()
    }
    fn timer(&self) -> Box<dyn Timer> {
        self.0.timer()
    }
    fn spawn(&self, task: Task) {
        self.0.spawn(task);
    }
    fn udp(&self, port: u16) -> io::Result<Box<dyn DatagramSocket>> {
        self.0.udp(port)
    }
    fn tcp(&self) -> io::Result<socket2::Socket> {
        self.0.tcp()
    }
    fn tcp_listen(&self, _: u16, options: &TcpOptions) -> Result<Box<dyn TcpListener>, TcpError> {
        assert_eq!(options.cca.as_deref(), Some("cubic"));
        let (connect, accept) = unbounded_channel();
        *self.1.lock().unwrap() = Some(connect);
        Ok(Box::new(Listener(accept)))
    }
    fn tcp_connect(
        &self,
        _: u16,
        _: SocketAddr,
        _: &TcpOptions,
    ) -> Result<TcpConnecting, TcpError> {
        let (near, far) = tokio::io::duplex(64 << 10);
        assert!(self.1.lock().unwrap().as_ref().unwrap().send(Pipe(far)).is_ok());
        Ok(Box::pin(async { Ok(Box::new(Pipe(near)) as _) }))
    }
}

impl TcpListener for Listener {
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn TcpStream>>> {
        self.0.poll_recv(cx).map(|pipe| Ok(Box::new(pipe.ok_or(io::ErrorKind::BrokenPipe)?) as _))
    }
}

impl TcpStream for Pipe {
    fn stats(&self) -> Option<TransportStats> {
        Some(TransportStats { retransmissions: 7, ..Default::default() })
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[test]
fn http_runs_on_a_hosts_own_tcp_and_reports_its_sender() {
    let (log, _) = Cell::new(Cca::Cubic, &[]).run(async |flow| {
        let host = Arc::new(PipeHost(flow.ends.client.clone(), Mutex::default()));
        let ends = Ends { server: host.clone(), client: host };
        bulk(Flow::new(&ends, flow.id, flow.seed, flow.stop), &sized(1_000_000), |_| {}).await
    });
    let log = log.unwrap();
    assert_eq!((log.received.bytes(), log.seconds[0].retransmissions), (1_000_000, Some(7)));
}

#[test]
fn multipath_is_refused_where_there_is_none() {
    let mut cell = Cell::new(Cca::Cubic, &[]);
    let attempt =
        |cell: &Cell| cell.run(async |flow| bulk(flow.multipath(true), &sized(1), |_| {}).await).0;
    assert!(matches!(attempt(&cell), Err(Error::Quic(_))));
    cell.transport = Default::default();
    assert!(matches!(attempt(&cell), Err(Error::Tcp(TcpError::NoMultipath(_)))));
}
