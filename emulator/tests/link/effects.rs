//! Slots, reordering, richer jitter, corruption, the MTU, schedules, one port's loss and presets.

use std::future::poll_fn;
use std::time::Duration;

use base::{Seed, Time};
use emulator::host::{Ends, FlowId};
use emulator::link::{Direction, DropCause, DropReason, LinkSettings, Loss, PathConfig};
use emulator::network::{Change, LinkId};
use emulator::virtual_net;
use traces::Capacity;

use crate::changes::changed;
use crate::support::*;

/// The jitter in ms of packets too far apart to meet.
fn jitters(jitter: &str) -> Vec<f64> {
    let outcome =
        cross(&path(&[("delay", "50ms"), ("jitter", jitter)]), &steady(60_000, 1_000_000));
    outcome.delays().into_iter().map(|delay| delay.as_secs_f64() * 1e3 - 50.0).collect()
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn share_above(values: &[f64], level: f64) -> f64 {
    mean(values.iter().map(|value| f64::from(*value > level)))
}

/// When each burst arrives, and how many packets it has.
fn bursts(outcome: &Outcome) -> Vec<(Time, usize)> {
    outcome.delivered.chunk_by(|a, b| a.0 == b.0).map(|burst| (burst[0].0, burst.len())).collect()
}

fn change(link: &PathConfig, pairs: &[(&str, &str)]) -> Change {
    let open = |source: &str, purpose| {
        traces::open_for(purpose, source, "".as_ref(), Seed(1)).map(|it| it.trace)
    };
    Change::from_settings(LinkId::FIRST, link, pairs, open).unwrap()
}

#[test]
fn slots_send_in_bursts_and_keep_the_rate() {
    let link = path(&[("down", "12Mbit"), ("slot", "4ms"), ("delay", "10ms")]);
    let expected: Vec<_> = (1..=25).map(|slot| (Time::from_millis(10 + 4 * slot), 4)).collect();
    assert_eq!(bursts(&cross(&link, &steady(100, 0))), expected);
    let rare = cross(&path(&[("slot", "4ms")]), &steady(3, 3_600_001_000));
    assert_eq!(rare.delays(), [4, 3, 2].map(ms));
}

#[test]
fn the_gaps_between_slots_are_uniform() {
    let bursts = bursts(&cross(&path(&[("slot", "2ms..8ms")]), &steady(60_000, 500)));
    let gaps: Vec<_> =
        bursts.windows(2).map(|it| (it[1].0 - it[0].0).as_secs_f64() * 1e3).collect();
    for (level, share) in [(1.999, 1.0), (3.5, 0.75), (6.5, 0.25), (8.0, 0.0)] {
        assert_near(share_above(&gaps, level), share, if share % 1.0 == 0.0 { 0.0 } else { 0.02 });
    }
}

#[test]
fn what_full_slots_cannot_take_stays_in_the_queue() {
    for slot in ["10ms,packets=5", "10ms,bytes=8kB"] {
        let link = path(&[("down", "100Mbit"), ("slot", slot), ("queue", "droptail:packets=20")]);
        let outcome = cross(&link, &steady(2000, 500));
        assert!(bursts(&outcome)[..100].iter().all(|(_, packets)| *packets == 5));
        assert_near(outcome.delivered.len() as f64, 525.0, 6.0);
        assert!(outcome.delays().iter().all(|delay| *delay <= ms(60)));
    }
}

#[test]
fn a_share_of_packets_skips_the_delay_or_comes_late() {
    for (reorder, odd) in [("5%", ms(0)), ("5%,late=7ms", ms(27))] {
        let outcome =
            cross(&path(&[("delay", "20ms"), ("reorder", reorder)]), &steady(20_000, 1000));
        let taking = |delay| outcome.delays().into_iter().filter(|it| *it == delay).count();
        assert_near(taking(odd) as f64, 1000.0, 100.0);
        assert_eq!(taking(odd) + taking(ms(20)), 20_000);
        assert!(!outcome.delivered_ids().is_sorted());
    }
    let warnings = settings(&[("reorder", "5%")]).build_by_purpose(no_file).unwrap().1;
    assert!(warnings[0].contains("set delay"), "{warnings:?}");
}

#[test]
fn correlated_jitter_keeps_its_distribution() {
    for (jitter, variance, above_3) in [("6ms", 12.0, 0.25), ("normal:spread=3ms", 9.0, 0.1587)] {
        let values = jitters(&format!("{jitter},correlation=80%"));
        assert_near(mean(values.iter().map(|value| value * value)), variance, 0.4);
        assert_near(share_above(&values, 3.0), above_3, 0.015);
        assert_near(mean(values.windows(2).map(|it| it[0] * it[1])) / variance, 0.8, 0.04);
    }
}

#[test]
fn pareto_jitter_has_no_mean_and_a_tail_that_falls_with_the_cube() {
    let values = jitters("pareto:spread=2ms");
    assert_near(mean(values.iter().copied()), 0.0, 0.04);
    for multiple in [1.0_f64, 2.0, 4.0, 8.0] {
        let level = 2.0 * (multiple - 1.5) / 0.75_f64.sqrt();
        assert_near(share_above(&values, level - 1e-5) * multiple.powi(3), 1.0, 0.025 * multiple);
    }
    let mixed = jitters("paretonormal:spread=2ms");
    assert_near(mean(mixed.iter().copied()), 0.0, 0.04);
    assert!(share_above(&mixed, 8.0) > 0.003 && share_above(&mixed, -1.2) < 0.9);
}

#[test]
fn half_normal_jitter_only_adds_and_at_most_three_spreads() {
    let values = jitters("half-normal:spread=5ms");
    assert_eq!([share_above(&values, -1e-6), share_above(&values, 15.0 + 1e-6)], [1.0, 0.0]);
    assert_near(share_above(&values, 5.0), 0.3173, 0.01);
}

#[test]
fn jitter_follows_a_schedule() {
    let values = jitters("none for 1s, normal:spread=3ms,correlation=1% for 1s, 6ms for 1s");
    for (phase, variance) in [0.0, 9.0, 12.0].into_iter().enumerate() {
        assert_near(mean(values.iter().skip(phase).step_by(3).map(|it| it * it)), variance, 0.3);
    }
}

#[test]
fn a_policer_follows_a_schedule() {
    let policer = "rate=6Mbit,burst=3kB for 1s, none for 1s, 1.2Mbit,burst=15kB for 1s";
    let outcome = cross(&path(&[("policer", policer)]), &steady(12_000, 500));
    for (second, passed) in (0..).zip([502.0, 2000.0, 110.0, 500.0, 2000.0, 110.0]) {
        let within = outcome.delivered.iter().filter(|(at, _)| at.as_millis() / 1000 == second);
        assert_near(within.count() as f64, passed, 1.0);
    }
}

#[test]
fn a_corrupted_packet_crosses_the_link_and_reaches_no_socket() {
    let work = async |ends: Ends, _| {
        let (server, client) = (ends.server.udp(0).unwrap(), ends.client.udp(0).unwrap());
        (0..3000).for_each(|_| server.send(&[7; 100], client.local_address(), 0).unwrap());
        ends.client.sleep_until(Time::from_secs(1)).await;
        let mut buffer = [0; 100];
        poll_fn(|cx| {
            let received = std::iter::from_fn(|| {
                client.poll_receive(cx, &mut buffer).is_ready().then_some(())
            });
            std::task::Poll::Ready(received.count() as u64)
        })
        .await
    };
    let link = path(&[("corrupt", "10%"), ("delay", "1ms")]);
    let (received, report) = virtual_net::run(&link, Seed(1), Default::default(), work).unwrap();
    let stats = report.stats.down;
    assert_near(stats.corrupted as f64, 300.0, 50.0);
    assert_eq!((stats.delivered.packets, received + stats.corrupted), (3000, 3000));
    assert_eq!(path(&[("corrupt", "100%")]).down.dead().unwrap().setting, Some("corrupt"));
}

#[test]
fn hosts_know_the_mtu_and_larger_packets_are_dropped() {
    let link = path(&[("mtu", "1280"), ("down", "1Mbit"), ("queue", "codel")]);
    let outcome = cross(&link, &probes([(0, 1280), (0, 1281), (0, 60)]));
    assert_eq!(outcome.delivered_ids(), [0, 2]);
    assert_eq!(
        outcome.stats.dropped_for(DropReason::Mtu),
        outcome.stats.dropped_by(DropCause::Loss)
    );
    let mtus = async |ends: Ends, _| [ends.server.mtu(), ends.client.mtu()];
    assert_eq!(virtual_net::run(&link, Seed(1), Default::default(), mtus).unwrap().0, [1280; 2]);
}

#[test]
fn a_ports_or_a_flows_loss_is_its_own() {
    let mut link =
        path(&[("port_loss", "5201=gilbert-elliott:p=5%,r=20%, 5202=0 for 1s, 1 for 1s")]);
    link.down.add_flow_loss(FlowId(3), "10%".parse().unwrap(), Seed(9));
    let ports = [5201, 5202, FlowId(3).port(), FlowId(4).port()];
    let with_port = |probe: Probe| Probe { port: ports[usize::from(probe.id % 4)], ..probe };
    let outcome =
        cross(&link, &steady(60_000, 1000).into_iter().map(with_port).collect::<Vec<_>>());
    for (index, (share, tolerance)) in (0..).zip([(0.2, 0.03), (0.5, 0.0), (0.1, 0.01), (0.0, 0.0)])
    {
        let lost = outcome.dropped.iter().filter(|drop| drop.1 % 4 == index).count();
        assert_near(lost as f64 / 15_000.0, share, tolerance);
    }
}

#[test]
fn a_change_sets_the_effects_that_it_names_and_keeps_the_others() {
    let mut link = path(&[("down", "1Gbit"), ("slot", "10ms"), ("corrupt", "1%"), ("mtu", "1400")]);
    link.down.add_flow_loss(FlowId(0), "1%".parse().unwrap(), Seed(1));
    let first = change(&link, &[("queue", "codel"), ("corrupt", "0"), ("port_loss", "")]);
    first.down.update(&mut link.down);
    let left: Vec<_> = link.down.further_effects().collect();
    assert_eq!(left, ["slots", "a smaller MTU", "the loss of one flow or port"]);
    let second = change(&link, &[("slot", "none"), ("mtu", "1500"), ("corrupt", "100%")]);
    let traffic = probes([(1000, 1000), (21_000, 1500), (41_000, 1000), (61_000, 1500)]);
    let (arrived, stats) = changed(&link, &traffic, &[(500, first), (60_000, second)]);
    assert_eq!(arrived.iter().map(|it| it.0.as_millis()).collect::<Vec<_>>(), [10, 50, 61]);
    assert_eq!((stats.corrupted, stats.dropped_for(DropReason::Mtu).packets), (1, 1));
}

#[test]
fn pantheons_paths_have_their_published_figures() {
    for (name, mbps, is_poisson, delay, loss, packets) in [
        ("nepal-india", 0.57, true, 28, 0.0477, 14),
        ("mexico-california", 2.64, true, 88, 0.0, 130),
        ("brazil-colombia", 3.04, true, 130, 0.0, 426),
        ("india-india", 100.42, false, 27, 0.0, 173),
        ("korea-china", 77.72, false, 51, 0.0006, 94),
        ("california-mexico", 114.68, false, 45, 0.0, 450),
    ] {
        let link = path(&[("preset", &format!("pantheon-{name}"))]);
        let capacity = link.down.capacity.as_ref().unwrap();
        assert_near(capacity.mean().mbps(), mbps, 1e-3);
        assert_eq!(matches!(capacity, Capacity::Opportunities(_)), is_poisson);
        assert_near(link.down.loss.mean(), loss, 1e-9);
        assert_eq!((link.mean_rtt(), &link.up.loss), (ms(2 * delay), &Loss::None));
        assert_eq!(link.down.queue.limit().packets, Some(packets));
    }
}

#[test]
fn keys_beside_a_preset_override_it() {
    let link = path(&[
        ("loss", "0"),
        ("preset", "pantheon-nepal-india"),
        ("queue", "codel"),
        ("up_delay", "1ms"),
    ]);
    assert_eq!((link.down.queue.name(), &link.down.loss), ("codel", &Loss::None));
    assert_eq!(link.mean_rtt(), ms(29));
    let mut link = path(&[("preset", "wifi")]);
    assert_eq!(link.down.further_effects().collect::<Vec<_>>(), ["slots"]);
    change(&link, &[("preset", "starlink")]).of(Direction::Down).update(&mut link.down);
    assert_eq!((link.down.further_effects().count(), link.down.loss.mean()), (0, 0.002));
    assert!(link.down.mean_delay().abs_diff(Duration::from_micros(10_700)) < ms(1));
}

#[test]
fn no_preset_draws_a_warning() {
    for (name, about) in LinkSettings::presets() {
        let open = |source: &str| traces::open(source, "".as_ref()).map(|it| it.trace);
        assert_eq!(settings(&[("preset", name)]).build(open).unwrap().1, [""; 0]);
        assert!(about.contains("synthetic"));
    }
}

#[test]
fn mistakes_say_what_to_write() {
    for (key, value, fix) in [
        ("preset", "starlnk", "did you mean \"starlink\""),
        ("slot", "4", "1ms..8ms"),
        ("slot", "8ms..1ms", "shorter time first"),
        ("slot", "4ms,pakets=3", "did you mean \"packets\""),
        ("mtu", "9000", "from 576 to 1500"),
        ("reorder", "yes", "5%"),
        ("reorder", "5", "2%"),
        ("corrupt", "101%", "2%"),
        ("jitter", "pareto:spread=1ms,correlation=1", "give less"),
        ("jitter", "1ms, 2ms for 1s", "step 1 of the schedule has no length"),
        ("policer", "1Mbit for 1s, 0Mbit for 1s", "step 2"),
        ("port_loss", "1%", "5201=1%"),
        ("port_loss", "80=1%,99999=2%", "5201=1%"),
        ("port_loss", "80=1%,80=2%", "twice"),
        ("queue", "red:min=30000", "30kB"),
        ("queue", "red:min=9,max=3", "above min"),
        ("queue", "codel:l4s=true", "ce_threshold=1ms"),
    ] {
        let error = PathConfig::from_settings(&[(key, value)]).unwrap_err();
        assert!(error.key == key && error.reason.contains(fix), "{error}");
    }
}
