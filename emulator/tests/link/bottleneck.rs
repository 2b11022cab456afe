//! Rates, rate traces and opportunity traces.

use base::{Bitrate, DataSize, Seed, Time};
use emulator::link::{DropCause, HELD_BYTES_CAP, HELD_PACKETS_CAP, Link};

use crate::support::*;

fn delivery_millis(outcome: &Outcome) -> Vec<f64> {
    outcome.delivered.iter().map(|(at, _)| at.as_nanos() as f64 / 1e6).collect()
}

#[test]
fn a_packet_takes_its_transmission_time_and_then_the_delay() {
    let link = path(&[("down", "12Mbit"), ("delay", "20ms")]);
    let outcome = cross(&link, &probes([(0, 1500), (0, 750), (100_000, 150)]));
    assert_eq!(delivery_millis(&outcome), [21.0, 21.5, 120.1]);
    assert_eq!(outcome.stats.queue_delay.total(), ms(1));
}

#[test]
fn rounding_never_adds_up_at_any_rate() {
    for rate in ["100kbit", "7Mbit", "1.9Gbit", "370Gbit"] {
        let outcome = cross(&path(&[("down", rate)]), &probes([(0, 41); 30_000]));
        let exact = rate.parse::<Bitrate>().unwrap().time_for(DataSize::from_bytes(41 * 30_000));
        let taken = outcome.delivered.last().unwrap().0.since_start();
        assert!(taken.abs_diff(exact).as_nanos() <= 1, "{rate}: {taken:?} for {exact:?}");
    }
}

#[test]
fn a_packet_spans_rate_changes_outages_and_the_end_of_the_trace() {
    let link = path(&[("down", "6Mbit for 1ms, 0Mbit for 10ms, 12Mbit for 1ms")]);
    assert_eq!(delivery_millis(&cross(&link, &steady(2, 0))), [11.5, 13.0]);
}

#[test]
fn opportunities_follow_mahimahis_rules() {
    let (link, _) = traced(&opportunities(&[2, 5, 5, 10]), &[]);
    let crossed =
        |arrivals: &[(u64, u32)]| delivery_millis(&cross(&link, &probes(arrivals.to_vec())));
    // Each packet costs 4 bytes more than its length, so two of 748 share 1504 and two of 749 do not.
    assert_eq!(crossed(&[(0, 748), (0, 748)]), [2.0, 2.0]);
    assert_eq!(crossed(&[(0, 749), (0, 749)]), [2.0, 5.0]);
    // An opportunity is of no use to packets of its own millisecond, and what is left of it is lost.
    assert_eq!(crossed(&[(0, 40), (2_000, 40)]), [2.0, 5.0]);
    assert_eq!(crossed(&[(9_999, 1500), (9_999, 1500), (9_999, 1500)]), [10.0, 12.0, 15.0]);
}

#[test]
fn a_packet_that_has_begun_is_out_of_the_queue() {
    let (link, _) = traced(&opportunities(&[2, 10]), &[("queue", "droptail:packets=2")]);
    let arrivals = [(0, 1000), (0, 1000), (3_000, 40), (3_000, 40), (3_000, 40)];
    assert_eq!(cross(&link, &probes(arrivals)).delivered_ids(), [0, 1, 2, 3]);
}

#[test]
fn delay_alone_loses_nothing_of_20_megabytes_sent_at_once() {
    let outcome = cross(&path(&[("delay", "20ms")]), &steady(14_000, 0));
    assert_eq!(outcome.delays(), [ms(20); 14_000]);
}

#[test]
fn a_backlog_wakes_the_driver_once_for_each_delivery_and_never_between() {
    let mut link = Link::new(&path(&[("down", "12Mbit"), ("delay", "50ms")]).down, Seed(1));
    steady(100, 0).into_iter().for_each(|probe| link.send(Time::ZERO, probe));
    let wakeups = std::iter::from_fn(|| link.next_wakeup().map(|now| link.poll(now).is_some()));
    assert_eq!(wakeups.collect::<Vec<_>>(), [true; 100]);
}

#[test]
fn an_unlimited_queue_stops_at_its_cap() {
    for (size, fit) in [(1500, HELD_BYTES_CAP.bytes() / 1500), (40, HELD_PACKETS_CAP)] {
        let mut link = Link::new(&path(&[("down", "1Mbit")]).down, Seed(1));
        let probe = probes([(0, size)])[0];
        (0..fit + 5).for_each(|_| link.send(Time::ZERO, probe));
        assert_eq!(link.stats().held.packets, fit);
        assert_eq!(link.stats().dropped_by(DropCause::Cap).packets, 5);
    }
}
