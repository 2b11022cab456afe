//! A UDP socket that sends and reports the ECN bits.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, ready};

use base::DataSize;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg};
use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::host::{DatagramSocket, Received};
use crate::kernel::buffers::grow_receive_buffer;

/// Enough for a flow whose thread stalls for a tenth of a second at 2 Gbit/s. Memory is used only
/// while datagrams wait.
const RECEIVE_BUFFER: DataSize = DataSize::from_bytes(32 << 20);
const ECN_MASK: u8 = 0b11;

pub(super) struct Udp {
    socket: UdpSocket,
    address: SocketAddr,
    /// The ECN bits that the socket is set to send.
    ecn: AtomicU8,
}

impl Udp {
    pub fn bind(socket: Socket, mut address: SocketAddr) -> io::Result<Udp> {
        socket.set_recv_tos_v4(true)?;
        grow_receive_buffer(&socket, RECEIVE_BUFFER)?;
        socket.bind(&address.into())?;
        address = socket.local_addr()?.as_socket().unwrap_or(address);
        let socket = UdpSocket::from_std(socket.into())?;
        Ok(Udp { socket, address, ecn: AtomicU8::new(0) })
    }
}

impl DatagramSocket for Udp {
    fn local_address(&self) -> SocketAddr {
        self.address
    }

    fn send(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        let socket = SockRef::from(&self.socket);
        if self.ecn.swap(ecn, Ordering::Relaxed) != ecn {
            socket.set_tos_v4((ecn & ECN_MASK).into())?;
        }
        socket.send_to(payload, &to.into()).map(drop)
    }

    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        loop {
            ready!(self.socket.poll_recv_ready(cx))?;
            match self.socket.try_io(Interest::READABLE, || receive(&self.socket, buffer)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Received> {
    let mut parts = [IoSliceMut::new(buffer)];
    let mut control = nix::cmsg_space!(libc::c_int);
    let message = recvmsg::<SockaddrIn>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let ecn = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4Tos(tos) => Some(tos & ECN_MASK),
        _ => None,
    });
    let from = message.address.ok_or(io::ErrorKind::InvalidData)?.into();
    Ok(Received { length: message.bytes, from, ecn: ecn.unwrap_or(0) })
}
