//! A cell's two namespaces, each with a device, addresses, routes and settings.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use netlink_packet_route::link::LinkFlags;

use super::buffers::Buffers;
use super::counters;
use super::device::{Device, Devices, Placement};
use super::error::{Context, Error};
use super::namespace::{Namespace, write_sysctl};
use super::netlink::{Interface, Netlink};
use super::options::{FarEnd, Options, available_ccas};
use super::report::UnorderedDrops;
use crate::link::{Direction, PathConfig};

pub const SERVER_IPV4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub const CLIENT_IPV4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
pub const SERVER_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0x1ab, 0, 0, 0, 0, 0, 1);
pub const CLIENT_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0x1ab, 0, 0, 0, 0, 0, 2);

const DEVICE: &str = "lab0";

pub(super) struct Wiring {
    pub server: End,
    pub client: End,
}

pub(super) struct End {
    pub namespace: Namespace,
    pub ipv4: Ipv4Addr,
    ipv6: Option<Ipv6Addr>,
    device: String,
    /// False for the caller's own namespace, whose settings and counters are not the cell's.
    private: bool,
    buffers: Buffers,
}

impl Wiring {
    pub fn new(path: &PathConfig, options: &Options) -> Result<(Wiring, Devices), Error> {
        let buffers = Buffers::for_source(path, Direction::Down);
        let mut client =
            End::private(CLIENT_IPV4, CLIENT_IPV6, Buffers::for_source(path, Direction::Up))?;
        let server = match &options.far_end {
            FarEnd::Private => End::private(SERVER_IPV4, SERVER_IPV6, buffers)?,
            FarEnd::Caller { device, server, client: address } => {
                (client.ipv4, client.ipv6) = (*address, None);
                let namespace = Namespace::current().doing("open the network namespace")?;
                End {
                    namespace,
                    ipv4: *server,
                    ipv6: None,
                    device: device.clone(),
                    private: false,
                    buffers,
                }
            }
        };
        let create = |end: &End, hidden_name, kind| {
            let (name, home, hidden_home) = (&end.device, &end.namespace, &client.namespace);
            let placement =
                Placement { name, home, home_is_private: end.private, hidden_name, hidden_home };
            Device::create(kind, &placement, end.buffers)
        };
        let first = create(&server, "wire0", options.device)?;
        let devices =
            Devices { client: create(&client, "wire1", Some(first.kind()))?, server: first };
        let (cca, sysctls) = (options.cca.as_deref(), options.all_sysctls());
        for (end, peer) in [(&server, &client), (&client, &server)] {
            let configure = || Ok(end.configure(peer, cca, &sysctls));
            end.namespace.enter(configure).doing("enter a network namespace")??;
        }
        Ok((Wiring { server, client }, devices))
    }

    /// What the two network stacks have dropped so far.
    pub fn drops(&self) -> io::Result<UnorderedDrops> {
        let of = |end: &End| end.namespace.enter(|| counters::drops(&end.device, end.private));
        Ok(of(&self.server)? + of(&self.client)?)
    }
}

impl End {
    fn private(ipv4: Ipv4Addr, ipv6: Ipv6Addr, buffers: Buffers) -> Result<End, Error> {
        let namespace = Namespace::create().doing("create a network namespace")?;
        Ok(End {
            namespace,
            ipv4,
            ipv6: Some(ipv6),
            device: DEVICE.to_owned(),
            private: true,
            buffers,
        })
    }

    /// Runs inside the end's namespace.
    fn configure(
        &self,
        peer: &End,
        cca: Option<&str>,
        sysctls: &[(&str, &str)],
    ) -> Result<(), Error> {
        let netlink = Netlink::open().doing("open a netlink socket")?;
        let mut route_cca = None;
        if self.private {
            netlink.bring_up(Interface::LOOPBACK, LinkFlags::empty()).doing("bring up loopback")?;
            tune(sysctls, self.buffers)?;
            // A namespace's default must be one that the host allows to all; a route takes any.
            let refused =
                |name: &&str| write_sysctl("net.ipv4.tcp_congestion_control", name).is_err();
            route_cca = cca.filter(refused);
        }
        let interface = netlink.interface(&self.device).doing("find the link's device")?;
        netlink.bring_up_silent(interface).doing("bring up the link's device")?;
        let connect = |own: IpAddr, destination: IpAddr| {
            netlink.add_address(interface, own).doing("add an address")?;
            match (netlink.add_route(interface, destination, route_cca), route_cca) {
                (Err(error), Some(name)) if error.kind() == io::ErrorKind::InvalidInput => {
                    Err(Error::UnknownCca { name: name.to_owned(), available: available_ccas() })
                }
                (added, _) => added.doing("add a route"),
            }
        };
        let destination = if peer.private { peer.ipv4 } else { Ipv4Addr::UNSPECIFIED };
        connect(self.ipv4.into(), destination.into())?;
        let Some((own, peer)) = self.ipv6.zip(peer.ipv6) else { return Ok(()) };
        match connect(own.into(), peer.into()) {
            // IPv6 is turned off, or the kernel has none.
            Err(Error::System { cause, .. })
                if matches!(cause.raw_os_error(), Some(libc::EACCES | libc::EOPNOTSUPP)) =>
            {
                Ok(())
            }
            connected => connected,
        }
    }
}

/// Applies the settings of the calling thread's namespace.
fn tune(sysctls: &[(&str, &str)], buffers: Buffers) -> Result<(), Error> {
    // Containers often mount /proc/sys read-only. Cells still work there, with the host's limits.
    let _ = buffers.raise_tcp_limits();
    let group = nix::unistd::getegid();
    let _ = write_sysctl("net.ipv4.ping_group_range", &format!("{group} {group}"));
    sysctls.iter().try_for_each(|&(key, value)| {
        write_sysctl(key, value).map_err(|cause| Error::Sysctl {
            key: key.into(),
            value: value.into(),
            cause,
        })
    })
}
