//! A TUN device with segmentation offload.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use netlink_packet_route::link::LinkAttribute;
use nix::errno::Errno;

use super::{Device, DeviceKind, Placement};
use crate::kernel::error::{Context, Error};
use crate::kernel::netlink::Netlink;
use crate::kernel::receivers::Receivers;

/// Room for the largest window in offloaded frames, or for 50 ms of small packets at the most that
/// a program can send. A place costs eight bytes.
const QUEUE_FRAMES: u32 = 16_384;

pub(super) fn create(placement: &Placement) -> Result<Device, Error> {
    // The device appears in the namespace of the thread that opens the file.
    let open = || {
        let mut options = File::options();
        let file = options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        Ok((file.open("/dev/net/tun")?, Netlink::open()?, Receivers::open()))
    };
    let (file, netlink, receivers) = placement.home.enter(open).doing("open /dev/net/tun")?;
    attach(&file, placement.name).doing("create a TUN device")?;
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    // Offload for UDP came with Linux 6.2.
    let takes_trains =
        set(&file, libc::TUNSETOFFLOAD, tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).is_ok();
    if !takes_trains {
        set(&file, libc::TUNSETOFFLOAD, tcp).doing("turn on segmentation offload")?;
    }
    let interface = netlink.index(placement.name).doing("find the TUN device")?;
    let length = LinkAttribute::TxQueueLen(QUEUE_FRAMES);
    netlink.set(interface, length).doing("size the TUN device's queue")?;
    // A kernel that cannot change a discipline has only the plain FIFO, which does no harm.
    let _ = netlink.remove_qdisc(interface);
    if placement.home_is_private {
        // Removing a device takes tens of milliseconds. With its namespace, nobody waits for that.
        set(&file, libc::TUNSETPERSIST, 1).doing("leave the TUN device to its namespace")?;
    }
    Ok(Device { file, kind: DeviceKind::Tun, ring: None, takes_trains, receivers, gateway: None })
}

fn attach(file: &File, name: &str) -> io::Result<()> {
    let flags = libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags as libc::c_short },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(())
}

fn set(file: &File, request: libc::Ioctl, value: libc::c_uint) -> nix::Result<()> {
    // SAFETY: both of the requests made here take their argument by value.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, libc::c_ulong::from(value)) })
        .map(drop)
}
