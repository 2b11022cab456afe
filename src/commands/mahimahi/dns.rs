//! Name servers on the caller's loopback, such as systemd-resolved's or Docker's, which NAT cannot
//! reach. Each gets a stand-in at its address inside the shell, whose queries cross the link.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use emulator::kernel::Cell;

use crate::commands::shell::forward::Forwarder;

const PORT: u16 = 53;

/// Relays UDP and TCP until the result is dropped. `far_end` is the caller's address on the link.
pub fn relay_local_servers(cell: &Cell, far_end: Ipv4Addr) -> io::Result<Vec<Forwarder>> {
    let mut relays = Vec::new();
    for server in local_servers(&std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default()) {
        let server = SocketAddr::new(server, PORT);
        let (outside, door) = Forwarder::within(cell.server(), (far_end, 0).into(), server)?;
        let (inside, _) = Forwarder::within(cell.client(), server, door)?;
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
