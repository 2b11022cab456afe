//! Devices, addresses and routes, set through rtnetlink so that no `ip` program is needed.

use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteMetric, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Request};
use socket2::{Domain, Socket, Type};

use super::Namespace;

const CREATE: u16 = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE;

/// A connection to the namespace of the thread that opened it.
pub(super) struct Netlink(Socket);

/// A device's index in its namespace.
#[derive(Debug, Clone, Copy)]
pub(super) struct Index(pub u32);

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct RouteOptions<'a> {
    /// For the TCP connections that take the route.
    pub cca: Option<&'a str>,
    pub hop_limit: Option<u8>,
    /// The lowest wins, unless a socket is bound to another's device.
    pub priority: u32,
    /// Whether it takes the place of the route that is there.
    pub replaces: bool,
}

impl Index {
    pub const LOOPBACK: Index = Index(1);
}

impl Netlink {
    pub fn open() -> io::Result<Netlink> {
        Netlink::open_for(libc::NETLINK_ROUTE)
    }

    /// For [`exchange_bytes`](Self::exchange_bytes) alone.
    pub fn open_generic() -> io::Result<Netlink> {
        Netlink::open_for(libc::NETLINK_GENERIC)
    }

    fn open_for(protocol: libc::c_int) -> io::Result<Netlink> {
        let (domain, kind) = (Domain::from(libc::AF_NETLINK), Type::from(libc::SOCK_RAW));
        Socket::new(domain, kind, Some(protocol.into())).map(Netlink)
    }

    /// Creates `name` here, and its peer in `peer_home`.
    pub fn add_veth(
        &self,
        name: &str,
        peer: &str,
        mut peer_attributes: Vec<LinkAttribute>,
        peer_home: &Namespace,
    ) -> io::Result<()> {
        let named = |name: &str, more: Vec<LinkAttribute>| {
            let mut link = LinkMessage::default();
            link.attributes = vec![
                LinkAttribute::IfName(name.to_owned()),
                LinkAttribute::NumTxQueues(1),
                LinkAttribute::NumRxQueues(1),
            ];
            link.attributes.extend(more);
            link
        };
        peer_attributes.push(LinkAttribute::NetNsFd(peer_home.as_fd().as_raw_fd()));
        let peer = named(peer, peer_attributes);
        let info = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ];
        self.request(Request::NewLink(named(name, vec![LinkAttribute::LinkInfo(info)])))
    }

    pub fn index(&self, name: &str) -> io::Result<Index> {
        let mut link = LinkMessage::default();
        link.attributes.push(LinkAttribute::IfName(name.to_owned()));
        let reply = self.exchange(Request::GetLink(link), NLM_F_REQUEST)?;
        // Only the header is read: a newer kernel's attributes need not parse.
        let index = reply.get(20..24).and_then(|bytes| bytes.try_into().ok());
        Ok(Index(u32::from_ne_bytes(index.ok_or(io::ErrorKind::InvalidData)?)))
    }

    pub fn set(&self, interface: Index, attribute: LinkAttribute) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = interface.0;
        link.attributes.push(attribute);
        self.request(Request::SetLink(link))
    }

    pub fn bring_up(&self, interface: Index, flags: LinkFlags) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = interface.0;
        link.header.flags = flags | LinkFlags::Up;
        link.header.change_mask = link.header.flags;
        self.request(Request::SetLink(link))
    }

    /// Brings a device up that sends nothing of its own: no ARP, no router solicitation.
    pub fn bring_up_silent(&self, interface: Index) -> io::Result<()> {
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        match self.set(interface, LinkAttribute::AfSpecUnspec(vec![no_address])) {
            Err(error) if error.raw_os_error() != Some(libc::EAFNOSUPPORT) => Err(error),
            _ => self.bring_up(interface, LinkFlags::Noarp),
        }
    }

    /// Takes the host's default queueing discipline, which may pace or drop, off a device.
    pub fn remove_qdisc(&self, interface: Index) -> io::Result<()> {
        let mut qdisc = TcMessage::with_index(interface.0 as i32);
        qdisc.header.parent = TcHandle::ROOT;
        qdisc.attributes.push(TcAttribute::Kind("noqueue".to_owned()));
        self.request(Request::NewQueueDiscipline(qdisc))
    }

    pub fn add_address(&self, interface: Index, address: IpAddr) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.prefix_len) = family_and_width(address);
        message.header.index = interface.0;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.attributes.push(AddressAttribute::Local(address));
        self.request(Request::NewAddress(message))?;
        if address.is_ipv4() {
            return Ok(());
        }
        // The kernel adds this route a moment later, which the first packet may not wait for.
        let mut local = route(interface, address);
        (local.header.table, local.header.kind) = (libc::RT_TABLE_LOCAL, RouteType::Local);
        self.request(Request::NewRoute(local))
    }

    /// Routes `destination`, or everything if it is unspecified, through a device.
    pub fn add_route(
        &self,
        interface: Index,
        destination: IpAddr,
        options: RouteOptions,
    ) -> io::Result<()> {
        let mut message = route(interface, destination);
        let cca = options.cca.map(|name| RouteMetric::CcAlgo(name.to_owned()));
        let hop_limit = options.hop_limit.map(|limit| RouteMetric::Hoplimit(limit.into()));
        let metrics: Vec<_> = cca.into_iter().chain(hop_limit).collect();
        message
            .attributes
            .extend((!metrics.is_empty()).then_some(RouteAttribute::Metrics(metrics)));
        message.attributes.push(RouteAttribute::Priority(options.priority));
        let flags = CREATE | if options.replaces { NLM_F_REPLACE } else { 0 };
        self.exchange(Request::NewRoute(message), flags).map(drop)
    }

    fn request(&self, request: Request) -> io::Result<()> {
        self.exchange(request, CREATE).map(drop)
    }

    fn exchange(&self, request: Request, flags: u16) -> io::Result<Vec<u8>> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = flags;
        message.finalize();
        let mut buffer = vec![0; message.buffer_len()];
        message.serialize(&mut buffer);
        self.exchange_bytes(&buffer)
    }

    /// Sends a request that has exactly one reply.
    pub fn exchange_bytes(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        (&self.0).write_all(request)?;
        let mut buffer = vec![0; 8192];
        let length = (&self.0).read(&mut buffer)?;
        buffer.truncate(length);
        match NetlinkMessage::<Request>::deserialize(&buffer).map(|reply| reply.payload) {
            Ok(NetlinkPayload::Error(error)) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(buffer),
        }
    }
}

fn route(interface: Index, destination: IpAddr) -> RouteMessage {
    let mut route = RouteMessage::default();
    let (family, width) = family_and_width(destination);
    route.header.address_family = family;
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    route.header.protocol = RouteProtocol::Static;
    route.header.scope = RouteScope::Link;
    route.header.kind = RouteType::Unicast;
    route.attributes.push(RouteAttribute::Oif(interface.0));
    if !destination.is_unspecified() {
        route.header.destination_prefix_length = width;
        route.attributes.push(RouteAttribute::Destination(destination.into()));
    }
    route
}

fn family_and_width(address: IpAddr) -> (AddressFamily, u8) {
    match address {
        IpAddr::V4(_) => (AddressFamily::Inet, 32),
        IpAddr::V6(_) => (AddressFamily::Inet6, 128),
    }
}
