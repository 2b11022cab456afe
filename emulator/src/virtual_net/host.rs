//! The [`Host`] that tasks see, with its timers and sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Instant;

use traces::Time;

use super::datagram::{Datagram, LARGEST_PAYLOAD};
use super::network::Network;
use super::timers::Timers;
use crate::host::{DatagramSocket, Host, Received, Task, Timer};
use crate::link::{Direction, Path, lock};

/// What the executor and both hosts share. One thread uses it, so the locks are never contended;
/// they are there because libraries want sockets that are `Sync`.
pub struct Shared {
    nanos: AtomicU64,
    epoch: Instant,
    pub network: Mutex<Network>,
    pub timers: Mutex<Timers>,
    /// Tasks that the executor has yet to take, or `None` once the cell has ended.
    spawned: Mutex<Option<Vec<Task>>>,
    has_spawned: AtomicBool,
}

pub struct VirtualHost {
    shared: Arc<Shared>,
    address: Ipv4Addr,
    sends: Direction,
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
    sends: Direction,
}

impl Shared {
    pub fn new(path: Path<Datagram>) -> Shared {
        Shared {
            nanos: AtomicU64::new(0),
            epoch: Instant::now(),
            network: Mutex::new(Network::new(path)),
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

impl VirtualHost {
    pub fn new(shared: Arc<Shared>, address: Ipv4Addr, sends: Direction) -> VirtualHost {
        VirtualHost { shared, address, sends }
    }
}

impl Host for VirtualHost {
    fn address(&self) -> IpAddr {
        self.address.into()
    }

    fn now(&self) -> Time {
        self.shared.now()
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
        let (socket, address) = lock(&self.shared.network).bind(self.address, port)?;
        let (shared, sends) = (self.shared.clone(), self.sends);
        Ok(Box::new(VirtualSocket { shared, socket, address, sends }))
    }

    fn tcp(&self) -> io::Result<socket2::Socket> {
        let reason = "the virtual engine has no TCP; use QUIC, or the kernel, sim or fluid engine";
        Err(io::Error::new(io::ErrorKind::Unsupported, reason))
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
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        let host =
            super::host_at(to.ip()).ok_or(io::Error::from_raw_os_error(libc::ENETUNREACH))?;
        let mut network = lock(&self.shared.network);
        let (from, to) = (self.address, SocketAddrV4::new(host, to.port()));
        let datagram = Datagram { from, to, ecn: ecn & 0b11, payload: network.copy_of(payload) };
        if to.ip() == from.ip() {
            network.deliver(datagram);
        } else {
            network.path.link(self.sends).send(self.shared.now(), datagram);
        }
        Ok(())
    }

    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        let received = lock(&self.shared.network).receive(self.socket, cx.waker(), buffer);
        received.map_or(Poll::Pending, |received| Poll::Ready(Ok(received)))
    }
}

impl Drop for VirtualSocket {
    fn drop(&mut self) {
        lock(&self.shared.network).close(self.socket);
    }
}
