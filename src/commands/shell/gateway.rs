//! A shell whose far end is the caller's own network: its addresses, NAT and name servers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::{fs, io};

use emulator::kernel::{Cell, FarEnd};
use nix::ifaddrs::getifaddrs;
use socket2::{Domain, Socket, Type};

use super::failed;
use super::forward::Forwarder;
use super::lifecycle::Shell;
use super::nat::Masquerade;
use super::nesting::{MAHIMAHI_BASE, Outer};
use crate::failure::Outcome;
use crate::terminal;

const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";
const DNS_PORT: u16 = 53;
/// Shared address space (RFC 6598), where Mahimahi's scripts expect to find the host.
const FIRST: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);
const PAIRS_PER_BLOCK: u32 = 127;
const PAIRS: u32 = 64 * PAIRS_PER_BLOCK;

/// A pair of addresses for a link, which no other shell in this network has or is about to take.
struct Lease {
    server: Ipv4Addr,
    client: Ipv4Addr,
    /// For the link's device and NAT table.
    name: String,
    /// An abstract socket's name is unique in its network namespace, and free when its owner ends.
    _lock: UnixDatagram,
}

/// Capabilities held in a user namespace do not count outside it, so this tries a harmless use.
pub fn may_join_own_network() -> bool {
    Socket::new(Domain::IPV4, Type::DGRAM, None).and_then(|socket| socket.set_mark(1)).is_ok()
}

/// Runs `shell` with this network as its gateway. Inside an `outer` shell, that chains the links.
pub fn run(mut shell: Shell, outer: Option<Outer>) -> Outcome {
    let failed = failed("choose the link's addresses");
    let mut taken = in_use().map_err(&failed)?;
    let has_outside = !taken.is_empty();
    taken.extend(outer.map(|outer| outer.far_end));
    let lease = Lease::take(&taken).map_err(failed)?;
    let Lease { server, client, .. } = lease;
    shell.options.far_end = FarEnd::Caller { device: lease.name.clone(), server, client };
    shell.command.env(MAHIMAHI_BASE, outer.map_or(server, |outer| outer.far_end).to_string());
    if let Some(outer) = outer {
        outer.hand_down(&mut shell, client);
        // This network is the outer shell's, and not the host's.
        let _ = fs::write(FORWARDING, "1");
    }
    let reach = match outer {
        Some(_) => "the outer shell's far end is out of reach",
        None => "only this host's own addresses are reachable",
    };
    let _masquerade = has_outside.then(|| masquerade(&lease, reach)).flatten();
    shell.run(|cell| {
        forward_for_nested_shells(cell);
        let unreachable = |cause| terminal::warn(format_args!("names will not resolve: {cause}"));
        relay_local_servers(cell, server).map_err(unreachable).ok()
    })
}

/// The gateway of a command at `client`, if that is a leased address.
pub fn peer_of(client: Ipv4Addr) -> Option<Ipv4Addr> {
    let is_leased = client > FIRST && client.octets()[..2] == FIRST.octets()[..2];
    is_leased.then(|| Ipv4Addr::from_bits(client.to_bits() - 1))
}

pub fn forward_for_nested_shells(cell: &Cell) {
    // Where /proc/sys is read-only, a shell that is nested in this one says what is missing.
    let _ = cell.client().enter(|| fs::write(FORWARDING, "1"));
}

/// Opens the way beyond the caller's own addresses, or says why there is only `reach`.
fn masquerade(lease: &Lease, reach: &str) -> Option<Masquerade> {
    if fs::read_to_string(FORWARDING).is_ok_and(|setting| setting.trim() == "0") {
        terminal::warn(format_args!(
            "IP forwarding is off, so {reach}; to go further, run `sudo sysctl \
             net.ipv4.ip_forward=1`"
        ));
        return None;
    }
    let shut = |cause| {
        terminal::warn(format_args!(
            "cannot set up NAT ({cause}), so {reach}; it needs nf_tables and Linux 5.12 or later"
        ));
    };
    Masquerade::add(&lease.name, lease.client).map_err(shut).ok()
}

impl Lease {
    /// The first pair that is not leased and has none of the addresses in `taken`.
    fn take(taken: &[Ipv4Addr]) -> io::Result<Lease> {
        for pair in 0..PAIRS {
            let first = FIRST.to_bits() + pair / PAIRS_PER_BLOCK * 256 + pair % PAIRS_PER_BLOCK * 2;
            let [server, client] = [first, first + 1].map(Ipv4Addr::from_bits);
            if taken.contains(&server) || taken.contains(&client) {
                continue;
            }
            let lock = net::SocketAddr::from_abstract_name(format!("linklab/{server}"))?;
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
fn in_use() -> io::Result<Vec<Ipv4Addr>> {
    let all = getifaddrs()?.flat_map(|entry| [entry.address, entry.destination]).flatten();
    let ipv4 = all.filter_map(|address| Some(address.as_sockaddr_in()?.ip()));
    Ok(ipv4.filter(|address| !address.is_loopback()).collect())
}

/// NAT cannot reach a name server on the caller's loopback, such as systemd-resolved's or Docker's.
/// Each gets a relay at its address inside the shell, until the result is dropped. `far_end` is the
/// caller's address on the link.
fn relay_local_servers(cell: &Cell, far_end: Ipv4Addr) -> io::Result<Vec<Forwarder>> {
    let mut relays = Vec::new();
    for server in local_servers(&fs::read_to_string("/etc/resolv.conf").unwrap_or_default()) {
        let server = SocketAddr::new(server, DNS_PORT);
        let (outside, relay) = Forwarder::within(cell.server(), (far_end, 0).into(), server)?;
        let (inside, _) = Forwarder::within(cell.client(), server, relay)?;
        relays.extend([inside, outside]);
    }
    Ok(relays)
}

fn local_servers(resolv_conf: &str) -> Vec<IpAddr> {
    let address =
        |line: &str| line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
    let mut servers: Vec<IpAddr> =
        resolv_conf.lines().filter_map(address).filter(IpAddr::is_loopback).collect();
    servers.sort();
    servers.dedup();
    servers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_servers_on_loopback_need_a_relay() {
        let text = "# nameserver 127.0.0.9\nnameserver\t127.0.0.53 # stub\nnameserver 192.0.2.1\n\
                    nameserver ::1\nnameserver 127.0.0.53\noptions edns0";
        assert_eq!(
            local_servers(text),
            ["127.0.0.53", "::1"].map(|ip| ip.parse::<IpAddr>().unwrap())
        );
    }
}
