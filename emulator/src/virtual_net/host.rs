//! The [`Host`] that tasks see, with its timers and sockets.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Instant;

use traces::Time;

use super::handover::Handover;
use super::packet::{Body, Datagram, IpPacket, LARGEST_PAYLOAD};
use super::sockets::{Errno, Sockets};
use super::timers::Timers;
use crate::host::{DatagramSocket, Host, Received, SegmentPorts, Task, TcpTuning, Timer};
use crate::link::lock;
use crate::network::{Interface, Network};

/// What the executor and the hosts share. One thread uses it, so the locks are never contended;
/// they are there because libraries want sockets that are `Sync`.
pub struct Shared {
    nanos: AtomicU64,
    epoch: Instant,
    pub sockets: Mutex<Sockets>,
    pub timers: Mutex<Timers>,
    /// Tasks that the executor has yet to take, or `None` once the cell has ended.
    spawned: Mutex<Option<Vec<Task>>>,
    has_spawned: AtomicBool,
}

#[derive(Clone)]
pub struct VirtualHost {
    pub shared: Arc<Shared>,
    pub interfaces: Arc<[Interface]>,
    pub tuning: TcpTuning,
}

struct VirtualTimer {
    shared: Arc<Shared>,
    alarm: usize,
    deadline: Time,
}

struct VirtualSocket {
    shared: Arc<Shared>,
    socket: usize,
    address: SocketAddrV4,
    /// Those of its host.
    interfaces: Arc<[Interface]>,
}

impl Shared {
    pub fn new(network: Network<IpPacket>, handover: Handover) -> Shared {
        Shared {
            nanos: AtomicU64::new(0),
            epoch: Instant::now(),
            sockets: Mutex::new(Sockets::new(network, handover)),
            timers: Mutex::default(),
            spawned: Mutex::new(Some(Vec::new())),
            has_spawned: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn now(&self) -> Time {
        Time::from_nanos(self.nanos.load(Ordering::Relaxed))
    }

    pub fn set_now(&self, now: Time) {
        self.nanos.store(now.as_nanos(), Ordering::Relaxed);
    }

    pub fn take_spawned(&self) -> Vec<Task> {
        if !self.has_spawned.load(Ordering::Relaxed) {
            return Vec::new();
        }
        let mut spawned = lock(&self.spawned);
        self.has_spawned.store(false, Ordering::Relaxed);
        spawned.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Tasks hold the hosts, so one left here would keep the whole cell in memory.
    pub fn refuse_tasks(&self) {
        let untaken = lock(&self.spawned).take();
        drop(untaken);
    }
}

impl Host for VirtualHost {
    fn address(&self) -> IpAddr {
        self.interfaces[0].ipv4().into()
    }

    fn interfaces(&self) -> Vec<IpAddr> {
        self.interfaces.iter().map(|interface| interface.ipv4().into()).collect()
    }

    fn now(&self) -> Time {
        self.shared.now()
    }

    fn mtu(&self) -> u16 {
        self.tuning.mtu
    }

    fn epoch(&self) -> Instant {
        self.shared.epoch
    }

    fn timer(&self) -> Box<dyn Timer> {
        let alarm = lock(&self.shared.timers).add();
        Box::new(VirtualTimer { shared: self.shared.clone(), alarm, deadline: Time::ZERO })
    }

    fn spawn(&self, task: Task) {
        if let Some(spawned) = &mut *lock(&self.shared.spawned) {
            spawned.push(task);
            self.shared.has_spawned.store(true, Ordering::Relaxed);
        }
    }

    fn udp(&self, port: u16) -> io::Result<Box<dyn DatagramSocket>> {
        self.udp_at(SocketAddr::new(self.address(), port))
    }

    fn udp_at(&self, address: SocketAddr) -> io::Result<Box<dyn DatagramSocket>> {
        let own = self.interfaces.iter().map(|it| it.ipv4()).find(|own| address.ip() == *own);
        let own = own.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let (socket, address) = lock(&self.shared.sockets).bind(own, address.port())?;
        let (shared, interfaces) = (self.shared.clone(), self.interfaces.clone());
        Ok(Box::new(VirtualSocket { shared, socket, address, interfaces }))
    }

    fn tcp(&self) -> io::Result<socket2::Socket> {
        let reason = "a virtual host has no sockets of the operating system; use transport::tcp";
        Err(io::Error::new(io::ErrorKind::Unsupported, reason))
    }

    fn segment_ports(&self) -> Option<&dyn SegmentPorts> {
        Some(self)
    }
}

impl Timer for VirtualTimer {
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Time) -> Poll<()> {
        let now = self.shared.now();
        let replaced = std::mem::replace(&mut self.deadline, deadline);
        if deadline > now {
            lock(&self.shared.timers).set(self.alarm, deadline, cx.waker());
            return Poll::Pending;
        }
        if replaced > now {
            lock(&self.shared.timers).cancel(self.alarm);
        }
        Poll::Ready(())
    }
}

impl Drop for VirtualTimer {
    fn drop(&mut self) {
        lock(&self.shared.timers).remove(self.alarm);
    }
}

impl DatagramSocket for VirtualSocket {
    fn local_address(&self) -> SocketAddr {
        self.address.into()
    }

    fn send(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        if payload.len() > LARGEST_PAYLOAD {
            return Err(Errno::MessageTooLong.error());
        }
        let mut ends = self.interfaces.iter().flat_map(|own| [own.peer(), *own]);
        let target = ends.find(|end| to.ip().to_canonical() == end.ipv4());
        let target = target.ok_or_else(|| Errno::NetworkUnreachable.error())?;
        let mut sockets = lock(&self.shared.sockets);
        let (from, to) = (self.address, SocketAddrV4::new(target.ipv4(), to.port()));
        let body = Body::Udp(Datagram { ecn: ecn & 0b11, payload: sockets.copy_of(payload) });
        let interface = (!self.interfaces.contains(&target)).then(|| target.peer());
        sockets.send(self.shared.now(), interface, IpPacket { from, to, body });
        Ok(())
    }

    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        let received = lock(&self.shared.sockets).receive(self.socket, cx.waker(), buffer);
        received.map_or(Poll::Pending, |received| Poll::Ready(Ok(received)))
    }
}

impl Drop for VirtualSocket {
    fn drop(&mut self) {
        lock(&self.shared.sockets).close(self.socket);
    }
}
