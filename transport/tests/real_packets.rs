//! MPTCP and the UDP stream on the kernel engine.
//!
//! This has a `main` of its own, because only a process with one thread can enter a user namespace.

fn main() {
    let mut filters = std::env::args().skip(1).filter(|it| !it.starts_with('-')).peekable();
    if filters.peek().is_none() || filters.any(|filter| "real_packets".contains(&filter)) {
        #[cfg(target_os = "linux")]
        linux::run_all();
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::net::SocketAddr;
    use std::ops::Range;
    use std::time::Duration;

    use base::{Bitrate, DataSize, Seed, Time};
    use emulator::host::{FlowId, Stop, TcpOptions};
    use emulator::kernel;
    use emulator::link::PathConfig;
    use emulator::network::Topology;
    use futures_util::future::join;
    use transport::http::{Body, Client};
    use transport::{BulkSettings, Flow, UdpSettings, bulk, constant_rate};

    const ATTEMPTS: usize = 5;
    /// Each link's rate in Mbit/s, and its delay.
    const LINKS: [(f64, &str); 2] = [(20.0, "10ms"), (10.0, "25ms")];

    pub fn run_all() {
        kernel::prepare().unwrap();
        let has_mptcp = std::fs::exists("/proc/sys/net/mptcp").unwrap();
        std::thread::scope(|scope| {
            scope.spawn(a_udp_stream_sees_the_rate_and_the_delay);
            if !has_mptcp {
                return println!("this kernel has no MPTCP, which is not tested");
            }
            for upload in [false, true] {
                scope.spawn(move || a_transfer_gets_the_sum_of_two_links(upload));
                scope.spawn(move || transfers_repeat_on_new_connections(upload));
            }
            for lost in [0, 1] {
                scope.spawn(move || a_transfer_survives_the_loss_of_a_link(lost));
            }
            scope.spawn(the_senders_state_covers_both_subflows);
            scope.spawn(falling_back_to_plain_tcp_is_an_error);
        });
    }

    fn a_transfer_gets_the_sum_of_two_links(upload: bool) {
        bounded(&format!("Mbit/s over both, upload {upload}"), [24.0..29.0], || {
            let settings = BulkSettings { upload, ..Default::default() };
            run(&LINKS, None, 5, async |flow| {
                [bulk(flow.multipath(true), &settings, |_| {}).await.unwrap().goodput().mbps()]
            })
        });
    }

    fn transfers_repeat_on_new_connections(upload: bool) {
        let (size, idle) = (DataSize::from_bytes(200_000), Some(Duration::ZERO));
        let settings = BulkSettings { upload, size: Some(size..=size), idle };
        // Each takes a handshake and a slow start: about seven round trips.
        bounded(&format!("transfers in 3 s, upload {upload}"), [10.0..30.0], || {
            run(&LINKS, None, 3, async |flow| {
                let log = bulk(flow.multipath(true), &settings, |_| {}).await.unwrap();
                [log.received.bits() / size.bits()]
            })
        });
    }

    fn a_transfer_survives_the_loss_of_a_link(lost: usize) {
        let left = LINKS[1 - lost].0;
        bounded(&format!("Mbit/s without link {lost}"), [0.8 * left..1.02 * left], || {
            run(&LINKS, Some(lost), 9, async |flow| {
                let log = bulk(flow.multipath(true), &Default::default(), |_| {}).await.unwrap();
                [log.seconds[5..9].iter().map(|row| row.goodput_kbps).sum::<f64>() / 4e3]
            })
        });
    }

    fn the_senders_state_covers_both_subflows() {
        let size = DataSize::from_bytes(6_000_000);
        bounded("delivery rate and least RTT", [21.0..36.0, 19.0..30.0], || {
            run(&LINKS, None, 0, async |flow| {
                let content = move |_: &str| Some(Ok(Body::zeros(size)));
                let mut client = Client::open(&flow.multipath(true), content).unwrap();
                client.get("/".into(), size).await.unwrap();
                let stats = client.finish_request().unwrap();
                [stats.delivery_rate.mbps(), stats.min_rtt.as_secs_f64() * 1e3]
            })
        });
    }

    fn falling_back_to_plain_tcp_is_an_error() {
        let (error, _) = run(&LINKS, None, 0, async |flow| {
            let (server, port) = (&flow.ends.server, flow.id.port());
            let mut options = TcpOptions::default();
            let _plain = server.tcp_listen(port, &options).unwrap();
            options.multipath = true;
            let to = SocketAddr::new(server.address(), port);
            flow.ends.client.tcp_connect(0, to, &options).unwrap().await.err()
        });
        assert!(error.unwrap().to_string().contains("fell back from MPTCP to plain TCP"));
    }

    fn a_udp_stream_sees_the_rate_and_the_delay() {
        let settings = UdpSettings::new(Bitrate::from_mbps(15.0), DataSize::from_bytes(1500), true);
        // A third too much, behind 100 packets of 1.2 ms.
        bounded("UDP's Mbit/s, loss and delay", [9.0..10.1, 0.25..0.36, 135.0..165.0], || {
            run(&LINKS[1..], None, 3, async |flow| {
                let log = constant_rate(flow, settings.as_ref().unwrap(), |_| {}).await.unwrap();
                let delay = log.one_way_p50.unwrap().as_secs_f64() * 1e3;
                [log.goodput().mbps(), log.loss.unwrap(), delay]
            })
        });
    }

    /// Only a run in which the machine fell behind gets another try.
    fn bounded<const N: usize>(
        what: &str,
        bounds: [Range<f64>; N],
        attempt: impl Fn() -> ([f64; N], bool),
    ) {
        for _ in 0..ATTEMPTS {
            let (figures, kept_up) = attempt();
            println!("{what}: {figures:.2?}{}", if kept_up { "" } else { " (flagged)" });
            if bounds.iter().zip(&figures).all(|(range, figure)| range.contains(figure)) {
                return;
            }
            assert!(!kept_up, "{what}: {figures:?} is not in {bounds:?}");
        }
        panic!("{what}: {ATTEMPTS} flagged runs were all outside {bounds:?}");
    }

    /// Runs `work` between two hosts joined by `links`, of which `lost` dies after two seconds.
    /// The flow is stopped after `seconds`. Also returns whether the machine kept up.
    fn run<T>(
        links: &[(f64, &str)],
        lost: Option<usize>,
        seconds: u64,
        work: impl AsyncFnOnce(Flow<'_>) -> T,
    ) -> (T, bool) {
        let mut topology = Topology::new();
        for (index, (mbps, delay)) in links.iter().enumerate() {
            let rate = &*format!("{mbps}Mbit");
            let loss = if lost == Some(index) { "0% for 2s, 100% for 1000s" } else { "0%" };
            let queue = ("queue", "droptail:packets=100");
            let link = [("down", rate), ("up", rate), ("delay", delay), ("loss", loss), queue];
            let (name, link) = (format!("link{index}"), PathConfig::from_settings(&link).unwrap());
            topology.add_link(&name, ["server", "client"], link, Seed(1)).unwrap();
        }
        let routes = topology.routes("server", "client", &[] as &[&str]).unwrap();
        let ends = topology.add_ends(&routes).unwrap();
        let (result, report) =
            kernel::run_network(&topology, Default::default(), async |running, _| {
                let (ends, stop) = (running.ends(ends), Stop::default());
                let timer = async {
                    ends.client.sleep_until(Time::from_secs(seconds)).await;
                    stop.set();
                };
                join(work(Flow::new(ends, FlowId(0), Seed(1), &stop)), timer).await.0
            })
            .unwrap();
        (result, report.kept_up())
    }
}
