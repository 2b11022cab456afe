//! What a network is, apart from its state: hosts, links, and the routes that carry traffic.

use std::net::{Ipv4Addr, Ipv6Addr};

use base::Seed;

use super::{Hop, Route};
use crate::host::FlowId;
use crate::link::{Direction, LinkConfig, PathConfig};

/// Named hosts joined by named links, and the ends between which packets are sent.
#[derive(Debug, Clone, Default)]
pub struct Topology {
    pub(super) hosts: Vec<String>,
    pub(super) links: Vec<NamedLink>,
    /// Each has an interface at either end.
    pub(super) routes: Vec<(Route, EndsId)>,
    /// The flow, if any, that owns all the packets of each pair of ends.
    pub(super) owners: Vec<Option<FlowId>>,
}

/// A link of a [`Topology`]. `down` runs from the first of its hosts to the second.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NamedLink {
    pub name: String,
    pub config: PathConfig,
    pub seed: Seed,
    pub(super) direction_seeds: [Seed; 2],
    pub(super) hosts: [usize; 2],
}

/// A link's place in its topology, in the order they were added.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(super) u16);

/// A server and a client, joined by one route or several.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndsId(u16);

/// One end of a route, where packets enter and leave the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interface(u16);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TopologyError {
    #[error("there are two links called {0:?}; rename one")]
    RepeatedLink(String),
    #[error("the link joins {0:?} to itself; name two different hosts")]
    Loop(String),
    #[error("a network has at most {limit} {what}; remove some")]
    TooMany { what: &'static str, limit: usize },
    #[error("a pair of ends needs one or more different routes, all between the same two hosts")]
    UnlikeRoutes,
}

impl Topology {
    pub const MAX_HOSTS: usize = 64;
    pub const MAX_LINKS: usize = 64;
    /// Counted over all pairs of ends.
    pub const MAX_ROUTES: usize = 1024;
    /// Between one pair of ends. Linux's MPTCP may allow no more.
    pub const MAX_PARALLEL_ROUTES: usize = 5;

    pub fn new() -> Topology {
        Topology::default()
    }

    /// One link, called `link`, from `server` to `client`, with [`EndsId::FIRST`] across it.
    pub fn single(config: &PathConfig, seed: Seed) -> Topology {
        let mut topology = Topology::new();
        let added = topology.add_link("link", ["server", "client"], config.clone(), seed);
        let link = added.expect("an empty topology takes a link");
        let route = Route::new([0, 1], vec![Hop { link, direction: Direction::Down }]);
        topology.add_ends(&[route]).expect("an empty topology takes a route");
        topology
    }

    /// Adds a link, and those of its hosts that are new.
    pub fn add_link(
        &mut self,
        name: &str,
        between: [&str; 2],
        config: PathConfig,
        seed: Seed,
    ) -> Result<LinkId, TopologyError> {
        if self.find_link(name).is_some() {
            return Err(TopologyError::RepeatedLink(name.to_owned()));
        }
        if between[0] == between[1] {
            return Err(TopologyError::Loop(between[0].to_owned()));
        }
        let new_hosts = between.iter().filter(|host| self.find_host(host).is_none()).count();
        within("links", self.links.len() + 1, Self::MAX_LINKS)?;
        within("hosts", self.hosts.len() + new_hosts, Self::MAX_HOSTS)?;
        let hosts = between.map(|host| {
            self.find_host(host).unwrap_or_else(|| {
                self.hosts.push(host.to_owned());
                self.hosts.len() - 1
            })
        });
        let direction_seeds = Direction::seeds(seed);
        self.links.push(NamedLink { name: name.to_owned(), config, seed, direction_seeds, hosts });
        Ok(LinkId(self.links.len() as u16 - 1))
    }

    /// The ends that `routes` join, which all flows with the same routes share. Ports tell those
    /// flows apart.
    pub fn add_ends(&mut self, routes: &[Route]) -> Result<EndsId, TopologyError> {
        let is_same = |ends: &EndsId| {
            self.owners[ends.index()].is_none()
                && self.interfaces(*ends).map(|at| self.route_of(at)).eq(routes)
        };
        let known = self.ends().find(is_same);
        known.map_or_else(|| self.push_ends(routes, None), Ok)
    }

    /// Ends for `flow` alone. Every packet between them is that flow's, whatever its ports.
    pub fn add_private_ends(
        &mut self,
        routes: &[Route],
        flow: FlowId,
    ) -> Result<EndsId, TopologyError> {
        self.push_ends(routes, Some(flow))
    }

    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = (LinkId, &NamedLink)> {
        self.links.iter().enumerate().map(|(index, link)| (LinkId(index as u16), link))
    }

    pub fn link(&self, link: LinkId) -> &NamedLink {
        &self.links[link.index()]
    }

    pub fn find_link(&self, name: &str) -> Option<LinkId> {
        self.links().find(|(_, link)| link.name == name).map(|(id, _)| id)
    }

    /// The names of the hosts that `link` joins.
    pub fn between(&self, link: LinkId) -> [&str; 2] {
        self.link(link).hosts.map(|host| self.hosts[host].as_str())
    }

    pub fn config(&self, hop: Hop) -> &LinkConfig {
        self.link(hop.link).config.link(hop.direction)
    }

    pub fn config_mut(&mut self, link: LinkId) -> &mut PathConfig {
        &mut self.links[link.index()].config
    }

    /// Gives `down` and `up` these seeds, in place of those derived from the link's.
    pub fn seed_directions(&mut self, link: LinkId, seeds: [Seed; 2]) {
        self.links[link.index()].direction_seeds = seeds;
    }

    pub fn ends(&self) -> impl ExactSizeIterator<Item = EndsId> + use<> {
        (0..self.owners.len() as u16).map(EndsId)
    }

    /// The server's interface on each route of `ends`. [`Interface::peer`] is the client's.
    pub fn interfaces(&self, ends: EndsId) -> impl Iterator<Item = Interface> + use<> {
        let first = self.routes.partition_point(|(_, of)| *of < ends);
        let end = self.routes.partition_point(|(_, of)| *of <= ends);
        (first..end).map(|route| Interface::from_index(2 * route))
    }

    pub fn route_of(&self, interface: Interface) -> &Route {
        &self.routes[interface.index() / 2].0
    }

    pub(super) fn find_host(&self, name: &str) -> Option<usize> {
        self.hosts.iter().position(|host| host == name)
    }

    fn push_ends(
        &mut self,
        routes: &[Route],
        owner: Option<FlowId>,
    ) -> Result<EndsId, TopologyError> {
        within("routes for one flow", routes.len(), Self::MAX_PARALLEL_ROUTES)?;
        within("routes in use", self.routes.len() + routes.len(), Self::MAX_ROUTES)?;
        let is_odd = |(index, route): (usize, &Route)| {
            route.hosts != routes[0].hosts || routes[..index].contains(route)
        };
        if routes.is_empty() || routes.iter().enumerate().any(is_odd) {
            return Err(TopologyError::UnlikeRoutes);
        }
        let ends = EndsId(self.owners.len() as u16);
        self.owners.push(owner);
        self.routes.extend(routes.iter().map(|route| (route.clone(), ends)));
        Ok(ends)
    }
}

impl LinkId {
    pub const FIRST: LinkId = LinkId(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl EndsId {
    pub const FIRST: EndsId = EndsId(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Interface {
    /// The other end of its route.
    #[inline]
    pub fn peer(self) -> Interface {
        Interface(self.0 ^ 1)
    }

    /// `Down` at the server's end, whichever way the route crosses its links.
    #[inline]
    pub fn sends(self) -> Direction {
        Direction::BOTH[self.index() % 2]
    }

    /// Route `n` has 10.0.n.1 at the server and 10.0.n.2 at the client.
    #[inline]
    pub fn ipv4(self) -> Ipv4Addr {
        let [high, low] = (self.0 / 2).to_be_bytes();
        Ipv4Addr::new(10, high, low, 1 + (self.0 % 2) as u8)
    }

    pub fn ipv6(self) -> Ipv6Addr {
        Ipv6Addr::new(0xfd00, 0x1ab, 0, self.0 / 2, 0, 0, 0, 1 + self.0 % 2)
    }

    /// Its place among all interfaces: each route's server, then its client.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub(crate) fn from_index(index: usize) -> Interface {
        Interface(index as u16)
    }
}

fn within(what: &'static str, count: usize, limit: usize) -> Result<(), TopologyError> {
    if count > limit { Err(TopologyError::TooMany { what, limit }) } else { Ok(()) }
}
