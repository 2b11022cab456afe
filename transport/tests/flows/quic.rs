//! Bulk transfers over HTTP/3, and how each congestion control behaves.

use std::time::Duration;

use base::{DataSize, Seed, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::LinkStats;
use emulator::virtual_net;
use futures_util::future::{join, join_all};
use transport::{BulkSettings, Cca, Flow, Progress, bulk};

use crate::{Cell, RTT, sized};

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
        let flow = Flow::new(&ends, FlowId(0), seed, &stop).over(transport);
        let observer = |progress: &Progress| {
            readings.push(monitor.stats().down);
            if progress.time >= cell.end {
                stop.set();
            }
        };
        bulk(flow, &BulkSettings::default(), observer).await.unwrap();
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
            let mut flow = flow;
            (flow.id, flow.seed) = (FlowId(index), flow.seed.nth(index.into()));
            bulk(flow, &BulkSettings::default(), |_| {}).await.unwrap()
        }))
        .await
    });
    for log in logs {
        assert!((3.5..6.5).contains(&log.goodput().mbps()), "{}", log.goodput());
    }
}

#[test]
fn a_dead_link_is_an_error_and_not_a_hang() {
    for loss in ["100%", "0% for 1s, 100%"] {
        let cell = Cell::new(Cca::Bbr, &[("down", "5Mbit"), ("loss", loss)]);
        let (result, _) = cell.run(async |flow| bulk(flow, &sized(10_000_000), |_| {}).await);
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
fn bulk_rows_add_up_in_both_directions() {
    let cell = Cell::new(Cca::Cubic, &[("down", "8Mbit"), ("up", "2Mbit")]);
    let upload = BulkSettings { upload: true, ..sized(2_000_000) };
    let ((down, up), stats) = cell.run(async |flow| {
        let download = sized(3_000_000);
        let mut other = flow;
        other.id = FlowId(1);
        join(bulk(flow, &download, |_| {}), bulk(other, &upload, |_| {})).await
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
