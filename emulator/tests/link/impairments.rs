//! Loss, jitter, duplication, policing and delays that vary.

use std::time::Duration;

use base::Seed;
use emulator::host::FlowId;
use emulator::link::{DropCause, Taps};

use crate::support::*;

const MANY: u64 = 60_000;

/// The share of a packet a millisecond that is lost, and the mean length of a run of losses.
fn losses(loss: &str, cause: DropCause) -> (f64, f64) {
    let link = path(&[("loss", loss)]);
    let dropped = cross(&link, &steady(MANY, 1000)).dropped;
    assert!(dropped.iter().all(|drop| drop.2 == cause));
    let share = dropped.len() as f64 / MANY as f64;
    assert_near(link.down.loss.mean(), share, share * 0.1);
    let runs = dropped.chunk_by(|a, b| a.1 + 1 == b.1).count();
    (share, dropped.len() as f64 / runs as f64)
}

#[test]
fn random_loss_is_independent() {
    let (share, run) = losses("5%", DropCause::Loss);
    assert_near(share, 0.05, 0.004);
    assert_near(run, 1.0 / 0.95, 0.02);
}

#[test]
fn gilbert_elliott_loss_comes_in_bursts() {
    let (share, run) = losses("gilbert-elliott:p=2%,r=20%", DropCause::Loss);
    assert_near(share, 2.0 / 22.0, 0.012);
    assert_near(run, 5.0, 0.5);
    let (share, _) = losses("gilbert-elliott:p=10%,r=10%,good=2%,bad=50%", DropCause::Loss);
    assert_near(share, 0.26, 0.02);
}

#[test]
fn on_off_loss_has_its_mean_periods() {
    let (share, run) = losses("onoff:on=30ms,off=10ms", DropCause::Outage);
    assert_near(share, 0.25, 0.025);
    assert_near(run, 10.5, 1.2);
    assert_eq!(losses("onoff:on=30ms,off=10ms,periodic=true", DropCause::Outage), (0.25, 10.0));
}

#[test]
fn on_off_loss_is_right_for_rare_packets_and_for_a_time_of_zero() {
    let lost = |loss| cross(&path(&[("loss", loss)]), &steady(4000, 3_600_000_000)).dropped.len();
    assert_near(lost("onoff:on=3us,off=1us") as f64, 1000.0, 110.0);
    assert_eq!([lost("onoff:on=1s,off=0"), lost("onoff:on=0,off=1s")], [0, 4000]);
}

#[test]
fn loss_and_delay_follow_schedules() {
    let link = path(&[("loss", "0 for 2s, 100% for 1s"), ("delay", "10ms for 1s, 30ms")]);
    let outcome = cross(&link, &steady(5, 1_000_000));
    assert_eq!(outcome.delivered_ids(), [0, 1, 3, 4]);
    assert_eq!(outcome.delays(), [10, 30, 30, 30].map(ms));
}

#[test]
fn a_falling_delay_keeps_the_order() {
    let outcome = cross(&path(&[("delay", "50ms for 10ms, 5ms")]), &steady(100, 1000));
    assert!(outcome.delivered_ids().is_sorted());
    assert_eq!((outcome.delays()[10], outcome.delays()[99]), (ms(49), ms(5)));
}

#[test]
fn jitter_has_its_shape_around_the_delay() {
    for (jitter, deviation) in [("6ms", 6.0 / 3.0_f64.sqrt()), ("normal:spread=6ms", 6.0)] {
        let outcome = cross(&path(&[("delay", "50ms"), ("jitter", jitter)]), &steady(9000, 99_000));
        let changes = outcome.delays().into_iter().map(|delay| delay.as_secs_f64() * 1e3 - 50.0);
        assert_near(changes.clone().sum::<f64>() / 9000.0, 0.0, 0.25);
        assert_near(
            (changes.map(|change| change * change).sum::<f64>() / 9000.0).sqrt(),
            deviation,
            0.2,
        );
    }
}

#[test]
fn jitter_reorders_only_when_asked() {
    for (reorder, sorted) in [("false", true), ("true", false)] {
        let link = path(&[("delay", "5ms"), ("jitter", "10ms"), ("reorder", reorder)]);
        let outcome = cross(&link, &steady(1000, 1000));
        assert_eq!((outcome.delivered.len(), outcome.delivered_ids().is_sorted()), (1000, sorted));
        assert!(outcome.delays().iter().all(|delay| *delay <= ms(15)));
    }
}

#[test]
fn duplicates_take_capacity() {
    let outcome = cross(&path(&[("down", "12Mbit"), ("duplicate", "10%")]), &steady(10_000, 0));
    let copies =
        outcome.delivered_ids().windows(2).filter(|pair| pair[0] == pair[1]).count() as u64;
    assert_near(copies as f64, 1000.0, 120.0);
    assert_eq!(outcome.stats.duplicated.packets, copies);
    assert_eq!(outcome.delays().pop(), Some(ms(10_000 + copies)));
}

#[test]
fn a_policer_passes_its_burst_and_then_its_rate_without_delay() {
    let outcome = cross(&path(&[("policer", "rate=6Mbit,burst=30kB")]), &steady(10_000, 100));
    assert_eq!((outcome.dropped[0].1, outcome.dropped[0].2), (21, DropCause::Policer));
    assert_eq!(outcome.delivered.len(), 20 + 499);
    assert!(outcome.delays().iter().all(Duration::is_zero));
}

#[test]
fn a_flows_extra_delay_holds_up_no_other_flow() {
    let mut link = path(&[("delay", "10ms"), ("port_delay", "5201=5ms")]);
    link.delay_flow(FlowId(3), ms(40));
    let ports = [FlowId(3).port(), 5201, 80].into_iter().cycle();
    let mixed: Vec<_> = steady(300, 1000)
        .into_iter()
        .zip(ports)
        .map(|(probe, port)| Probe { port, ..probe })
        .collect();
    let outcome = cross(&link, &mixed);
    assert_eq!(outcome.delivered.len(), 300);
    for (at, probe) in outcome.delivered {
        assert_eq!(at - probe.sent, ms([50, 15, 10][usize::from(probe.id % 3)]));
    }
    assert_eq!((link.up.flow_delay(FlowId(3)), link.longest_rtt()), (ms(40), ms(100)));
}

#[test]
fn the_seed_decides_and_one_impairment_does_not_disturb_another() {
    let dropped = |pairs: &[(&str, &str)], seed| {
        cross_with(&path(pairs), &steady(500, 1000), Seed(seed), Taps::default()).dropped
    };
    let loss = ("loss", "10%");
    assert_eq!(dropped(&[loss], 1), dropped(&[loss, ("jitter", "1ms"), ("duplicate", "5%")], 1));
    assert_ne!(dropped(&[loss], 1), dropped(&[loss], 2));
}
