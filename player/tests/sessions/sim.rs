//! `sim` against what TCP must do, and against real QUIC on the virtual network.

use std::time::Duration;

use emulator::host::{FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net;
use player::abr::{Context, Registry};
use player::chunk_sim::{Model, ModelError, Network};
use player::net::{Flow, stream};
use player::playback::ChunkRecord;
use player::transport::{Cca, Protocol, TransportSettings};
use rand::RngExt;
use rand::seq::IndexedRandom;
use traces::{Bitrate, DataSize, Seed, Time};

use crate::{assert_near, hd_playback, link, percentiles, replay_errors, tcp};

const MEGABYTE: DataSize = DataSize::from_bytes(1_000_000);

fn sim(path: &PathConfig, transport: &TransportSettings) -> Model {
    Model::sim(path, transport, Seed(1)).unwrap()
}

/// The time that a megabyte takes after ten of them and then `pause`.
fn after_pause(transport: &TransportSettings, pause: Duration) -> f64 {
    let mut model = sim(&link("100Mbit", &[("queue", "droptail:packets=2000")]), transport);
    let start = (0..10).fold(Time::ZERO, |now, _| model.fetch(now, MEGABYTE)) + pause;
    (model.fetch(start, MEGABYTE) - start).as_secs_f64()
}

#[test]
fn slow_start_takes_a_round_trip_for_each_doubling() {
    let path = link("10Gbit", &[("queue", "infinite")]);
    for (packets, round_trips) in [(9, 2.0), (11, 3.0), (149, 5.0), (151, 6.0)] {
        let end =
            sim(&path, &tcp(Cca::Reno)).fetch(Time::ZERO, DataSize::from_bytes(packets * 1448));
        assert_near(end.as_secs_f64(), round_trips * 0.08, 0.006);
    }
}

#[test]
fn only_loss_based_tcp_starts_slowly_again_after_a_pause() {
    let pause = Duration::from_secs(4);
    let (warm, cubic) = (after_pause(&tcp(Cca::Cubic), Duration::ZERO), tcp(Cca::Cubic));
    assert!(after_pause(&cubic, pause) > 2.5 * warm);
    let keeps_window = TransportSettings { slow_start_after_idle: false, ..cubic.clone() };
    let quic = TransportSettings { protocol: Protocol::Quic, ..cubic.clone() };
    for transport in [keeps_window, quic, tcp(Cca::Bbr)] {
        assert!(after_pause(&transport, pause) < 1.4 * warm, "{transport:?}");
    }
    let fresh = TransportSettings { connection_per_chunk: true, ..cubic };
    assert!(after_pause(&fresh, Duration::ZERO) > 3.0 * warm);
}

#[test]
fn reno_under_random_loss_follows_the_square_root_law() {
    let size = DataSize::from_bytes(200_000_000);
    for loss in [0.0005_f64, 0.005] {
        let path = link("1Gbit", &[("loss", &loss.to_string())]);
        let end = sim(&path, &tcp(Cca::Reno)).fetch(Time::ZERO, size);
        let law = 1448.0 * 8.0 / 0.08 * (1.5 / loss).sqrt();
        assert_near(Bitrate::of(size, end.since_start()).bps() / law, 1.0, 0.2);
    }
}

#[test]
fn the_statistics_show_who_fills_the_queue() {
    let stats_of = |cca| {
        let mut model = sim(&link("5Mbit", &[("queue", "droptail:packets=300")]), &tcp(cca));
        model.fetch(Time::ZERO, DataSize::from_bytes(10_000_000));
        model.stats().unwrap()
    };
    let (reno, bbr) = (stats_of(Cca::Reno), stats_of(Cca::Bbr));
    assert!(reno.smoothed_rtt > 4 * reno.min_rtt && reno.retransmissions > 0);
    assert!(bbr.smoothed_rtt < 2 * bbr.min_rtt && bbr.retransmissions == 0);
    for stats in [reno, bbr] {
        assert_near(stats.min_rtt.as_secs_f64(), 0.08, 0.003);
        assert_near(stats.delivery_rate.mbps(), 4.83, 0.3);
        assert!(stats.in_flight <= stats.cwnd);
    }
}

#[test]
fn on_any_link_a_download_ends_and_no_sooner_than_the_link_allows() {
    let mut rng = Seed(9).rng();
    for _ in 0..400 {
        let mut any = |choices: &[&'static str]| *choices.choose(&mut rng).unwrap();
        let down = any(&["20kbit", "3Mbit", "50Gbit", "builtin:3g", "builtin:4g", "builtin:5g"]);
        let others = [
            ("delay", any(&["0", "1ms", "40ms", "2s"])),
            ("loss", any(&["0", "0", "1%", "30%", "90%"])),
            ("queue", any(&["infinite", "droptail:packets=1", "droptail:packets=100", "codel"])),
        ];
        let transport = TransportSettings {
            protocol: any(&["tcp", "quic"]).parse().unwrap(),
            cca: Cca::named(any(&["reno", "cubic", "bbr"])),
            slow_start_after_idle: rng.random(),
            connection_per_chunk: rng.random_bool(0.2),
        };
        let path = link(down, &others);
        let (mut model, rates) = (sim(&path, &transport), path.down.capacity.as_ref().unwrap());
        let mut now = Time::ZERO;
        for _ in 0..12 {
            let size = DataSize::from_bytes(10_f64.powf(rng.random_range(0.0..6.3)) as u64);
            let end = model.fetch(now, size);
            let case = format!("{down} {others:?} {transport:?}: {size} from {now} to {end}");
            assert!(end - now >= path.mean_rtt() && end < Time::from_secs(100_000_000), "{case}");
            assert!(rates.bits_until(end) - rates.bits_until(now) >= size.bits(), "{case}");
            assert!(model.stats().unwrap().delivery_rate.bps().is_finite(), "{case}");
            now = end + Duration::from_millis(rng.random_range(0..2) * 3000);
        }
    }
}

#[test]
fn what_a_model_cannot_do_is_refused_or_listed() {
    let vegas = Model::sim(&link("1Mbit", &[]), &tcp(Cca::named("vegas")), Seed(1));
    assert!(vegas.unwrap_err().to_string().contains("reno, cubic, bbr"));
    let dead = Model::sim(&link("1Mbit", &[("loss", "1")]), &tcp(Cca::Bbr), Seed(1));
    assert_eq!(dead.unwrap_err(), ModelError::TotalLoss);

    let path = link("100Mbit", &[("loss", "1%"), ("up", "100kbit")]);
    assert_eq!(Model::fluid(&path).unwrap().ignored(&path), ["packet loss", "a slow uplink"]);
    assert_eq!(sim(&path, &tcp(Cca::Bbr)).ignored(&path), ["a slow uplink"]);
}

fn over_virtual_packets(path: &PathConfig, transport: &TransportSettings) -> Vec<ChunkRecord> {
    let (mut playback, stop) = (hd_playback(), Stop::default());
    let mut agent = Registry::default().build("fixed:level=3", &Context::new(&playback)).unwrap();
    let session = virtual_net::run(path, Seed(1), Default::default(), async |ends, _| {
        let flow = Flow { ends: &ends, id: FlowId(0), transport, seed: Seed(1), stop: &stop };
        stream(flow, &mut playback, &mut *agent, |_| {}).await.unwrap()
    });
    session.unwrap().0
}

#[test]
fn sim_predicts_real_quic_where_fluid_cannot() {
    let path = link("builtin:4g", &[]);
    for cca in Cca::PORTABLE {
        let transport =
            TransportSettings { protocol: Protocol::Quic, connection_per_chunk: true, ..tcp(cca) };
        let records = over_virtual_packets(&path, &transport);
        let errors = |model| percentiles(replay_errors(model, &records));
        let (sim, fluid) = (errors(sim(&path, &transport)), errors(Model::fluid(&path).unwrap()));
        assert!(sim.0 <= 0.05 && sim.1 <= 0.2, "{transport:?}: {sim:?}");
        assert!(fluid.0 > 0.2, "{transport:?}: {fluid:?}");
    }
}
