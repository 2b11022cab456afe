//! Where the pump takes packets from a namespace and hands them to it.
//!
//! Both kinds of device carry frames of up to 64 kB behind a virtio header, so that one system
//! call moves many MTU-sized packets.

mod ring;
mod tun;
mod veth;

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};

use super::buffers::Buffers;
use super::error::Error;
use super::namespace::Namespace;
use super::receivers::Receivers;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceKind {
    Tun,
    /// A veth pair with a packet socket on its hidden half, for where TUN cannot be opened.
    Veth,
    /// As `Veth`, with memory mapped for the socket. `Veth` turns into it where the socket's own
    /// buffer would be too small.
    VethRing,
}

/// Where a device is to appear.
pub(super) struct Placement<'a> {
    pub name: &'a str,
    pub home: &'a Namespace,
    /// Whether `home` goes when the cell does.
    pub home_is_private: bool,
    /// The other half of a veth pair. Its namespace is always a private one, so that the pair
    /// goes when the cell does.
    pub hidden_name: &'a str,
    pub hidden_home: &'a Namespace,
}

/// By [`Interface::index`](crate::network::Interface::index).
#[derive(Default)]
pub(super) struct Devices(pub Vec<Device>);

/// The pump's side of a network device. It never blocks.
pub(super) struct Device {
    file: File,
    kind: DeviceKind,
    ring: Option<ring::Ring>,
    /// Whether the kernel takes many datagrams as one frame, as Linux does from 6.2.
    takes_trains: bool,
    /// The sockets behind it.
    pub receivers: Receivers,
    /// The far end's address, where nothing lies beyond it.
    pub gateway: Option<Ipv4Addr>,
}

impl Devices {
    /// The first one's, which the others follow.
    pub fn kind(&self) -> Option<DeviceKind> {
        self.0.first().map(|device| device.kind)
    }

    /// Closes many at once, since each close waits some milliseconds for the kernel.
    pub fn close(mut self) {
        const THREADS: usize = 16;
        let share = self.0.len().div_ceil(THREADS);
        std::thread::scope(|scope| {
            while self.0.len() > share {
                let devices = self.0.split_off(self.0.len() - share);
                // A thread that cannot start drops what it was given, which is all that it is for.
                let _ = std::thread::Builder::new().spawn_scoped(scope, move || drop(devices));
            }
            self.0.clear();
        });
    }
}

impl Device {
    /// Creates a device that is still down, of the `wanted` kind or else of the best that works.
    pub fn create(
        wanted: Option<DeviceKind>,
        placement: &Placement,
        buffers: Buffers,
    ) -> Result<Device, Error> {
        let tun = || tun::create(placement);
        let veth = || veth::create(placement, buffers, wanted.unwrap_or(DeviceKind::Veth));
        match wanted {
            Some(DeviceKind::Tun) => tun(),
            Some(DeviceKind::Veth | DeviceKind::VethRing) => veth(),
            None => tun().or_else(|tun| {
                veth().map_err(|veth| Error::NoDevice { tun: tun.into(), veth: veth.into() })
            }),
        }
    }

    /// The bytes between a frame's virtio header and its IP header.
    pub fn link_header_length(&self) -> usize {
        match self.kind {
            DeviceKind::Tun => 0,
            DeviceKind::Veth | DeviceKind::VethRing => libc::ETH_HLEN as usize,
        }
    }

    /// The longest frame of joined datagrams that it takes.
    pub fn longest_train(&self) -> usize {
        match self.kind {
            _ if !self.takes_trains => 0,
            DeviceKind::Tun | DeviceKind::Veth => 60_000,
            DeviceKind::VethRing => ring::Ring::LARGEST_FRAME as usize,
        }
    }

    /// Reads the next frame that the namespace has sent, if there is one, and gives its length.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if let Some(ring) = &mut self.ring {
            return Ok(ring.receive(buffer));
        }
        match self.file.read(buffer) {
            Ok(length) => Ok(Some(length)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Hands the namespace one frame.
    pub fn send(&mut self, headers: &[u8], payload: &[u8]) -> io::Result<()> {
        self.file.write_vectored(&[IoSlice::new(headers), IoSlice::new(payload)]).map(drop)
    }

    /// Frames lost for want of room, where the interface's own counters do not show them.
    pub fn take_overflows(&self) -> io::Result<u64> {
        match self.kind {
            DeviceKind::Tun => Ok(0),
            DeviceKind::Veth | DeviceKind::VethRing => veth::take_overflows(self.as_fd()),
        }
    }
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
