//! A UDP socket that sends and reports the ECN bits, and moves many datagrams a system call.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, ready};

use base::DataSize;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrStorage, recvmsg, sendmsg,
    setsockopt, sockopt,
};
use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::host::{DatagramSocket, Received};
use crate::kernel::buffers::grow_receive_buffer;
use crate::link::lock;

/// Enough for a flow whose thread stalls for a tenth of a second at 2 Gbit/s. Memory is used only
/// while datagrams wait.
const RECEIVE_BUFFER: DataSize = DataSize::from_bytes(32 << 20);
const ECN_MASK: u8 = 0b11;
/// What the kernel takes as one frame.
const MOST_QUEUED_BYTES: usize = 65_000;
const MOST_QUEUED_DATAGRAMS: usize = 64;
const LARGEST_READ: usize = 1 << 16;

pub(super) struct Udp {
    socket: UdpSocket,
    address: SocketAddr,
    /// The ECN bits that the socket is set to send.
    ecn: AtomicU8,
    outgoing: Mutex<Outgoing>,
    incoming: Mutex<Incoming>,
}

/// Queued datagrams of one size, but for the last, which may be shorter.
#[derive(Default)]
struct Outgoing {
    payloads: Vec<u8>,
    stride: usize,
    /// With the ECN bits.
    to: Option<(SocketAddr, u8)>,
}

/// Datagrams that were read at once.
#[derive(Default)]
struct Incoming {
    payloads: Vec<u8>,
    unread: Range<usize>,
    /// What each of them is, but that the last may be shorter.
    each: Option<Received>,
}

impl Udp {
    pub fn bind(socket: Socket, mut address: SocketAddr) -> io::Result<Udp> {
        socket.set_recv_tos_v4(true)?;
        grow_receive_buffer(&socket, RECEIVE_BUFFER)?;
        // Without it they come one by one.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        socket.bind(&address.into())?;
        address = socket.local_addr()?.as_socket().unwrap_or(address);
        let socket = UdpSocket::from_std(socket.into())?;
        let (ecn, outgoing, incoming) = Default::default();
        Ok(Udp { socket, address, ecn, outgoing, incoming })
    }

    fn send_one(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        self.set_ecn(ecn)?;
        SockRef::from(&self.socket).send_to(payload, &to.into()).map(drop)
    }

    fn set_ecn(&self, ecn: u8) -> io::Result<()> {
        if self.ecn.swap(ecn, Ordering::Relaxed) == ecn {
            return Ok(());
        }
        SockRef::from(&self.socket).set_tos_v4((ecn & ECN_MASK).into())
    }

    fn send_queued(&self, outgoing: &mut Outgoing) -> io::Result<()> {
        let Some((to, ecn)) = outgoing.to.take() else { return Ok(()) };
        let Outgoing { payloads, stride, .. } = outgoing;
        if payloads.len() == *stride {
            return self.send_one(payloads, to, ecn);
        }
        self.set_ecn(ecn)?;
        let sent = sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(payloads)],
            &[ControlMessage::UdpGsoSegments(&(*stride as u16))],
            MsgFlags::empty(),
            Some(&SockaddrStorage::from(to)),
        );
        // The kernel refuses a batch of datagrams that need fragments.
        sent.map(drop)
            .or_else(|_| payloads.chunks(*stride).try_for_each(|it| self.send_one(it, to, ecn)))
    }
}

impl DatagramSocket for Udp {
    fn local_address(&self) -> SocketAddr {
        self.address
    }

    fn send(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        self.flush().and(self.send_one(payload, to, ecn))
    }

    fn queue(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        let mut outgoing = lock(&self.outgoing);
        let mut sent = Ok(());
        if outgoing.to != Some((to, ecn)) || !outgoing.has_room_for(payload.len()) {
            sent = self.send_queued(&mut outgoing);
            outgoing.payloads.clear();
            (outgoing.stride, outgoing.to) = (payload.len(), Some((to, ecn)));
        }
        outgoing.payloads.extend_from_slice(payload);
        sent
    }

    fn flush(&self) -> io::Result<()> {
        self.send_queued(&mut lock(&self.outgoing))
    }

    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        let mut incoming = lock(&self.incoming);
        loop {
            if let Some(received) = incoming.next(buffer) {
                return Poll::Ready(Ok(received));
            }
            ready!(self.socket.poll_recv_ready(cx))?;
            match self.socket.try_io(Interest::READABLE, || incoming.read(&self.socket)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => read?,
            }
        }
    }
}

impl Outgoing {
    fn has_room_for(&self, length: usize) -> bool {
        (1..=self.stride).contains(&length)
            && self.payloads.len().is_multiple_of(self.stride)
            && self.payloads.len() + length
                <= MOST_QUEUED_BYTES.min(MOST_QUEUED_DATAGRAMS * self.stride)
    }
}

impl Incoming {
    /// Like the kernel, cuts off what `buffer` has no room for.
    fn next(&mut self, buffer: &mut [u8]) -> Option<Received> {
        let each = self.each?;
        let whole = each.length.min(self.unread.len());
        let length = whole.min(buffer.len());
        buffer[..length].copy_from_slice(&self.payloads[self.unread.start..][..length]);
        self.unread.start += whole;
        self.each.take_if(|_| self.unread.is_empty());
        Some(Received { length, ..each })
    }

    fn read(&mut self, socket: &UdpSocket) -> io::Result<()> {
        self.payloads.resize(LARGEST_READ, 0);
        let mut parts = [IoSliceMut::new(&mut self.payloads)];
        let mut control = nix::cmsg_space!(libc::c_int, libc::c_int);
        let message = recvmsg::<SockaddrIn>(
            socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let from = message.address.ok_or(io::ErrorKind::InvalidData)?.into();
        let mut each = Received { length: message.bytes, from, ecn: 0 };
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4Tos(tos) => each.ecn = tos & ECN_MASK,
                ControlMessageOwned::UdpGroSegments(stride) => each.length = stride as usize,
                _ => {}
            }
        }
        (self.unread, self.each) = (0..message.bytes, Some(each));
        Ok(())
    }
}
