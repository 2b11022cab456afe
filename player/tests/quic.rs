//! HTTP/3 flows on the virtual network.

use std::path::Path;
use std::time::Duration;

use emulator::host::{Ends, FlowId, Stop};
use emulator::link::{LinkSettings, LinkStats, PathConfig, PathStats};
use emulator::virtual_net;
use futures_util::future::{join, join_all};
use player::abr::{Context, Registry};
use player::net::{self, BulkLog, BulkSettings, Flow, Live, NetError};
use player::playback::{ChunkRecord, Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::transport::{Cca, Protocol, TransportSettings};
use traces::{DataSize, Seed, Time};

const RTT: Duration = Duration::from_millis(80);

/// One cell: a link with 80 ms of RTT and 100 packets of queue unless `settings` say otherwise.
struct Cell {
    path: PathConfig,
    transport: TransportSettings,
    seed: Seed,
    end: Time,
}

impl Cell {
    fn new(cca: Cca, settings: &[(&str, &str)]) -> Cell {
        let mut link = LinkSettings::default();
        for (key, value) in
            [("delay", "40ms"), ("queue", "droptail:packets=100")].iter().chain(settings)
        {
            link.set(key, value).unwrap();
        }
        let open = |source: &str| traces::open(source, Path::new("")).map(|opened| opened.trace);
        let transport = TransportSettings { protocol: Protocol::Quic, cca, ..Default::default() };
        Cell { path: link.build(open).unwrap().0, transport, seed: Seed(1), end: Time::MAX }
    }

    fn until(self, seconds: u64) -> Cell {
        Cell { end: Time::from_secs(seconds), ..self }
    }

    fn run<T>(&self, work: impl AsyncFnOnce(Flow<'_>) -> T) -> (T, PathStats) {
        let cell = async |ends: Ends, _| {
            let (stop, host, end) = (Stop::default(), ends.client.clone(), self.end);
            let stopper = stop.clone();
            ends.client.spawn(Box::pin(async move {
                host.sleep_until(end).await;
                stopper.set();
            }));
            let (transport, seed) = (&self.transport, self.seed);
            work(Flow { ends: &ends, id: FlowId(0), transport, seed, stop: &stop }).await
        };
        let (result, report) =
            virtual_net::run(&self.path, self.seed, Default::default(), cell).unwrap();
        (result, report.stats)
    }

    fn bulk(&self, settings: &BulkSettings) -> (BulkLog, PathStats) {
        self.run(async |flow| net::bulk(flow, settings, |_| {}).await.unwrap())
    }

    fn stream(&self, playback: &mut Playback, observer: impl FnMut(&Live)) -> Vec<ChunkRecord> {
        let mut agent =
            Registry::default().build("fixed:level=3", &Context::new(playback)).unwrap();
        self.run(async |flow| net::stream(flow, playback, &mut *agent, observer).await.unwrap()).0
    }
}

fn playback(chunks: usize, leave_after: Option<Duration>) -> Playback {
    let video = player::video::open("builtin:hd", Path::new(""), None).unwrap();
    let settings = PlaybackSettings { chunks: Some(chunks), leave_after, ..Default::default() };
    Playback::new(video, Qoe::default(), settings).unwrap()
}

fn sized(bytes: u64) -> BulkSettings {
    let size = DataSize::from_bytes(bytes);
    BulkSettings { size: Some(size..=size), ..Default::default() }
}

#[test]
fn bbr_settles_after_a_drop_from_30_to_5_mbit() {
    for seed in 1..=5 {
        let cell = Cell::new(Cca::Bbr, &[("down", "30Mbit for 10s, 5Mbit")]);
        let cell = Cell { seed: Seed(seed), ..cell };
        let readings: Vec<LinkStats> = readings(&cell.until(45));
        let (first, last) = (&readings[150], &readings[449]);
        let use_of_link = (last.delivered.size - first.delivered.size).bits() / (5e6 * 29.9);
        let loss = (last.dropped().packets - first.dropped().packets) as f64
            / (last.offered.packets - first.offered.packets) as f64;
        let mut queues: Vec<u64> =
            readings[150..].iter().map(|at| at.queued.size.bytes()).collect();
        queues.sort_unstable();
        let queue_in_bdps = queues[queues.len() / 2] as f64 / (5e6 / 8.0 * RTT.as_secs_f64());
        println!("seed {seed}: use {use_of_link:.3}, loss {loss:.4}, queue {queue_in_bdps:.2} BDP");
        assert!(readings[99].delivered.size.bits() > 0.8 * 30e6 * 10.0);
        assert!(use_of_link > 0.8 && loss < 0.02 && queue_in_bdps < 1.0);
    }
}

/// The downlink's counters every 100 ms under an endless download.
fn readings(cell: &Cell) -> Vec<LinkStats> {
    let work = async |ends: Ends, monitor: emulator::link::Monitor| {
        let (stop, mut readings) = (Stop::default(), Vec::new());
        let (transport, seed) = (&cell.transport, cell.seed);
        let flow = Flow { ends: &ends, id: FlowId(0), transport, seed, stop: &stop };
        let observer = |live: &Live| {
            readings.push(monitor.stats().down);
            if live.time >= cell.end {
                stop.set();
            }
        };
        net::bulk(flow, &BulkSettings::default(), observer).await.unwrap();
        readings
    };
    virtual_net::run(&cell.path, cell.seed, Default::default(), work).unwrap().0
}

#[test]
fn bbr_keeps_short_a_queue_that_reno_and_cubic_fill() {
    for cca in Cca::PORTABLE {
        let cell = Cell::new(cca.clone(), &[("down", "5Mbit"), ("queue", "droptail:packets=200")]);
        let (log, stats) = cell.until(30).bulk(&BulkSettings::default());
        assert!((4.4..5.0).contains(&log.goodput().mbps()), "{cca}: {}", log.goodput());
        let queueing = stats.down.queue_delay.quantile(0.5);
        assert!(
            if cca == Cca::Bbr { queueing < RTT / 2 } else { queueing > RTT * 2 },
            "{cca}: {queueing:?}"
        );
    }
}

#[test]
fn bbr_follows_a_rise_and_shrugs_off_random_loss() {
    let cell = Cell::new(Cca::Bbr, &[("down", "2Mbit for 10s, 20Mbit"), ("loss", "2%")]);
    let (log, _) = cell.until(40).bulk(&BulkSettings::default());
    let late = log.seconds[25..].iter().map(|second| second.goodput_kbps).sum::<f64>() / 15.0;
    assert!(late > 16_000.0, "{:?}", log.seconds);
}

#[test]
fn two_bbr_flows_share_a_link() {
    let (logs, _) = Cell::new(Cca::Bbr, &[("down", "10Mbit")]).until(60).run(async |flow| {
        join_all((0..2).map(async |index| {
            flow.ends.client.sleep_until(Time::from_secs(5 * u64::from(index))).await;
            let flow = Flow { id: FlowId(index), seed: flow.seed.nth(index.into()), ..flow };
            net::bulk(flow, &BulkSettings::default(), |_| {}).await.unwrap()
        }))
        .await
    });
    for log in logs {
        assert!((3.5..6.5).contains(&log.goodput().mbps()), "{}", log.goodput());
    }
}

#[test]
fn a_seed_repeats_a_session_exactly() {
    for cca in Cca::PORTABLE {
        for connection_per_chunk in [false, true] {
            let session = |seed| {
                let link = [("down", "6Mbit"), ("loss", "1%"), ("jitter", "3ms")];
                let mut cell = Cell { seed: Seed(seed), ..Cell::new(cca.clone(), &link) };
                cell.transport.connection_per_chunk = connection_per_chunk;
                cell.stream(&mut playback(8, None), |_| {})
            };
            assert_eq!(session(1), session(1), "{cca}");
            assert_ne!(session(1), session(2), "{cca}");
        }
    }
}

#[test]
fn agents_see_the_senders_state() {
    for cca in Cca::PORTABLE {
        let cell = Cell::new(cca.clone(), &[("down", "8Mbit"), ("queue", "droptail:packets=20")]);
        let records = cell.stream(&mut playback(10, None), |_| {});
        let stats = records[9].transport.unwrap();
        assert!(stats.min_rtt >= RTT && stats.min_rtt < RTT + RTT / 10, "{cca}: {stats:?}");
        assert!(stats.smoothed_rtt >= stats.min_rtt && stats.smoothed_rtt < RTT * 2, "{stats:?}");
        assert!((4.0..8.0).contains(&stats.delivery_rate.mbps()), "{cca}: {stats:?}");
        assert!((30_000..300_000).contains(&stats.cwnd.bytes()), "{cca}: {stats:?}");
        assert!(stats.in_flight > DataSize::ZERO && stats.retransmissions > 0, "{cca}: {stats:?}");
    }
}

#[test]
fn a_new_connection_per_chunk_pays_for_handshake_and_slow_start() {
    let last_download = |connection_per_chunk| {
        let mut cell = Cell::new(Cca::Cubic, &[("down", "200Mbit"), ("queue", "infinite")]);
        cell.transport.connection_per_chunk = connection_per_chunk;
        cell.stream(&mut playback(6, None), |_| {})[5].download
    };
    assert!(last_download(false) < RTT * 3);
    assert!(last_download(true) > RTT * 7);
}

#[test]
fn sessions_outlive_long_outages() {
    let outages: [&[(&str, &str)]; 3] = [
        &[("down", "5Mbit for 3s, 0Mbit for 200s, 5Mbit")],
        &[("down", "0Mbit for 200s, 5Mbit")],
        &[("down", "5Mbit"), ("loss", "0% for 3s, 100% for 200s, 0%")],
    ];
    for (cca, outage) in Cca::PORTABLE.iter().flat_map(|cca| outages.map(|outage| (cca, outage))) {
        let mut stalled = false;
        let observer = |live: &Live| stalled |= live.video.unwrap().stalled;
        let records = Cell::new(cca.clone(), outage).stream(&mut playback(12, None), observer);
        assert_eq!(records.len(), 12);
        assert_eq!(stalled, records[0].end() < Time::from_secs(3));
        assert!(records[11].throughput().mbps() > 3.0, "{cca} {outage:?}: {:?}", records[11]);
    }
}

#[test]
fn a_dead_link_is_an_error_and_not_a_hang() {
    for loss in ["100%", "0% for 1s, 100%"] {
        let cell = Cell::new(Cca::Bbr, &[("down", "5Mbit"), ("loss", loss)]);
        let (result, _) = cell.run(async |flow| net::bulk(flow, &sized(10_000_000), |_| {}).await);
        let error = result.unwrap_err().to_string();
        assert!(error.contains("nothing was heard for 15 minutes"), "{error}");
    }
}

#[test]
fn thousands_of_holes_in_a_stream_are_repaired() {
    let link = [("down", "1Gbit"), ("queue", "droptail:packets=3000")];
    let (log, stats) = Cell::new(Cca::Reno, &link).bulk(&sized(60_000_000));
    assert!(stats.down.dropped().packets > 4000, "{:?}", stats.down.dropped());
    assert_eq!(log.received.bytes(), 60_000_000);
}

#[test]
fn a_viewer_who_leaves_ends_the_download() {
    let mut playback = playback(20, Some(Duration::from_millis(6_550)));
    let mut last = Live::default();
    let records =
        Cell::new(Cca::Cubic, &[("down", "1Mbit")]).stream(&mut playback, |live| last = *live);
    assert_eq!(last.time, Time::from_millis(6_550));
    assert_eq!(playback.next_request(), None);
    assert!(last.received > records.iter().map(|record| record.size).sum());
}

#[test]
fn bulk_rows_add_up_in_both_directions() {
    let cell = Cell::new(Cca::Cubic, &[("down", "8Mbit"), ("up", "2Mbit")]);
    let upload = BulkSettings { upload: true, ..sized(2_000_000) };
    let ((down, up), stats) = cell.run(async |flow| {
        let download = sized(3_000_000);
        let other = Flow { id: FlowId(1), ..flow };
        join(net::bulk(flow, &download, |_| {}), net::bulk(other, &upload, |_| {})).await
    });
    for (log, bytes) in [(down.unwrap(), 3_000_000), (up.unwrap(), 2_000_000)] {
        assert_eq!(log.seconds.iter().map(|second| second.bytes).sum::<u64>(), bytes);
        assert_eq!(log.seconds[1].time_s, 2.0);
    }
    assert!(stats.down.flow(FlowId(0)).delivered.size.bytes() > 3_000_000);
    assert!(stats.up.flow(FlowId(1)).delivered.size.bytes() > 2_000_000);
}

#[test]
fn short_transfers_repeat_with_pauses() {
    let size = Some(DataSize::from_bytes(100_000)..=DataSize::from_bytes(200_000));
    let settings = BulkSettings { upload: true, size, idle: Some(Duration::from_secs(2)) };
    let (log, _) = Cell::new(Cca::Reno, &[("up", "10Mbit")]).until(120).bulk(&settings);
    assert_eq!(log.seconds.len(), 120);
    assert!((300.0..750.0).contains(&log.goodput().kbps()), "{}", log.goodput());
    assert!(log.seconds.iter().any(|second| second.bytes == 0));
}

#[test]
fn replaying_a_session_on_its_own_link_gives_its_times() {
    let cell = Cell::new(Cca::Bbr, &[("down", "10Mbit")]);
    let records = cell.stream(&mut playback(25, None), |_| {});
    let (downloads, _) = cell.run(async |flow| net::replay(flow, &records).await.unwrap());
    assert_eq!(downloads.len(), 25);
    for (record, download) in records.iter().zip(downloads) {
        assert!((download.div_duration_f64(record.download) - 1.0).abs() < 0.05);
    }
}

#[test]
fn what_quic_or_the_virtual_network_lacks_is_named() {
    let mut cell = Cell::new(Cca::named("vegas"), &[]);
    let attempt = |cell: &Cell| cell.run(async |flow| net::bulk(flow, &sized(1), |_| {}).await).0;
    assert!(attempt(&cell).unwrap_err().to_string().contains("reno, cubic, bbr"));
    cell.transport = TransportSettings::default();
    assert!(matches!(attempt(&cell), Err(NetError::NoTcp)));
}
