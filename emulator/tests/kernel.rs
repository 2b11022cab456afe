//! Networks on real packets. A run that the machine did not keep up with is made again.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use base::{Bitrate, Seed};
use emulator::host::FlowId;
use emulator::kernel::{self, CLIENT_IPV4, Cell, DeviceKind, Namespace, Options, SERVER_IPV4};
use emulator::link::{Direction, PathConfig};
use emulator::network::{ControlError, EndsId, LinkId, Topology};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use socket2::{Domain, Protocol, Socket, Type};

const TESTS: &[(&str, fn())] = &[
    ("hops_in_series_add_their_delays", hops_in_series_add_their_delays),
    ("private_ends_share_a_port_and_a_bottleneck", private_ends_share_a_port_and_a_bottleneck),
    ("a_change_takes_effect_and_loses_nothing", a_change_takes_effect_and_loses_nothing),
    ("mptcp_uses_both_routes_and_survives_either", mptcp_uses_both_routes_and_survives_either),
    ("the_default_route_leads_nowhere_at_once", the_default_route_leads_nowhere_at_once),
    ("a_pause_of_an_idle_cell_is_flagged", a_pause_of_an_idle_cell_is_flagged),
    ("a_burst_reaches_a_small_socket_whole", a_burst_reaches_a_small_socket_whole),
    ("a_socket_that_is_not_read_holds_up_no_other", a_socket_that_is_not_read_holds_up_no_other),
    ("overload_is_dropped_and_counted", overload_is_dropped_and_counted),
];
const TRIES: usize = 5;
const ANY: &[&str] = &[];
const IDLE_CHILD: &str = "--idle-child";

type Pairs<'a> = &'a [(&'a str, &'a str)];
/// What was measured, its value, and its bounds.
type Figure = (&'static str, f64, f64, f64);

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let has = |flag| arguments.iter().any(|argument| argument == flag);
    let (mut filters, mut skipped, mut rest) = (Vec::new(), Vec::new(), arguments.iter());
    while let Some(argument) = rest.next() {
        match argument.as_str() {
            "--skip" => skipped.extend(rest.next()),
            "--test-threads" | "--color" | "--format" => drop(rest.next()),
            _ => filters.extend(Some(argument).filter(|it| !it.starts_with('-'))),
        }
    }
    let is_in = |name: &str, parts: &[&String]| parts.iter().any(|part| name.contains(*part));
    let is_chosen = |name| (filters.is_empty() || is_in(name, &filters)) && !is_in(name, &skipped);
    kernel::prepare().unwrap();
    if has(IDLE_CHILD) {
        return idle_until_told();
    }
    for (name, test) in TESTS.iter().filter(|(name, _)| is_chosen(name) && !has("--ignored")) {
        if has("--list") {
            println!("{name}: test");
        } else {
            test();
            println!("test {name} ... ok");
        }
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn topology(links: &[([&str; 2], Pairs)]) -> Topology {
    let mut topology = Topology::new();
    for (index, (between, settings)) in links.iter().enumerate() {
        let config = PathConfig::from_settings(settings).unwrap();
        topology.add_link(&index.to_string(), *between, config, Seed(1)).unwrap();
    }
    topology
}

fn start(topology: &Topology, device: Option<DeviceKind>) -> Cell {
    let options = Options { device, cca: Some("reno".into()), ..Options::default() };
    Cell::start_network(topology, options, |_| ()).unwrap().0
}

/// Fails if a figure is out of bounds in a run that kept up, or in every run.
fn check(topology: &Topology, measure: impl Fn(&Cell) -> Vec<Figure>) {
    for tried in 1..=TRIES {
        let cell = start(topology, None);
        let figures = measure(&cell);
        let shortfall = cell.finish().unwrap().shortfall();
        if figures.iter().all(|(_, value, least, most)| (least..=most).contains(&value)) {
            return println!("{figures:.2?} {}", shortfall.unwrap_or_default());
        }
        assert!(shortfall.is_some() && tried < TRIES, "{figures:.2?} {shortfall:?}");
    }
}

fn udp(namespace: &Namespace, port: u16) -> UdpSocket {
    let socket = namespace.enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port))).unwrap();
    socket.set_read_timeout(Some(ms(5000))).unwrap();
    socket
}

fn median_rtt_ms(cell: &Cell) -> f64 {
    let (server, client) = (udp(cell.server(), 7), udp(cell.client(), 0));
    let mut times = [(); 9].map(|()| {
        let sent = Instant::now();
        client.send_to(&[0], (SERVER_IPV4, 7)).unwrap();
        server.send_to(&[0], server.recv_from(&mut [0]).unwrap().1).unwrap();
        client.recv(&mut [0]).unwrap();
        sent.elapsed()
    });
    times.sort();
    times[4].as_secs_f64() * 1e3
}

/// A connection from the first namespace to the second: its two sockets, and the listener.
fn connect(homes: [&Namespace; 2], to: SocketAddr, protocol: Protocol) -> [TcpStream; 3] {
    let open = |home: &Namespace| {
        home.enter(|| Socket::new(Domain::IPV4, Type::STREAM, Some(protocol))).unwrap()
    };
    let [caller, listener] = homes.map(open);
    listener.bind(&to.into()).and_then(|()| listener.listen(8)).unwrap();
    caller.connect(&to.into()).unwrap();
    [caller, listener.accept().unwrap().0, listener].map(TcpStream::from)
}

/// Sends all it can while `during` runs, which may ask for the payload rate over a time.
fn flood<T>(
    [mut from, mut to]: [&TcpStream; 2],
    during: impl FnOnce(&mut dyn FnMut(Duration) -> f64) -> T,
) -> T {
    let (is_done, mut buffer) = (std::sync::atomic::AtomicBool::new(false), vec![0; 1 << 16]);
    from.set_write_timeout(Some(ms(50))).and_then(|()| to.set_read_timeout(Some(ms(20)))).unwrap();
    scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            while !is_done.load(std::sync::atomic::Ordering::Relaxed)
                && start.elapsed() < ms(20_000)
            {
                let _ = from.write(&[0; 1 << 14]);
            }
        });
        let result = during(&mut |span| {
            let (start, mut bytes) = (Instant::now(), 0);
            while start.elapsed() < span {
                bytes += to.read(&mut buffer).unwrap_or(0);
            }
            bytes as f64 * 8e-6 / start.elapsed().as_secs_f64()
        });
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        result
    })
}

fn set(cell: &Cell, link: LinkId, pairs: Pairs) {
    cell.control().set(link, pairs, |_, _| Err("there are no files")).unwrap();
}

fn hops_in_series_add_their_delays() {
    let mut chain = topology(&[
        (["a", "b"], &[("delay", "5ms"), ("down", "50Mbit")]),
        (["c", "b"], &[("delay", "7ms"), ("up", "10Mbit"), ("queue", "droptail:packets=100")]),
        (["c", "d"], &[("delay", "3ms")]),
    ]);
    chain.add_ends(&[chain.route("a", "d", ANY).unwrap()]).unwrap();
    check(&chain, |cell| {
        let rtt = median_rtt_ms(cell);
        let [client, server, _] =
            connect([cell.client(), cell.server()], (SERVER_IPV4, 80).into(), Protocol::TCP);
        let mbps = flood([&server, &client], |rate| [ms(1000), ms(1500)].map(rate)[1]);
        vec![("round trip", rtt, 30.0, 34.0), ("Mbit/s", mbps, 9.0, 10.0)]
    });
}

fn private_ends_share_a_port_and_a_bottleneck() {
    let mut lot = topology(&[
        (["a", "b"], &[("delay", "10ms")]),
        (["b", "c"], &[("delay", "5ms"), ("down", "12Mbit")]),
    ]);
    let flows = [("a", FlowId(0)), ("b", FlowId(1))].map(|(server, flow)| {
        (flow, lot.add_private_ends(&[lot.route(server, "c", ANY).unwrap()], flow).unwrap())
    });
    lot.config_mut(LinkId::FIRST).delay_flow(FlowId(0), ms(20));
    check(&lot, |cell| {
        // The port that would otherwise stand for the second flow.
        let port = FlowId(1).port();
        let delays = flows.map(|(flow, ends)| {
            let namespaces = cell.namespaces();
            let [server, client] =
                [namespaces.server(ends), namespaces.client(ends)].map(|home| udp(home, port));
            let to = lot.interfaces(ends).next().unwrap().peer().ipv4();
            let sent = Instant::now();
            for _ in 0..20 {
                server.send_to(&[0; 1472], (to, port)).unwrap();
            }
            (0..20).for_each(|_| assert_eq!(client.recv(&mut [0; 1500]).unwrap(), 1472));
            let counted = cell.network_monitor().flow(flow, Direction::Down);
            assert_eq!((counted.sent.packets, counted.delivered.size.bytes()), (20, 30_000));
            [sent.elapsed(), counted.one_way.quantile(1.0)].map(|it| it.as_secs_f64() * 1e3)
        });
        vec![
            ("far burst", delays[0][0], 55.0, 70.0),
            ("far, as counted", delays[0][1], 50.0, 55.6),
            ("near burst", delays[1][0], 25.0, 40.0),
            ("near, as counted", delays[1][1], 20.0, 25.3),
        ]
    });
}

fn a_change_takes_effect_and_loses_nothing() {
    let link = PathConfig::from_settings(&[("down", "20Mbit"), ("delay", "5ms")]).unwrap();
    let single = Topology::single(&link, Seed(1));
    check(&single, |cell| {
        let before = median_rtt_ms(cell);
        set(cell, LinkId::FIRST, &[("delay", "20ms")]);
        let after = median_rtt_ms(cell);
        let [client, server, _] =
            connect([cell.client(), cell.server()], (SERVER_IPV4, 80).into(), Protocol::TCP);
        let [fast, stopped, slow] = flood([&server, &client], |rate| {
            ["20Mbit", "0Mbit", "5Mbit"].map(|down| {
                set(cell, LinkId::FIRST, &[("down", down)]);
                [ms(500), ms(700)].map(&mut *rate)[1]
            })
        });
        assert_eq!(cell.monitor().stats().down.dropped().packets, 0);
        vec![
            ("round trip before", before, 10.0, 13.0),
            ("round trip after", after, 40.0, 44.0),
            ("fast", fast, 17.5, 20.5),
            ("stopped", stopped, 0.0, 0.0),
            ("slow", slow, 4.3, 5.2),
        ]
    });
    let cell = start(&single, None);
    let control = cell.control();
    cell.finish().unwrap();
    let late = control.set(LinkId::FIRST, &[("delay", "1ms")], |_, _| Err("there are no files"));
    assert_eq!(late, Err(ControlError::Stopped));
}

fn mptcp_uses_both_routes_and_survives_either() {
    let queue = ("queue", "droptail:packets=60");
    let mut pair = topology(&[
        (["s", "c"], &[("down", "12Mbit"), ("up", "12Mbit"), ("delay", "5ms"), queue]),
        (["s", "c"], &[("down", "8Mbit"), ("up", "8Mbit"), ("delay", "10ms"), queue]),
    ]);
    pair.add_ends(&pair.routes("s", "c", ANY).unwrap()).unwrap();
    let links: Vec<LinkId> = pair.links().map(|(link, _)| link).collect();
    let server = pair.interfaces(EndsId::FIRST).next().unwrap();
    for (dying, listener, left) in [(links[0], server, 8.0), (links[1], server.peer(), 12.0)] {
        check(&pair, |cell| {
            let mut homes = [cell.client(), cell.server()];
            homes.rotate_left(listener.index());
            let flow = FlowId(3);
            let to = (listener.ipv4(), flow.port()).into();
            let [caller, accepted, _listener] = connect(homes, to, Protocol::MPTCP);
            let [both, one] = flood([&accepted, &caller], |rate| {
                // From the start, since data that was held for reordering would flatter a later window.
                let both = rate(ms(4000));
                set(cell, dying, &[("loss", "100%")]);
                // The rate over a second or so still swings widely for a while after the loss.
                [both, [ms(2500), ms(5000)].map(rate)[1]]
            });
            let counted = cell.network_monitor().flow(flow, listener.sends()).delivered.size;
            let carried = links.iter().map(|link| {
                cell.network_monitor().link(*link).read(listener.sends(), |it| it.delivered.size)
            });
            let share = Bitrate::of(counted, ms(1)).bps() / Bitrate::of(carried.sum(), ms(1)).bps();
            vec![
                ("both links", both, 16.0, 19.5),
                ("one link", one, 0.7 * left, 1.1 * left),
                ("attributed", share, 0.999, 1.0),
            ]
        });
    }
}

fn the_default_route_leads_nowhere_at_once() {
    let far = PathConfig::from_settings(&[("delay", "10s")]).unwrap();
    let nowhere = SocketAddr::from(([192, 0, 2, 1], 53));
    for device in [None, Some(DeviceKind::Veth)] {
        let cell = start(&Topology::single(&far, Seed(1)), device);
        for (home, own) in [(cell.server(), SERVER_IPV4), (cell.client(), kernel::CLIENT_IPV4)] {
            let socket = udp(home, 0);
            socket.connect(nowhere).unwrap();
            assert_eq!(socket.local_addr().unwrap().ip(), own);
            let by_udp = socket.send(&[0]).and_then(|_| socket.recv(&mut [0]));
            let by_tcp = home.enter(|| TcpStream::connect_timeout(&nowhere, ms(5000)));
            let kinds = [by_udp.unwrap_err().kind(), by_tcp.unwrap_err().kind()];
            assert_eq!(kinds, [io::ErrorKind::NetworkUnreachable; 2]);
        }
        let stats = cell.finish().unwrap().stats;
        assert_eq!(stats.down.offered.packets + stats.up.offered.packets, 0);
    }
}

/// Prints the stall and the verdict of a cell that lasts until the input ends.
fn idle_until_told() {
    let cell = Cell::start(&PathConfig::default(), Seed(1), Options::default()).unwrap();
    println!("started");
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
    let report = cell.finish().unwrap();
    println!("{} {}", report.stall.as_millis(), report.kept_up());
}

fn a_pause_of_an_idle_cell_is_flagged() {
    let paused_for = |pause: Duration| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(IDLE_CHILD).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "started");
        sleep(ms(400));
        if !pause.is_zero() {
            let process = Pid::from_raw(child.id() as i32);
            kill(process, Signal::SIGSTOP).unwrap();
            sleep(pause);
            kill(process, Signal::SIGCONT).unwrap();
        }
        child.wait().unwrap();
        let line = lines.next().unwrap().unwrap();
        let (stall, kept_up) = line.split_once(' ').unwrap();
        (stall.parse::<u64>().unwrap(), kept_up == "true")
    };
    assert!((0..TRIES).any(|_| paused_for(Duration::ZERO).1));
    assert!((0..TRIES).any(|_| matches!(paused_for(ms(600)), (530..800, false))));
}

/// A link that lets nothing out for a second, and then all at once.
fn dam() -> Topology {
    let path = PathConfig::from_settings(&[("down", "0Mbit for 1s, 1000Gbit for 60s")]).unwrap();
    Topology::single(&path, Seed(1))
}

fn a_burst_reaches_a_small_socket_whole() {
    const COUNT: usize = 1000;
    let datagram = |number: usize| vec![number as u8; if number % 50 == 49 { 300 } else { 1200 }];
    let is_whole = |device| {
        let cell = start(&dam(), device);
        let (server, client) = (udp(cell.server(), 0), udp(cell.client(), 7));
        for number in 0..COUNT {
            server.send_to(&datagram(number), (CLIENT_IPV4, 7)).unwrap();
        }
        client.set_read_timeout(Some(ms(1500))).unwrap();
        let mut buffer = [0; 2000];
        (0..COUNT).all(|number| {
            client.recv(&mut buffer).is_ok_and(|length| buffer[..length] == datagram(number))
        })
    };
    for device in [None, Some(DeviceKind::Veth), Some(DeviceKind::VethRing)] {
        assert!((0..TRIES).any(|_| is_whole(device)), "{device:?}");
    }
}

fn a_socket_that_is_not_read_holds_up_no_other() {
    let cell = start(&dam(), None);
    let (server, _deaf, client) =
        (udp(cell.server(), 0), udp(cell.client(), 6), udp(cell.client(), 7));
    for port in [6; 1000].into_iter().chain([7]) {
        server.send_to(&[0; 1200], (CLIENT_IPV4, port)).unwrap();
    }
    client.recv(&mut [0]).unwrap();
    let drops = cell.finish().unwrap().unordered_drops.total();
    assert!((500..1000).contains(&drops), "{drops}");
}

fn overload_is_dropped_and_counted() {
    let is_bounded = |_| {
        let cell = start(&dam(), None);
        let server = udp(cell.server(), 0);
        for port in (1..=60_000).take_while(|_| cell.now().as_millis() < 900) {
            server.send_to(&[0], (CLIENT_IPV4, port)).unwrap();
        }
        while !cell.is_empty() {
            sleep(ms(50));
        }
        let report = cell.finish().unwrap();
        let (sent, lost) = (report.stats.down.delivered.packets, report.unordered_drops.backlog);
        println!("{lost} of {sent} dropped, {:?}", report.lateness);
        !report.kept_up()
            && (1..sent).contains(&lost)
            && (ms(10)..ms(50)).contains(&report.lateness.max)
    };
    assert!((0..TRIES).any(is_bounded));
}
