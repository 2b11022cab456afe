//! Routes, and forwarding along them.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::Duration;

use base::{Seed, Time};
use emulator::host::FlowId;
use emulator::link::{Direction, PathConfig, Taps};
use emulator::network::{Interface, LinkId, Network, Route, RouteError, Topology, TopologyError};
use emulator::virtual_net::{self, Options};
use proptest::prelude::*;

use crate::properties::{any_link_at_all, any_traffic, seeded};
use crate::support::*;

const ANY: &[&str] = &[];

/// Each link is written `name:first-second`.
fn graph(links: &str) -> Topology {
    let mut topology = Topology::new();
    for link in links.split_whitespace() {
        let (name, hosts) = link.split_once(':').unwrap();
        let between = hosts.split_once('-').unwrap().into();
        topology.add_link(name, between, PathConfig::default(), Seed(1)).unwrap();
    }
    topology
}

fn names(topology: &Topology, route: &Route) -> String {
    route.hops().iter().map(|hop| topology.link(hop.link).name.as_str()).collect()
}

/// Hosts `0`, `1` and so on in a row, every link with the seed that [`cross`] uses.
fn chain(links: &[PathConfig]) -> Topology {
    let mut topology = Topology::new();
    for (index, link) in links.iter().enumerate() {
        let [first, second] = [index, index + 1].map(|host| host.to_string());
        topology.add_link(&first, [&first, &second], link.clone(), Seed(1)).unwrap();
    }
    topology
}

/// The server's interface of new ends, whose packets all belong to `flow`.
fn join(topology: &mut Topology, hosts: [usize; 2], flow: u16) -> Interface {
    let route = topology.route(&hosts[0].to_string(), &hosts[1].to_string(), ANY).unwrap();
    let ends = topology.add_private_ends(&[route], FlowId(flow)).unwrap();
    topology.interfaces(ends).next().unwrap()
}

/// Sends each probe from the source that its port picks, and wakes whenever the network asks.
fn drive(
    network: &mut Network<Probe>,
    sources: &[Interface],
    traffic: &[Probe],
) -> Vec<(Interface, Time, Probe)> {
    let (mut arrived, mut waiting) = (Vec::new(), traffic.iter().peekable());
    while let Some(now) =
        network.next_wakeup().into_iter().chain(waiting.peek().map(|probe| probe.sent)).min()
    {
        if let Some(probe) = waiting.next_if(|probe| probe.sent == now) {
            network.send(now, sources[usize::from(probe.port) % sources.len()], *probe);
        }
        while let Some(arrival) = network.poll(now) {
            assert_eq!(arrival.at, now, "the network asked to be woken too late");
            arrived.push((arrival.interface, now, arrival.packet));
        }
    }
    arrived
}

/// A long flow, two short ones, and one against them.
fn parking_lot(links: &[PathConfig]) -> (Topology, Vec<Interface>) {
    let mut topology = chain(links);
    let routes = [[0, 3], [0, 1], [1, 2], [3, 1]].into_iter().zip(0..);
    let sources = routes.map(|(hosts, flow)| join(&mut topology, hosts, flow)).collect();
    (topology, sources)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn hops_in_series_are_one_link_after_another(
        links in prop::collection::vec(any_link_at_all(), 1..4),
        traffic in any_traffic(),
    ) {
        let mut topology = chain(&links);
        let route = topology.route("0", &links.len().to_string(), ANY).unwrap();
        let ends = topology.add_ends(&[route]).unwrap();
        let sources: Vec<_> = topology.interfaces(ends).collect();
        let arrived = drive(&mut Network::new(&topology, Taps::default()), &sources, &traffic);
        let resent = |(sent, probe)| Probe { sent, ..probe };
        let expected = links.iter().fold(traffic, |probes, link| {
            cross(link, &probes).delivered.into_iter().map(resent).collect()
        });
        let arrived: Vec<_> = arrived.into_iter().map(|(_, at, probe)| resent((at, probe))).collect();
        prop_assert_eq!(arrived, expected);
    }

    #[test]
    fn every_flows_packets_arrive_at_its_far_end_or_are_dropped(
        mut links in prop::collection::vec(any_link_at_all(), 3),
        traffic in any_traffic(),
    ) {
        links.iter_mut().for_each(|link| (link.down.duplicate, link.up.duplicate) = (0.0, 0.0));
        let (topology, sources) = parking_lot(&links);
        let mut network = Network::new(&topology, Taps::default());
        let arrived = drive(&mut network, &sources, &traffic);
        for (flow, source) in (0..).zip(&sources) {
            let own = || arrived.iter().filter(|(.., probe)| probe.port == flow);
            prop_assert!(own().all(|(interface, ..)| *interface == source.peer()));
            let counted = network.monitor().flow(FlowId(flow), Direction::Down);
            let sent = traffic.iter().filter(|probe| probe.port == flow).count() as u64;
            prop_assert_eq!(counted.sent.packets, sent);
            prop_assert_eq!(counted.delivered.packets, own().count() as u64);
            prop_assert_eq!(counted.delivered.packets + counted.dropped.packets, sent);
            let delays: Duration = own().map(|(_, at, probe)| *at - probe.sent).sum();
            prop_assert_eq!(counted.one_way.total(), delays);
        }
    }

    #[test]
    fn a_late_driver_changes_nothing_on_any_hop(
        links in prop::collection::vec(any_link_at_all(), 3),
        traffic in any_traffic(),
    ) {
        let (topology, sources) = parking_lot(&links);
        let mut prompt = drive(&mut Network::new(&topology, Taps::default()), &sources, &traffic);
        let mut network = Network::new(&topology, Taps::default());
        for probe in &traffic {
            network.send(probe.sent, sources[usize::from(probe.port)], *probe);
        }
        let late = std::iter::from_fn(|| network.poll(Time::from_secs(100_000)));
        let mut late: Vec<_> = late.map(|it| (it.interface, it.at, it.packet)).collect();
        [&mut prompt, &mut late].into_iter().for_each(|all| all.sort_by_key(|it| it.0));
        prop_assert_eq!(late, prompt);
    }

    #[test]
    fn the_advice_for_an_ambiguous_route_settles_it(
        links in prop::collection::vec((0..6_u8, 1..6_u8), 1..12),
    ) {
        let link = |(name, (a, b)): (char, &(u8, u8))| format!("{name}:{a}-{} ", (a + b) % 6);
        let topology = graph(&('a'..).zip(&links).map(link).collect::<String>());
        if let Err(RouteError::Ambiguous { choices, .. }) = topology.route("0", "1", ANY) {
            for choice in choices {
                let route = topology.route("0", "1", &choice.via).unwrap();
                prop_assert_eq!(names(&topology, &route), choice.links.concat());
            }
        }
    }
}

#[test]
fn a_route_crosses_links_either_way_and_mistakes_say_what_to_write() {
    let topology = graph("c:origin-tower w:tower-phone r:phone-tower s:tower-tv x:far-away");
    let route = topology.route("origin", "phone", &["r"]).unwrap();
    let directions: Vec<_> = route.hops().iter().map(|hop| hop.direction).collect();
    assert_eq!((&*names(&topology, &route), &*directions), ("cr", &Direction::BOTH[..]));
    for (client, via, advice) in [
        ("phone", ANY, r#"choose via = ["w"] for c > w, or via = ["r"] for c > r"#),
        ("phone", &["w", "r"], r#"via = ["w"] for c > w"#),
        ("phone", &["s"], "without passing a host twice"),
        ("phone", &["q"], "unknown link \"q\""),
        ("phon", ANY, "did you mean \"phone\""),
        ("origin", ANY, "two different hosts"),
        ("far", ANY, "no links lead"),
    ] {
        let error = topology.route("origin", client, via).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn a_multipath_flow_gets_every_route_or_those_it_names() {
    let topology = graph("c:origin-tower w:tower-phone r:tower-phone s:tower-phone t:tower-tv");
    let found = |via: &[&str]| {
        let routes = topology.routes("origin", "phone", via).ok()?;
        Some(routes.iter().map(|route| names(&topology, route)).collect::<Vec<_>>().join(" "))
    };
    assert_eq!(found(&[]).unwrap(), "cw cr cs");
    assert_eq!(found(&["s", "w"]).unwrap(), "cw cs");
    assert_eq!(found(&["c", "w", "r"]).unwrap(), "cw cr");
    assert_eq!(found(&["w", "t"]), None);
}

#[test]
fn a_full_mesh_gets_an_answer() {
    let pairs = (0..11).flat_map(|a| (0..a).map(move |b| format!("{b}to{a}:{b}-{a} ")));
    let mesh = graph(&(pairs.collect::<String>() + "stub:5-leaf"));
    let error = mesh.route("0", "1", ANY).unwrap_err();
    assert!(matches!(error, RouteError::Ambiguous { has_more: true, .. }), "{error}");
    assert_eq!(mesh.route("0", "1", &["0to7", "3to7", "1to3"]).unwrap().hops().len(), 3);
    // No route goes through a dead end, which only trying every route would show.
    for error in [mesh.route("0", "1", &["stub"]).err(), mesh.routes("0", "1", ANY).err()] {
        assert!(matches!(error, Some(RouteError::TooMany { .. })), "{error:?}");
    }
}

#[test]
fn a_topology_keeps_to_its_limits() {
    let mut longest = chain(&vec![path(&[("delay", "1ms")]); Topology::MAX_HOSTS - 1]);
    let mut add = |name, between| longest.add_link(name, between, path(&[]), Seed(1));
    assert!(matches!(add("x", ["0", "new"]), Err(TopologyError::TooMany { what: "hosts", .. })));
    assert!(matches!(add("0", ["0", "1"]), Err(TopologyError::RepeatedLink(_))));
    assert!(matches!(add("x", ["1", "1"]), Err(TopologyError::Loop(_))));
    add("x", ["0", "1"]).unwrap();
    assert!(matches!(add("y", ["0", "1"]), Err(TopologyError::TooMany { what: "links", .. })));
    let route = [longest.route("0", "63", &["x"]).unwrap()];
    let ends = longest.add_ends(&route).unwrap();
    assert_eq!(longest.add_ends(&route), Ok(ends));
    assert_eq!(longest.add_ends(&[]), Err(TopologyError::UnlikeRoutes));
    let sources: Vec<_> = longest.interfaces(ends).collect();
    let arrived = drive(&mut Network::new(&longest, Taps::default()), &sources, &steady(1, 0));
    assert_eq!(arrived[0].1, Time::from_millis(62));
}

#[test]
fn private_ends_get_their_flows_delay_and_their_ports_but_no_other_flows() {
    let mut link = path(&[("port_delay", "5201=1ms")]);
    link.delay_flow(FlowId(0), ms(10));
    link.delay_flow(FlowId(1), ms(100));
    let mut topology = chain(&[link]);
    let source = join(&mut topology, [0, 1], 0);
    let traffic = [80, 5201, FlowId(1).port()].map(|port| Probe { port, ..steady(1, 0)[0] });
    let arrived = drive(&mut Network::new(&topology, Taps::default()), &[source], &traffic);
    let times: Vec<_> = arrived.iter().map(|(_, at, it)| (it.port, at.as_millis())).collect();
    assert_eq!(times, [(80, 10), (FlowId(1).port(), 10), (5201, 11)]);
}

#[test]
fn virtual_hosts_reach_each_route_by_its_address_and_see_a_change() {
    let mut topology = chain(&[path(&[("delay", "10ms")])]);
    topology.add_link("other", ["1", "0"], path(&[("up_delay", "30ms")]), Seed(1)).unwrap();
    let ends = topology.add_ends(&topology.routes("0", "1", ANY).unwrap()).unwrap();
    let (delays, _) = virtual_net::run_network(&topology, Options::default(), async |running| {
        let (ends, mut delays) = (running.ends(ends), Vec::new());
        for route in [0, 1, 0] {
            let to = SocketAddr::new(ends.client.interfaces()[route], 7);
            let (receiver, sent) = (ends.client.udp_at(to).unwrap(), ends.server.now());
            ends.server.udp(0).unwrap().send(&[0], to, 0).unwrap();
            running.control().set(LinkId::FIRST, &[("delay", "4ms")], no_file).unwrap();
            poll_fn(|cx| receiver.poll_receive(cx, &mut [0])).await.unwrap();
            delays.push(ends.server.now() - sent);
        }
        delays
    })
    .unwrap();
    assert_eq!(delays, [10, 30, 4].map(ms));
}
