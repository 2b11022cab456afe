//! The model of Linux's TCP, through its streams and through HTTP.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::time::Duration;

use base::{DataSize, Seed, Time};
use emulator::capture::Capture;
use emulator::host::{Ends, FlowId, Stop, TcpStream};
use emulator::virtual_net;
use futures_util::future::{join, join_all};
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use transport::{BulkSettings, Cca, Flow, Protocol, bulk, replay, tcp};

use crate::{Cell, RTT, sized};

const MSS: u64 = 1448;

fn cell(cca: Cca, settings: &[(&str, &str)]) -> Cell {
    let mut cell = Cell::new(cca, settings);
    cell.transport.protocol = Protocol::Tcp;
    cell
}

/// The server's and the client's end of a new connection.
async fn pair(flow: &Flow<'_>) -> (Box<dyn TcpStream>, Box<dyn TcpStream>) {
    let (Ends { server, client }, mut options) = (flow.ends, tcp::Options::default());
    options.socket.cca = Some(flow.transport.cca.to_string());
    let mut listener = tcp::listen(server, 80, &options).unwrap();
    let opening = tcp::connect(client, 0, (server.address(), 80).into(), &options).unwrap();
    let (far, near) = join(poll_fn(|cx| listener.poll_accept(cx)), opening).await;
    (far.unwrap(), near.unwrap())
}

/// How many round trips each download takes, for requests of so many segments at so many seconds.
fn round_trips(cell: &Cell, requests: &[(f64, u64)]) -> Vec<f64> {
    // The response's headers take some of the first segment.
    let size = |segments| DataSize::from_bytes(segments * MSS - 200);
    let requests =
        requests.iter().map(|(at, segments)| (Time::from_secs_f64(*at), size(*segments)));
    let (times, _) = cell.run(async |flow| replay(flow, requests).await.unwrap());
    times.iter().map(|time| (time.div_duration_f64(RTT) * 10.0).round() / 10.0).collect()
}

#[test]
fn both_ends_get_every_byte_in_order_over_any_link() {
    let choices: [(&str, &[&str]); 9] = [
        ("down", &["300kbit", "5Mbit", "200Mbit"]),
        ("up", &["100kbit", "20Mbit"]),
        ("delay", &["0ms", "1ms", "30ms", "400ms"]),
        ("queue", &["droptail:packets=3", "drophead:packets=30", "fq-codel", "codel:ecn=true"]),
        ("down_loss", &["0", "0.01", "0.15"]),
        ("up_loss", &["0", "0.1"]),
        ("duplicate", &["0", "0.05"]),
        ("jitter", &["1ms", "20ms"]),
        ("reorder", &["false", "true"]),
    ];
    for seed in (0..150).map(Seed) {
        let mut rng = seed.rng();
        let settings = choices.map(|(key, values)| (key, *values.choose(&mut rng).unwrap()));
        let cell =
            Cell { seed, ..cell(Cca::PORTABLE.choose(&mut rng).unwrap().clone(), &settings) };
        let [down, up] = [400_000, 40_000]
            .map(|most| (0..rng.random_range(0..most)).map(|_| rng.random()).collect::<Vec<u8>>());
        let piece = rng.random_range(100..50_000);
        let talk = async |stream: &mut Box<dyn TcpStream>, said: &[u8]| {
            let ((mut input, mut output), mut heard) = (tokio::io::split(stream), Vec::new());
            let say = async {
                for piece in said.chunks(piece) {
                    output.write_all(piece).await?;
                }
                output.shutdown().await
            };
            let (said, read) = join(say, input.read_to_end(&mut heard)).await;
            said.and(read).unwrap_or_else(|error| panic!("{error} with {seed:?} on {settings:?}"));
            heard
        };
        let (heard, _) = cell.run(async |flow| {
            let (mut server, mut client) = pair(&flow).await;
            join(talk(&mut server, &down), talk(&mut client, &up)).await
        });
        assert!(heard == (up, down), "{seed:?} on {settings:?}");
    }
}

#[test]
fn slow_start_doubles_from_ten_segments_and_starts_again_after_a_pause() {
    let mut cell = cell(Cca::Reno, &[]);
    assert_eq!(round_trips(&cell, &[(0.0, 10)]), [2.0]);
    assert_eq!(round_trips(&cell, &[(0.0, 11)]), [3.0]);
    let requests = [(0.0, 50), (0.4, 50), (9.0, 50)];
    assert_eq!(round_trips(&cell, &requests), [4.0, 1.0, 3.0]);
    cell.transport.slow_start_after_idle = false;
    assert_eq!(round_trips(&cell, &requests), [4.0, 1.0, 1.0]);
}

#[test]
fn a_window_that_is_not_filled_is_kept_while_acks_keep_coming() {
    let small = (0..30).map(|index| (1.0 + 0.1 * f64::from(index), 4));
    let requests: Vec<_> = [(0.65, 50)].into_iter().chain(small).chain([(4.0, 50)]).collect();
    assert_eq!(round_trips(&cell(Cca::Reno, &[]), &requests).last(), Some(&1.0));
}

#[test]
fn a_lost_tail_is_probed_for_and_an_outage_is_met_with_doubling_timeouts() {
    let outage =
        |off| cell(Cca::Cubic, &[("down_loss", &format!("onoff:on=2s,off={off},periodic=true"))]);
    // The probe leaves after two round trips, and its SACK shows the rest lost.
    let probed = round_trips(&outage("100ms"), &[(0.0, 1), (2.0, 2)])[1];
    assert!((4.0..4.3).contains(&probed), "{probed}");
    // After the probe, timeouts come at about 0.3, 0.9, 2.1 and 4.6 s.
    let timed_out = round_trips(&outage("3s"), &[(0.0, 1), (2.0, 2)])[1] * RTT.as_secs_f64();
    assert!((4.5..5.6).contains(&timed_out), "{timed_out}");
}

#[test]
fn every_cca_fills_a_link_and_only_bbr_keeps_its_queue_short() {
    for cca in Cca::PORTABLE {
        let settings = [("down", "10Mbit"), ("queue", "droptail:packets=200")];
        let (log, _) = cell(cca.clone(), &settings).until(60).bulk(&BulkSettings::default());
        assert!((9.1..9.66).contains(&log.goodput().mbps()), "{cca}: {}", log.goodput());
        let rtt = log.seconds.iter().map(|it| it.rtt_ms.unwrap()).sum::<f64>() / 60.0;
        let expected = if cca == Cca::Bbr { 80.0..110.0 } else { 200.0..322.0 };
        assert!(expected.contains(&rtt), "{cca}: {rtt} ms");
    }
}

#[test]
fn segments_fit_the_mtu() {
    for (cca, mtu) in Cca::PORTABLE.into_iter().zip([576, 1000, 1280]) {
        let settings = [("down", "2Mbit"), ("mtu", &mtu.to_string())];
        let (log, _) = cell(cca, &settings).until(20).bulk(&BulkSettings::default());
        let most = 2.0 * f64::from(mtu - 52) / f64::from(mtu);
        assert!((0.93..1.0).contains(&(log.goodput().mbps() / most)), "{mtu}: {}", log.goodput());
    }
}

#[test]
fn a_bulk_flow_counts_its_bytes_as_they_come() {
    let (log, _) = cell(Cca::Cubic, &[("down", "300kbit")]).until(8).bulk(&BulkSettings::default());
    assert!(log.seconds[1..].iter().all(|it| it.bytes.abs_diff(25 * MSS) <= MSS), "{log:?}");
}

#[test]
fn reno_under_random_loss_keeps_to_the_square_root_law() {
    let (log, _) =
        cell(Cca::Reno, &[("down_loss", "0.01")]).until(300).bulk(&BulkSettings::default());
    let law = (MSS * 8) as f64 / RTT.as_secs_f64() * (1.5_f64 / 0.01).sqrt();
    assert!((0.8..1.15).contains(&(log.goodput().bps() / law)), "{}", log.goodput());
}

#[test]
fn marks_take_the_place_of_losses() {
    let settings = [("down", "10Mbit"), ("queue", "codel:ecn=true")];
    let (log, link) = cell(Cca::Cubic, &settings).until(30).bulk(&BulkSettings::default());
    let last = log.seconds.last().unwrap();
    assert!(link.down.marked > 3 && last.rtt_ms.unwrap() < 100.0, "{last:?}");
    assert_eq!(last.retransmissions, Some(0));
    assert!((7.0..9.66).contains(&log.goodput().mbps()), "{}", log.goodput());
}

#[test]
fn bbr_finds_a_policer_and_stops_overrunning_it() {
    let settings = [("down", "50Mbit"), ("down_policer", "rate=2Mbit,burst=30kB")];
    let (log, _) = cell(Cca::Bbr, &settings).until(30).bulk(&BulkSettings::default());
    let resent: Vec<_> = log.seconds.iter().map(|it| it.retransmissions.unwrap()).collect();
    let calm = resent.windows(2).filter(|pair| pair[1] - pair[0] < 10).count();
    assert!(calm > 10 && (1.6..2.0).contains(&log.goodput().mbps()), "{resent:?} {log:?}");
}

#[test]
fn a_reader_that_pauses_holds_the_sender_back_and_then_gets_the_rest() {
    cell(Cca::Cubic, &[("up_loss", "0.3")]).run(async |flow| {
        let ((mut server, mut client), host) = (pair(&flow).await, &flow.ends.client);
        let write = async {
            server.write_all(&vec![7; 5_000_000]).await.unwrap();
            host.now()
        };
        let read = async {
            host.sleep_until(Time::from_secs(2000)).await;
            client.read_exact(&mut vec![0; 5_000_000]).await.unwrap();
        };
        assert!(join(write, read).await.0 > Time::from_secs(2000));
    });
}

/// The figures are from `strace` of the same transfer on Linux 7.3. They follow from when each
/// burst left, when the receiver opened its window, and when the sender's buffer grew.
#[test]
fn a_writer_is_given_room_as_on_linux() {
    let (writes, _) = cell(Cca::Cubic, &[("down", "900kbit")]).run(async |flow| {
        let (mut server, mut client) = pair(&flow).await;
        // In a task of its own, so that the writer tries again only when it is woken.
        flow.ends.client.spawn(Box::pin(async move {
            while client.read(&mut [0; 32_768]).await.is_ok_and(|length| length > 0) {
                client.set_read_low_water(16_384).unwrap();
            }
        }));
        let mut segments = Vec::new();
        while segments.len() < 6 {
            segments.push(server.write(&[7; 200_000]).await.unwrap() as u64 / MSS);
        }
        segments
    });
    assert_eq!(writes, [32, 54, 35, 58, 56, 54]);
}

#[test]
fn rivals_that_draw_no_random_numbers_still_fare_differently_with_each_seed() {
    let received = [1, 1, 2].map(|seed| {
        let link = [("down", "10Mbit"), ("queue", "droptail:packets=20")];
        let cell = Cell { seed: Seed(seed), ..cell(Cca::Reno, &link).until(10) };
        let (logs, _) = cell.run(async |flow| {
            let (endless, flows) = (BulkSettings::default(), (0..2).map(FlowId));
            let flows =
                flows.map(|id| Flow::new(flow.ends, id, flow.seed, flow.stop).over(flow.transport));
            join_all(flows.map(|flow| bulk(flow, &endless, |_| {}))).await
        });
        logs[0].as_ref().unwrap().received
    });
    assert!(received[0] == received[1] && received[0] != received[2], "{received:?}");
}

#[test]
fn a_closed_port_refuses_a_dropped_peer_resets_and_silence_times_out() {
    let connect = async |flow: Flow<'_>| {
        let to = (flow.ends.server.address(), 81).into();
        let opening = tcp::connect(&flow.ends.client, 0, to, &Default::default()).unwrap();
        (opening.await.err().unwrap().kind(), flow.ends.client.now().since_start())
    };
    assert_eq!(cell(Cca::Reno, &[]).run(connect).0, (ErrorKind::ConnectionRefused, RTT));
    let mut silent = cell(Cca::Reno, &[]);
    silent.path.up.loss = emulator::link::Loss::OnOff(emulator::link::OnOff {
        on: Duration::ZERO,
        off: Duration::from_secs(1),
        periodic: true,
    });
    let (error, waited) = silent.run(connect).0;
    assert!(error == ErrorKind::TimedOut && (127..140).contains(&waited.as_secs()), "{waited:?}");
    cell(Cca::Reno, &[]).run(async |flow| {
        let (_, mut client) = pair(&flow).await;
        assert_eq!(client.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn repeated_transfers_reuse_their_ports_in_both_directions() {
    for upload in [false, true] {
        let settings =
            BulkSettings { upload, idle: Some(Duration::from_millis(10)), ..sized(30_000) };
        let link = [("down", "5Mbit"), ("up", "5Mbit"), ("loss", "0.05")];
        let (log, _) = cell(Cca::Cubic, &link).until(200).bulk(&settings);
        assert!((100..850).contains(&(log.received.bytes() / 30_000)), "{}", log.received);
    }
}

#[test]
fn many_flows_share_a_link() {
    let cell = cell(Cca::Cubic, &[("down", "40Mbit"), ("queue", "fq-codel")]).until(30);
    let (logs, _) = cell.run(async |flow| {
        let (endless, flows) = (BulkSettings::default(), (0..20).map(FlowId));
        let flows = flows.map(|id| Flow::new(flow.ends, id, flow.seed, flow.stop));
        join_all(flows.map(|flow| bulk(flow, &endless, |_| {}))).await
    });
    let rates: Vec<_> = logs.into_iter().map(|log| log.unwrap().goodput().mbps()).collect();
    assert!((34.0..38.7).contains(&rates.iter().sum::<f64>()), "{rates:?}");
    assert!(rates.iter().all(|rate| (0.9..2.4).contains(rate)), "{rates:?}");
}

#[test]
fn a_capture_is_the_same_for_one_seed_and_holds_the_http_exchange() {
    let capture = |seed, name: &str| {
        let cell = cell(Cca::Bbr, &[("down", "5Mbit"), ("loss", "0.02")]);
        let file = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let mut capture = Capture::default();
        capture.pcap(&file).unwrap();
        let options = virtual_net::Options { taps: capture.taps(), ..Default::default() };
        let download = async |ends: Ends, _| {
            let stop = Stop::default();
            let flow = Flow::new(&ends, FlowId(0), seed, &stop).over(&cell.transport);
            bulk(flow, &sized(500_000), |_| {}).await.unwrap();
        };
        virtual_net::run(&cell.path, seed, options, download).unwrap();
        capture.finish().unwrap();
        std::fs::read(file).unwrap()
    };
    let first = capture(Seed(1), "first.pcap");
    assert!(first == capture(Seed(1), "again.pcap") && first != capture(Seed(2), "other.pcap"));
    let text = String::from_utf8_lossy(&first);
    assert!(text.contains("GET /bytes/500000 HTTP/1.1") && text.contains("01 Jan 1970"));
}
