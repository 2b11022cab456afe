//! A veth pair, with a packet socket on the half that has no address.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use base::DataSize;
use netlink_packet_route::link::LinkAttribute;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::ring::Ring;
use super::{Device, DeviceKind, Placement};
use crate::kernel::buffers::{Buffers, grow_receive_buffer};
use crate::kernel::error::{Context, Error};
use crate::kernel::netlink::{Index, Netlink};
use crate::kernel::receivers::Receivers;

/// Without ARP a device addresses its frames to itself. Both ends have this address, so frames
/// cross unchanged, and the hidden halves' own stacks ignore them.
const MAC: [u8; 6] = [0x02, 0x6c, 0x61, 0x62, 0x00, 0x01];
/// A socket buffer that lasts through a stall of 16 ms at 2 Gbit/s.
const AMPLE: DataSize = DataSize::from_bytes(4 << 20);

pub(super) fn create(
    placement: &Placement,
    buffers: Buffers,
    kind: DeviceKind,
) -> Result<Device, Error> {
    let open = || {
        let packets = Socket::new(Domain::PACKET, Type::from(libc::SOCK_RAW).nonblocking(), None)?;
        Ok((packets, Netlink::open()?))
    };
    let (socket, netlink) = placement.hidden_home.enter(open).doing("open a packet socket")?;
    for option in [libc::PACKET_VNET_HDR, libc::PACKET_QDISC_BYPASS] {
        set_option(socket.as_fd(), option, &1).doing("set up the packet socket")?;
    }
    let room =
        grow_receive_buffer(&socket, buffers.send_window).and_then(|()| socket.recv_buffer_size());
    let room = DataSize::from_bytes(room.doing("size the packet socket")? as u64);
    // A ring takes longer to set up and copies once more, but no setting of the host limits it.
    let needs_ring = kind == DeviceKind::VethRing || room < buffers.burst.min(AMPLE);
    let ring = needs_ring.then(|| Ring::attach(socket.as_fd(), buffers.burst));
    let ring = ring.transpose().doing("map the packet socket's ring")?;

    let mut attributes = vec![LinkAttribute::Address(MAC.to_vec())];
    attributes.extend(needs_ring.then_some(LinkAttribute::GsoMaxSize(Ring::LARGEST_FRAME)));
    netlink
        .add_veth(placement.hidden_name, placement.name, attributes, placement.home)
        .doing("create a veth pair")?;
    let hidden = netlink.index(placement.hidden_name).doing("find the veth device")?;
    netlink.bring_up_silent(hidden).doing("bring up the veth device")?;
    bind(&socket, hidden).doing("bind the packet socket")?;
    let receivers = placement.home.enter(|| Ok(Receivers::open())).doing("enter the namespace")?;
    let file = OwnedFd::from(socket).into();
    Ok(Device { file, kind, ring, takes_trains: takes_trains(), receivers, gateway: None })
}

/// A packet socket cannot be asked, so this goes by the kernel's version.
fn takes_trains() -> bool {
    let Ok(system) = nix::sys::utsname::uname() else { return false };
    let release = system.release().to_string_lossy();
    let numbers = release.split(|it: char| !it.is_ascii_digit()).take(2);
    numbers.map(|number| number.parse().unwrap_or(0u32)).ge([6, 2])
}

/// How many frames the socket had no room for since the last call.
pub(super) fn take_overflows(socket: BorrowedFd) -> io::Result<u64> {
    let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
    let mut length = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `counts`.
    Errno::result(unsafe {
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_STATISTICS);
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut counts).cast(), &raw mut length)
    })?;
    Ok(counts.tp_drops.into())
}

pub(super) fn set_option<T>(socket: BorrowedFd, name: libc::c_int, value: &T) -> nix::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes of `value`.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, pointer, length) };
    Errno::result(status).map(drop)
}

fn bind(socket: &Socket, interface: Index) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface.0 as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `address`.
    let status = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) };
    Errno::result(status).map(drop)
}
