//! Services on the host's loopback, reached at the far end.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;
use std::sync::{Arc, Once, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use emulator::host::Stop;
use emulator::kernel::Namespace;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::failed;
use crate::failure::Failure;
use crate::terminal;

const COPY_BUFFER: usize = 128 * 1024;
const DATAGRAM_BUFFER: usize = 4 << 20;
const LONGEST_DATAGRAM: usize = 65_536;
/// How long a UDP peer is remembered after the last datagram either way.
const UDP_TIMEOUT: Duration = Duration::from_secs(120);
/// How long open connections may take to pass on their last bytes.
const LINGER: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

/// A port at the far end, and the port on the host's loopback that it leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Forward {
    port: u16,
    host_port: u16,
}

/// Relays until it is dropped.
pub struct Forwarder {
    stop: Stop,
    thread: Option<JoinHandle<()>>,
}

/// Bound sockets, and where what comes to them goes.
struct Listener {
    tcp: Socket,
    udp: Socket,
    target: SocketAddr,
}

impl FromStr for Forward {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Forward, Self::Err> {
        let (port, host_port) = text.split_once(':').unwrap_or((text, text));
        let number = |text: &str| {
            let advice = "write a port from 1 to 65535, or PORT:HOST_PORT as in 80:8080";
            text.parse().map(NonZeroU16::get).map_err(|_| advice)
        };
        Ok(Forward { port: number(port)?, host_port: number(host_port)? })
    }
}

impl Forwarder {
    pub fn start(far_end: &Namespace, forwards: &[Forward]) -> Result<Forwarder, Failure> {
        let listener = |&Forward { port, host_port }| {
            let open = || Ok((bind(Type::STREAM, port)?, bind(Type::DGRAM, port)?));
            let (tcp, udp) = far_end.enter(open).map_err(|cause| {
                Failure::bad_input(format!("cannot forward port {port} at the far end: {cause}"))
            })?;
            Ok(Listener { tcp, udp, target: (Ipv4Addr::LOCALHOST, host_port).into() })
        };
        let listeners = forwards.iter().map(listener).collect::<Result<_, Failure>>()?;
        Forwarder::launch(listeners).map_err(failed("start forwarding"))
    }

    /// Relays from `listen` to `target`, both in `namespace`. Also returns the address that it took.
    pub fn within(
        namespace: &Namespace,
        listen: SocketAddr,
        target: SocketAddr,
    ) -> io::Result<(Forwarder, SocketAddr)> {
        namespace.enter(|| {
            let udp = std::net::UdpSocket::bind(listen)?;
            let address = udp.local_addr()?;
            let tcp = std::net::TcpListener::bind(address)?;
            Ok((
                Forwarder::launch(vec![Listener { tcp: tcp.into(), udp: udp.into(), target }])?,
                address,
            ))
        })
    }

    /// The targets are reached from the calling thread's namespace.
    fn launch(listeners: Vec<Listener>) -> io::Result<Forwarder> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (mut relays, stop) = (JoinSet::new(), Stop::default());
        for Listener { tcp, udp, target } in listeners {
            let _runtime = runtime.enter();
            tcp.listen(1024)?;
            tcp.set_nonblocking(true)?;
            relays.spawn(relay_connections(
                TcpListener::from_std(tcp.into())?,
                target,
                stop.clone(),
            ));
            runtime.spawn(relay_datagrams(Arc::new(datagram_socket(udp)?), target));
        }
        let relay = move || drop(runtime.block_on(relays.join_all()));
        let thread = std::thread::Builder::new().name("lab-forward".into()).spawn(relay)?;
        Ok(Forwarder { stop, thread: Some(thread) })
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.stop.set();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A socket on `port` for IPv4 and, where the kernel has it, IPv6.
fn bind(kind: Type, port: u16) -> io::Result<Socket> {
    let (socket, any) = match Socket::new(Domain::IPV6, kind, None) {
        Ok(socket) => socket.set_only_v6(false).map(|()| (socket, Ipv6Addr::UNSPECIFIED.into()))?,
        Err(_) => (Socket::new(Domain::IPV4, kind, None)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    socket.bind(&SocketAddr::new(any, port).into())?;
    Ok(socket)
}

async fn relay_connections(listener: TcpListener, target: SocketAddr, stop: Stop) {
    let (mut open, warned) = (JoinSet::new(), Arc::new(Once::new()));
    let shutdown = async {
        stop.wait().await;
        sleep(PAUSE).await;
    };
    tokio::pin!(shutdown);
    loop {
        tokio::select! {
            biased;
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => drop(open.spawn(relay(stream, target, Arc::clone(&warned)))),
                // Out of descriptors: the connection waits until another closes.
                Err(_) if !stop.is_set() => sleep(PAUSE).await,
                Err(_) => break,
            },
            Some(_) = open.join_next() => {}
            () = &mut shutdown => break,
        }
    }
    let _ = timeout(LINGER, open.join_all()).await;
}

async fn relay(mut inside: TcpStream, target: SocketAddr, warned: Arc<Once>) {
    let host_port = target.port();
    // A service on "localhost" may listen on IPv6 alone.
    let in_ipv6 =
        (target.ip() == Ipv4Addr::LOCALHOST).then_some((Ipv6Addr::LOCALHOST, host_port).into());
    let targets: Vec<SocketAddr> = [target].into_iter().chain(in_ipv6).collect();
    let relayed = async {
        let outside = TcpStream::connect(&targets[..]).await;
        let mut outside = outside.inspect_err(|_| {
            warned.call_once(|| {
                terminal::warn(format_args!("nothing answers on the host's port {host_port}"))
            });
        })?;
        inside.set_nodelay(true)?;
        outside.set_nodelay(true)?;
        tokio::io::copy_bidirectional_with_sizes(
            &mut inside,
            &mut outside,
            COPY_BUFFER,
            COPY_BUFFER,
        )
        .await
    };
    if relayed.await.is_err() {
        // A reset tells the client what an orderly close would hide.
        let _ = SockRef::from(&inside).set_linger(Some(Duration::ZERO));
    }
}

/// Gives each peer inside a socket of its own outside, so that answers find their way back.
async fn relay_datagrams(inside: Arc<UdpSocket>, target: SocketAddr) {
    let mut peers: HashMap<SocketAddr, Weak<Peer>> = HashMap::new();
    let mut buffer = vec![0; LONGEST_DATAGRAM];
    while let Ok((length, from)) = inside.recv_from(&mut buffer).await {
        let peer = peers.get(&from).and_then(Weak::upgrade).or_else(|| {
            let peer = Arc::new(Peer::connect(target).ok()?);
            peers.retain(|_, peer| peer.strong_count() > 0);
            peers.insert(from, Arc::downgrade(&peer));
            tokio::spawn(Arc::clone(&peer).answer(Arc::clone(&inside), from));
            Some(peer)
        });
        if let Some(peer) = peer {
            peer.heard.notify_one();
            // As on any network, a datagram that nobody takes is lost.
            let _ = peer.outside.send(&buffer[..length]).await;
        }
    }
}

struct Peer {
    outside: UdpSocket,
    heard: tokio::sync::Notify,
}

impl Peer {
    fn connect(target: SocketAddr) -> io::Result<Peer> {
        let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
        socket.connect(&target.into())?;
        Ok(Peer { outside: datagram_socket(socket)?, heard: tokio::sync::Notify::new() })
    }

    async fn answer(self: Arc<Peer>, inside: Arc<UdpSocket>, to: SocketAddr) {
        let mut buffer = vec![0; LONGEST_DATAGRAM];
        loop {
            tokio::select! {
                received = self.outside.recv(&mut buffer) => if let Ok(length) = received {
                    let _ = inside.send_to(&buffer[..length], to).await;
                },
                () = self.heard.notified() => {}
                () = sleep(UDP_TIMEOUT) => return,
            }
        }
    }
}

fn datagram_socket(socket: Socket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(DATAGRAM_BUFFER)?;
    UdpSocket::from_std(socket.into())
}
