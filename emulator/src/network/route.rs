//! Finding the way between two hosts.
//!
//! A route visits no host twice. The search goes depth first and turns back as soon as its goal is
//! out of reach. With links that must be used that can still take very long, so steps are counted.

use std::fmt;

use base::spec::UnknownName;

use super::{LinkId, Topology};
use crate::link::Direction;

const MAX_STEPS: u32 = 100_000;
/// For each of the many searches that only shorten the advice in an error.
const MAX_ADVICE_STEPS: u32 = 1_000;
const MAX_LISTED: usize = 8;

/// One direction of one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Hop {
    pub link: LinkId,
    pub direction: Direction,
}

/// The links from a server to a client. Packets come back the same way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    pub(super) hosts: [usize; 2],
    hops: Vec<Hop>,
}

/// One of several routes, by the names of its links.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteChoice {
    pub links: Vec<String>,
    /// A `via` that leaves this route alone.
    pub via: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RouteError {
    #[error(transparent)]
    UnknownHost(UnknownName),
    #[error(transparent)]
    UnknownLink(UnknownName),
    #[error("both ends are {0:?}; name two different hosts")]
    SameHost(String),
    #[error("no links lead from {server:?} to {client:?}; add one that joins them")]
    NoRoute { server: String, client: String },
    #[error(
        "no route from {server:?} to {client:?} goes via {via:?} without passing a host twice; \
         choose from {}",
        list(choices)
    )]
    NoRouteVia { server: String, client: String, via: Vec<String>, choices: Vec<RouteChoice> },
    #[error(
        "there is more than one route from {server:?} to {client:?}; choose {}{}",
        list(choices), if *has_more { "; and there are more" } else { "" }
    )]
    Ambiguous { server: String, client: String, choices: Vec<RouteChoice>, has_more: bool },
    #[error(
        "there are too many routes from {server:?} to {client:?} to choose from; name more of the \
         links in `via`"
    )]
    TooMany { server: String, client: String },
}

/// Hosts or links, a bit each.
type Set = u64;
const _: () = assert!(Topology::MAX_HOSTS <= 64 && Topology::MAX_LINKS <= 64);

struct Search<'a> {
    topology: &'a Topology,
    hosts: [usize; 2],
    neighbours: Vec<Set>,
    wanted: usize,
    steps_left: u32,
    hops: Vec<Hop>,
    found: Vec<Route>,
}

impl Topology {
    /// The only route from `server` to `client` that uses every link in `via`.
    pub fn route(
        &self,
        server: &str,
        client: &str,
        via: &[impl AsRef<str>],
    ) -> Result<Route, RouteError> {
        let (hosts, via) = (self.hosts_of(server, client)?, self.links_of(via)?);
        let (mut found, is_complete) = Search::run(self, hosts, via, MAX_LISTED + 1, MAX_STEPS);
        let [server, client] = [server, client].map(str::to_owned);
        match (found.len(), is_complete) {
            (0, true) => Err(self.no_route(hosts, via)),
            (1, true) => Ok(found.remove(0)),
            (0 | 1, false) => Err(RouteError::TooMany { server, client }),
            _ => {
                let choices = self.choices(&found);
                Err(RouteError::Ambiguous { server, client, choices, has_more: !is_complete })
            }
        }
    }

    /// The routes of a multipath flow: all of them, or those that make the most of `via`. A route
    /// is left out if another uses all its links of `via` and more.
    pub fn routes(
        &self,
        server: &str,
        client: &str,
        via: &[impl AsRef<str>],
    ) -> Result<Vec<Route>, RouteError> {
        let (hosts, via) = (self.hosts_of(server, client)?, self.links_of(via)?);
        let (all, is_complete) = Search::run(self, hosts, 0, Self::MAX_ROUTES, MAX_STEPS);
        let used: Vec<Set> = all.iter().map(|route| route.links() & via).collect();
        let is_best = |own: Set| !used.iter().any(|other| *other != own && other & own == own);
        let best: Vec<Route> =
            all.into_iter().filter(|route| is_best(route.links() & via)).collect();
        let unused = used.iter().fold(via, |left, used| left & !used);
        if !is_complete || best.len() > Self::MAX_PARALLEL_ROUTES {
            Err(RouteError::TooMany { server: server.to_owned(), client: client.to_owned() })
        } else if best.is_empty() || unused != 0 {
            Err(self.no_route(hosts, unused))
        } else {
            Ok(best)
        }
    }

    fn hosts_of(&self, server: &str, client: &str) -> Result<[usize; 2], RouteError> {
        let find = |name| {
            let unknown = || RouteError::UnknownHost(UnknownName::new("host", name, &self.hosts));
            self.find_host(name).ok_or_else(unknown)
        };
        let hosts = [find(server)?, find(client)?];
        if server == client { Err(RouteError::SameHost(server.to_owned())) } else { Ok(hosts) }
    }

    fn links_of(&self, names: &[impl AsRef<str>]) -> Result<Set, RouteError> {
        names.iter().map(AsRef::as_ref).try_fold(0, |set, name| match self.find_link(name) {
            Some(link) => Ok(set | 1 << link.index()),
            None => {
                let known = self.links.iter().map(|link| &link.name);
                Err(RouteError::UnknownLink(UnknownName::new("link", name, known)))
            }
        })
    }

    fn names_of(&self, links: Set) -> Vec<String> {
        members(links).map(|link| self.links[link].name.clone()).collect()
    }

    fn no_route(&self, hosts: [usize; 2], via: Set) -> RouteError {
        let [server, client] = hosts.map(|host| self.hosts[host].clone());
        let choices = self.choices(&Search::run(self, hosts, 0, MAX_LISTED, MAX_STEPS).0);
        if choices.is_empty() {
            return RouteError::NoRoute { server, client };
        }
        RouteError::NoRouteVia { server, client, via: self.names_of(via), choices }
    }

    fn choices(&self, routes: &[Route]) -> Vec<RouteChoice> {
        let choice = |route: &Route| {
            let settles = |via| {
                let (found, is_complete) = Search::run(self, route.hosts, via, 2, MAX_ADVICE_STEPS);
                is_complete && found.len() == 1
            };
            let via = members(route.links()).fold(route.links(), |via, link| {
                Some(via & !(1 << link)).filter(|fewer| settles(*fewer)).unwrap_or(via)
            });
            let links = route.hops.iter().map(|hop| self.link(hop.link).name.clone()).collect();
            RouteChoice { links, via: self.names_of(via) }
        };
        routes.iter().take(MAX_LISTED).map(choice).collect()
    }
}

impl Search<'_> {
    /// Up to `wanted` routes, and whether there is surely no other.
    fn run(
        topology: &Topology,
        hosts: [usize; 2],
        via: Set,
        wanted: usize,
        steps_left: u32,
    ) -> (Vec<Route>, bool) {
        let mut neighbours = vec![0; topology.hosts.len()];
        for [a, b] in topology.links.iter().map(|link| link.hosts) {
            neighbours[a] |= 1 << b;
            neighbours[b] |= 1 << a;
        }
        let (hops, found) = (Vec::new(), Vec::new());
        let mut search = Search { topology, hosts, neighbours, wanted, steps_left, hops, found };
        let is_complete = search.visit(hosts[0], 0, via).is_some();
        (search.found, is_complete)
    }

    /// Goes on from `host`, with the links of `via` still to use. `None` ends the search early.
    fn visit(&mut self, host: usize, visited: Set, via: Set) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        if host == self.hosts[1] {
            if via == 0 {
                self.found.push(Route::new(self.hosts, self.hops.clone()));
            }
            return (self.found.len() < self.wanted).then_some(());
        }
        let links = &self.topology.links;
        let hosts_of = |link: usize| links[link].hosts.iter().fold(0, |set: Set, it| set | 1 << it);
        let goals = members(via).fold(1 << self.hosts[1], |goals, link| goals | hosts_of(link));
        if goals & !self.reachable(host, visited) != 0 {
            return Some(());
        }
        // The route never comes back here, so it takes a link of `via` now or not at all.
        let forced = members(via).find(|link| links[*link].hosts.contains(&host));
        for (link, named) in self.topology.links() {
            let Some(side) = named.hosts.iter().position(|end| *end == host) else { continue };
            let next = named.hosts[1 - side];
            if visited & 1 << next == 0 && forced.is_none_or(|forced| forced == link.index()) {
                self.hops.push(Hop { link, direction: Direction::BOTH[side] });
                self.visit(next, visited | 1 << host, via & !(1 << link.index()))?;
                self.hops.pop();
            }
        }
        Some(())
    }

    fn reachable(&self, from: usize, avoided: Set) -> Set {
        let (mut reached, mut frontier): (Set, Set) = (0, 1 << from);
        while frontier != 0 {
            reached |= frontier;
            let next = members(frontier).fold(0, |next, host| next | self.neighbours[host]);
            frontier = next & !reached & !avoided;
        }
        reached
    }
}

impl Hop {
    pub fn reversed(self) -> Hop {
        Hop { direction: self.direction.opposite(), ..self }
    }

    /// Its place among all hops: each link's `down`, then its `up`.
    #[inline]
    pub(super) fn index(self) -> usize {
        2 * self.link.index() + self.direction as usize
    }
}

impl Route {
    pub(super) fn new(hosts: [usize; 2], hops: Vec<Hop>) -> Route {
        Route { hosts, hops }
    }

    /// From the server to the client.
    pub fn hops(&self) -> &[Hop] {
        &self.hops
    }

    /// The hops of the server's packets (`Down`) or the client's (`Up`), in the order they come.
    pub fn hops_towards(&self, direction: Direction) -> Vec<Hop> {
        match direction {
            Direction::Down => self.hops.clone(),
            Direction::Up => self.hops.iter().rev().map(|hop| hop.reversed()).collect(),
        }
    }

    fn links(&self) -> Set {
        self.hops.iter().fold(0, |set, hop| set | 1 << hop.link.index())
    }
}

impl fmt::Display for RouteChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "via = {:?} for {}", self.via, self.links.join(" > ").escape_debug())
    }
}

fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(first)
    })
}

fn list(choices: &[RouteChoice]) -> String {
    choices.iter().map(RouteChoice::to_string).collect::<Vec<_>>().join(", or ")
}
