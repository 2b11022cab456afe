//! A pair of addresses for a link, which no other shell in this network has or is about to take.

use std::io;
use std::net::Ipv4Addr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::ifaddrs::getifaddrs;

/// Shared address space (RFC 6598), where Mahimahi's scripts expect to find the host.
const FIRST: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);
const PAIRS_PER_BLOCK: u32 = 127;
const PAIRS: u32 = 64 * PAIRS_PER_BLOCK;

pub struct Lease {
    pub server: Ipv4Addr,
    pub client: Ipv4Addr,
    /// For the link's device and NAT table.
    pub name: String,
    /// An abstract socket's name is unique in its network namespace, and free when its owner ends.
    _lock: UnixDatagram,
}

impl Lease {
    /// The first pair that is not leased and has none of the addresses in `taken`.
    pub fn take(taken: &[Ipv4Addr]) -> io::Result<Lease> {
        for pair in 0..PAIRS {
            let first = FIRST.to_bits() + pair / PAIRS_PER_BLOCK * 256 + pair % PAIRS_PER_BLOCK * 2;
            let [server, client] = [first, first + 1].map(Ipv4Addr::from_bits);
            if taken.contains(&server) || taken.contains(&client) {
                continue;
            }
            let lock = SocketAddr::from_abstract_name(format!("linklab/{server}"))?;
            match UnixDatagram::bind_addr(&lock) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => {
                    // The last holder's device may linger a moment, so the name is not the pair's alone.
                    let name = format!("mm{pair}-{}", std::process::id());
                    return Ok(Lease { server, client, name, _lock: bound? });
                }
            }
        }
        Err(io::Error::other(format!("all {PAIRS} pairs are in use; end some shells")))
    }
}

/// The addresses of this network's devices and of their peers, loopback aside.
pub fn in_use() -> io::Result<Vec<Ipv4Addr>> {
    let all = getifaddrs()?.flat_map(|entry| [entry.address, entry.destination]).flatten();
    let ipv4 = all.filter_map(|address| Some(address.as_sockaddr_in()?.ip()));
    Ok(ipv4.filter(|address| !address.is_loopback()).collect())
}
