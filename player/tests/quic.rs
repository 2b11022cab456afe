//! Video sessions over HTTP/3 on the virtual network, through the paths of version 0.1.

use std::path::Path;
use std::time::Duration;

use emulator::host::{Ends, FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net;
use player::abr::{Context, Registry};
use player::net::{self, BulkSettings, Flow, Live};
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
}

impl Cell {
    fn new(cca: Cca, settings: &[(&str, &str)]) -> Cell {
        let usual = [("delay", "40ms"), ("queue", "droptail:packets=100")];
        let path = PathConfig::from_settings(&[&usual, settings].concat()).unwrap();
        let transport = TransportSettings { protocol: Protocol::Quic, cca, ..Default::default() };
        Cell { path, transport, seed: Seed(1) }
    }

    fn run<T>(&self, work: impl AsyncFnOnce(Flow<'_>) -> T) -> T {
        let cell = async |ends: Ends, _| {
            let (transport, seed, stop) = (&self.transport, self.seed, &Stop::default());
            work(Flow { ends: &ends, id: FlowId(0), transport, seed, stop }).await
        };
        virtual_net::run(&self.path, self.seed, Default::default(), cell).unwrap().0
    }

    fn stream(&self, playback: &mut Playback, observer: impl FnMut(&Live)) -> Vec<ChunkRecord> {
        let mut agent =
            Registry::default().build("fixed:level=3", &Context::new(playback)).unwrap();
        self.run(async |flow| net::stream(flow, playback, &mut *agent, observer).await.unwrap())
    }
}

fn playback(chunks: usize, leave_after: Option<Duration>) -> Playback {
    let video = player::video::open("builtin:hd", Path::new(""), None).unwrap();
    let settings = PlaybackSettings { chunks: Some(chunks), leave_after, ..Default::default() };
    Playback::new(video, Qoe::default(), settings).unwrap()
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
fn replaying_a_session_on_its_own_link_gives_its_times() {
    let cell = Cell::new(Cca::Bbr, &[("down", "10Mbit")]);
    let records = cell.stream(&mut playback(25, None), |_| {});
    let downloads = cell.run(async |flow| net::replay(flow, &records).await.unwrap());
    assert_eq!(downloads.len(), 25);
    for (record, download) in records.iter().zip(downloads) {
        assert!((download.div_duration_f64(record.download) - 1.0).abs() < 0.05);
    }
}

#[test]
fn what_quic_or_the_virtual_network_lacks_is_named() {
    let mut cell = Cell::new(Cca::named("vegas"), &[]);
    let attempt = |cell: &Cell| {
        cell.run(async |flow| net::bulk(flow, &BulkSettings::default(), |_| {}).await)
    };
    assert!(attempt(&cell).unwrap_err().to_string().contains("reno, cubic, bbr"));
    cell.transport.protocol = TransportSettings::default().protocol;
    assert!(attempt(&cell).unwrap_err().to_string().contains("reno, cubic, bbr"));
}
