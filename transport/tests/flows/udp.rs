//! The constant-rate stream.

use base::{Bitrate, DataSize};
use emulator::host::FlowId;
use emulator::link::PathStats;
use transport::{Cca, UdpLog, UdpSettings, constant_rate};

use crate::{Cell, RTT};

/// Ten seconds of 4 Mbit/s, in 500 packets a second.
fn stream(link: &[(&str, &str)], upload: bool) -> (UdpLog, PathStats) {
    let settings = UdpSettings::new(Bitrate::from_mbps(4.0), DataSize::from_bytes(1000), upload);
    let (settings, cell) = (settings.unwrap(), Cell::new(Cca::Reno, link).until(10));
    cell.run(async |flow| constant_rate(flow, &settings, |_| {}).await.unwrap())
}

#[test]
fn an_even_stream_never_queues_on_a_link_of_its_own_rate() {
    for upload in [false, true] {
        let (log, stats) = stream(&[("down", "4Mbit"), ("up", "4Mbit")], upload);
        let side = if upload { stats.up } else { stats.down };
        assert_eq!(side.flow(FlowId(0)).offered.size, log.sent);
        assert!((5_000_000..=5_001_000).contains(&log.sent.bytes()), "{log:?}");
        assert_eq!((log.loss, log.skipped, log.seconds.len()), (Some(0.0), 0, 10));
        // 40 ms of delay, and 2 ms to send a packet.
        assert_eq!([log.one_way_p50, log.one_way_p99].map(|it| it.unwrap().as_millis()), [42; 2]);
        assert_eq!(log.seconds.iter().map(|row| row.bytes).sum::<u64>(), log.received.bytes());
        for row in &log.seconds[1..9] {
            assert_eq!((row.sent_kbps, row.goodput_kbps), (4000.0, 4000.0));
            assert_eq!((row.loss, row.one_way_ms), (Some(0.0), Some(42.0)));
        }
    }
}

#[test]
fn what_a_slower_link_cannot_carry_is_lost_behind_a_full_queue() {
    let (log, _) = stream(&[("down", "1Mbit"), ("queue", "droptail:packets=10")], false);
    assert!((0.74..0.76).contains(&log.loss.unwrap()), "{log:?}");
    assert!((0.99..1.0).contains(&log.goodput().mbps()), "{log:?}");
    assert!((120..130).contains(&log.one_way_p50.unwrap().as_millis()), "{log:?}");
}

#[test]
fn packets_that_are_queued_duplicated_or_overtaken_are_not_lost() {
    let (queued, _) = stream(&[("down", "2Mbit"), ("queue", "infinite")], false);
    assert!(queued.loss == Some(0.0) && queued.one_way_p99.unwrap() > RTT * 50, "{queued:?}");
    let (mixed, _) =
        stream(&[("duplicate", "20%"), ("jitter", "20ms"), ("reorder", "true")], false);
    assert!(mixed.loss == Some(0.0) && mixed.received <= mixed.sent, "{mixed:?}");
}

#[test]
fn a_dead_link_loses_everything_from_when_it_died() {
    let (log, _) = stream(&[("loss", "0% for 5s, 100% for 1000s")], false);
    assert!((0.49..0.51).contains(&log.loss.unwrap()), "{log:?}");
    assert_eq!((log.seconds[3].loss, log.seconds[7].loss), (Some(0.0), Some(1.0)));
    let (log, _) = stream(&[("loss", "100%")], false);
    assert_eq!((log.loss, log.one_way_p50), (Some(1.0), None));
}

#[test]
fn sizes_and_rates_that_cannot_be_sent_are_refused() {
    for (bps, bytes) in [(1e6, 63), (1e6, 1501), (0.0, 1500), (1e12, 64)] {
        let settings = UdpSettings::new(Bitrate::from_bps(bps), DataSize::from_bytes(bytes), false);
        assert!(settings.is_err(), "{settings:?}");
    }
}
