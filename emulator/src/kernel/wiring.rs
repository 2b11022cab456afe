//! A cell's namespaces, two for each pair of ends, with their devices, addresses and settings.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use netlink_packet_route::link::{LinkAttribute, LinkFlags};

use super::buffers::Buffers;
use super::device::{Device, DeviceKind, Devices, Placement};
use super::error::{Context, Error};
use super::mptcp::PathManager;
use super::namespace::{Namespace, write_sysctl};
use super::netlink::{Index, Netlink, RouteOptions};
use super::options::{FarEnd, Options, available_ccas};
use super::report::{UnorderedDrops, read_drops};
use super::segment::STRAY_HOP_LIMIT;
use crate::link::{Direction, USUAL_MTU};
use crate::network::{EndsId, Interface, Topology};

pub const SERVER_IPV4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub const CLIENT_IPV4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
pub const SERVER_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0x1ab, 0, 0, 0, 0, 0, 1);
pub const CLIENT_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0x1ab, 0, 0, 0, 0, 0, 2);

/// Linux takes IPv6 off a device with less.
const LEAST_IPV6_MTU: u16 = 1280;

/// The peer's first address answers on every device, and an outage during the handshake is no
/// reason to fall back to TCP. Older kernels lack the last two.
const MPTCP_SYSCTLS: [(&str, &str); 4] = [
    ("net.ipv4.conf.all.rp_filter", "2"),
    ("net.mptcp.enabled", "1"),
    ("net.mptcp.blackhole_timeout", "0"),
    ("net.mptcp.syn_retrans_before_tcp_fallback", "128"),
];

/// The namespaces at the ends of a cell's routes. Hosts that only forward have none.
#[derive(Debug, Clone)]
pub struct Namespaces(pub(super) Arc<[[End; 2]]>);

#[derive(Debug)]
pub(super) struct End {
    pub namespace: Namespace,
    /// One for each route.
    pub attachments: Vec<Attachment>,
    /// False for the caller's own namespace, whose settings and counters are not the cell's.
    private: bool,
    buffers: Buffers,
}

#[derive(Debug)]
pub(super) struct Attachment {
    device: String,
    pub ipv4: Ipv4Addr,
    ipv6: Option<Ipv6Addr>,
    pub mtu: u16,
}

impl Namespaces {
    pub fn server(&self, ends: EndsId) -> &Namespace {
        &self.0[ends.index()][0].namespace
    }

    pub fn client(&self, ends: EndsId) -> &Namespace {
        &self.0[ends.index()][1].namespace
    }

    /// As [`Options::cca`], for one pair of ends. The caller's own namespace is left as it is.
    pub fn set_cca(&self, ends: EndsId, cca: &str) -> Result<(), Error> {
        let pair = &self.0[ends.index()];
        for side in (0..2).filter(|side| pair[*side].private) {
            let set = || Ok(pair[side].set_cca(&pair[1 - side], cca));
            pair[side].namespace.enter(set).doing("enter a network namespace")??;
        }
        Ok(())
    }

    pub(super) fn create(
        topology: &Topology,
        options: &Options,
    ) -> Result<(Namespaces, Devices), Error> {
        let (mut pairs, mut devices) = (Vec::new(), Devices::default());
        let (cca, sysctls) = (options.cca.as_deref(), options.all_sysctls());
        for ends in topology.ends() {
            let far_end = if ends == EndsId::FIRST { &options.far_end } else { &FarEnd::Private };
            let pair = End::pair(topology, ends, far_end)?;
            add_devices(&pair, options.device, &mut devices)?;
            for side in 0..2 {
                let configure = || Ok(pair[side].configure(&pair[1 - side], cca, &sysctls));
                pair[side].namespace.enter(configure).doing("enter a network namespace")??;
            }
            pairs.push(pair);
        }
        Ok((Namespaces(pairs.into()), devices))
    }

    /// Gives TCP room for the links as they are after a change, where /proc/sys can be written.
    pub(super) fn grow_buffers(&self, topology: &Topology) {
        for (ends, pair) in topology.ends().zip(self.0.iter()) {
            for (sends, end) in Direction::BOTH.into_iter().zip(pair) {
                let buffers = Buffers::for_source(topology, ends, sends);
                if end.private && buffers.exceeds(end.buffers) {
                    let _ = end.namespace.enter(|| buffers.raise_tcp_limits());
                }
            }
        }
    }

    /// What the network stacks have dropped so far.
    pub(super) fn drops(&self) -> io::Result<UnorderedDrops> {
        self.0.iter().flatten().try_fold(UnorderedDrops::default(), |sum, end| {
            let devices = end.attachments.iter().map(|attachment| attachment.device.as_str());
            Ok(sum + end.namespace.enter(|| read_drops(devices, end.private))?)
        })
    }
}

/// Adds a device for each interface of a pair, in the order of [`Interface::index`].
fn add_devices(
    pair @ [server, client]: &[End; 2],
    wanted: Option<DeviceKind>,
    devices: &mut Devices,
) -> Result<(), Error> {
    for index in 0..2 * client.attachments.len() {
        let (end, route) = (&pair[index % 2], index / 2);
        let placement = Placement {
            name: &end.attachments[route].device,
            home: &end.namespace,
            home_is_private: end.private,
            hidden_name: &format!("wire{index}"),
            hidden_home: &client.namespace,
        };
        let mut device = Device::create(devices.kind().or(wanted), &placement, end.buffers)?;
        device.gateway = server.private.then(|| pair[1 - index % 2].attachments[route].ipv4);
        devices.0.push(device);
    }
    Ok(())
}

impl End {
    fn pair(topology: &Topology, ends: EndsId, far_end: &FarEnd) -> Result<[End; 2], Error> {
        let mtu = topology.mtu(ends);
        let end = |sends, namespace, private| {
            let attachment = |(route, server): (usize, Interface)| {
                let own = if sends == Direction::Down { server } else { server.peer() };
                let device = format!("lab{route}");
                Attachment {
                    device,
                    ipv4: own.ipv4(),
                    ipv6: (mtu >= LEAST_IPV6_MTU).then(|| own.ipv6()),
                    mtu,
                }
            };
            let attachments = topology.interfaces(ends).enumerate().map(attachment).collect();
            let buffers = Buffers::for_source(topology, ends, sends);
            End { namespace, attachments, private, buffers }
        };
        let create = || Namespace::create().doing("create a network namespace");
        let mut client = end(Direction::Up, create()?, true);
        let FarEnd::Caller { device, server: ipv4, client: address } = far_end else {
            return Ok([end(Direction::Down, create()?, true), client]);
        };
        if client.attachments.len() > 1 {
            return Err(io::ErrorKind::Unsupported).doing("end several routes at the caller");
        }
        let namespace = Namespace::current().doing("open the network namespace")?;
        let mut server = end(Direction::Down, namespace, false);
        server.attachments[0] = Attachment { device: device.clone(), ipv4: *ipv4, ipv6: None, mtu };
        (client.attachments[0].ipv4, client.attachments[0].ipv6) = (*address, None);
        Ok([server, client])
    }

    /// Runs inside the end's namespace.
    fn configure(
        &self,
        peer: &End,
        cca: Option<&str>,
        sysctls: &[(&str, &str)],
    ) -> Result<(), Error> {
        let netlink = Netlink::open().doing("open a netlink socket")?;
        let mut plain = RouteOptions::default();
        if self.private {
            netlink.bring_up(Index::LOOPBACK, LinkFlags::empty()).doing("bring up loopback")?;
            tune(sysctls, self.buffers)?;
            // A namespace's default must be one that the host allows to all; a route takes any.
            let refused =
                |name: &&str| write_sysctl("net.ipv4.tcp_congestion_control", name).is_err();
            plain.cca = cca.filter(refused);
        }
        let mut devices = Vec::new();
        for (own, far) in self.attachments.iter().zip(&peer.attachments) {
            devices.push(own.connect(&netlink, far, peer.private, plain)?);
        }
        if self.private && peer.private {
            let stray = RouteOptions { hop_limit: Some(STRAY_HOP_LIMIT), ..plain };
            add_route(&netlink, devices[0], Ipv4Addr::UNSPECIFIED.into(), stray)?;
        }
        if devices.len() > 1 { self.enable_mptcp(&netlink, peer, &devices, plain) } else { Ok(()) }
    }

    /// Runs inside the end's namespace.
    fn set_cca(&self, peer: &End, cca: &str) -> Result<(), Error> {
        if write_sysctl("net.ipv4.tcp_congestion_control", cca).is_ok() {
            return Ok(());
        }
        let netlink = Netlink::open().doing("open a netlink socket")?;
        let options = RouteOptions { cca: Some(cca), replaces: true, ..RouteOptions::default() };
        self.attachments.iter().zip(&peer.attachments).try_for_each(|(own, far)| {
            let device = netlink.index(&own.device).doing("find the link's device")?;
            let destination = if peer.private { far.ipv4 } else { Ipv4Addr::UNSPECIFIED };
            add_route(&netlink, device, destination.into(), options)?;
            let over_ipv6 = |far: Ipv6Addr| add_route(&netlink, device, far.into(), options);
            own.ipv6.and(far.ipv6).map_or(Ok(()), over_ipv6).or_else(unless_ipv6_is_off)
        })
    }

    /// Makes a connection from this end open a subflow on each further route. All go to the peer's
    /// first address, so that none waits for an address to be announced.
    fn enable_mptcp(
        &self,
        netlink: &Netlink,
        peer: &End,
        devices: &[Index],
        plain: RouteOptions,
    ) -> Result<(), Error> {
        let unsupported = |cause| Error::NoMptcp { cause };
        let manager = PathManager::open().map_err(unsupported)?;
        // The accepting end tries its endpoints too. It is refused, but they count until then.
        manager.allow_subflows(2 * (devices.len() as u32 - 1)).map_err(unsupported)?;
        for (key, value) in MPTCP_SYSCTLS {
            let _ = write_sysctl(key, value);
        }
        let first = peer.attachments[0].ipv4.into();
        for (priority, (own, device)) in (0..).zip(self.attachments.iter().zip(devices)).skip(1) {
            add_route(netlink, *device, first, RouteOptions { priority, ..plain })?;
            manager.add_endpoint(own.ipv4, *device).map_err(unsupported)?;
        }
        Ok(())
    }
}

impl Attachment {
    /// Brings the device up with its addresses and a route to `peer`, or to everything if the peer
    /// is not private.
    fn connect(
        &self,
        netlink: &Netlink,
        peer: &Attachment,
        peer_is_private: bool,
        options: RouteOptions,
    ) -> Result<Index, Error> {
        let device = netlink.index(&self.device).doing("find the link's device")?;
        netlink.bring_up_silent(device).doing("bring up the link's device")?;
        if self.mtu < USUAL_MTU {
            netlink.set(device, LinkAttribute::Mtu(self.mtu.into())).doing("set the MTU")?;
        }
        let connect = |own: IpAddr, destination: IpAddr| {
            netlink.add_address(device, own).doing("add an address")?;
            add_route(netlink, device, destination, options)
        };
        let destination = if peer_is_private { peer.ipv4 } else { Ipv4Addr::UNSPECIFIED };
        connect(self.ipv4.into(), destination.into())?;
        let Some((own, peer)) = self.ipv6.zip(peer.ipv6) else { return Ok(device) };
        connect(own.into(), peer.into()).or_else(unless_ipv6_is_off).map(|()| device)
    }
}

/// IPv6 may be turned off, or the kernel may have none.
fn unless_ipv6_is_off(error: Error) -> Result<(), Error> {
    match &error {
        Error::System { cause, .. }
            if matches!(cause.raw_os_error(), Some(libc::EACCES | libc::EOPNOTSUPP)) =>
        {
            Ok(())
        }
        _ => Err(error),
    }
}

fn add_route(
    netlink: &Netlink,
    device: Index,
    destination: IpAddr,
    options: RouteOptions,
) -> Result<(), Error> {
    match (netlink.add_route(device, destination, options), options.cca) {
        (Err(error), Some(name)) if error.kind() == io::ErrorKind::InvalidInput => {
            Err(Error::UnknownCca { name: name.to_owned(), available: available_ccas() })
        }
        (added, _) => added.doing("add a route"),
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
