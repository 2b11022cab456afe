//! What each discipline drops, marks and serves.

use std::time::Duration;

use base::{DataSize, Time};
use emulator::host::FlowId;
use emulator::link::{DropCause, DropReason, Entry, Queue, QueueActions, QueueConfig, QueueLimit};

use crate::support::*;

/// One full-size packet a millisecond.
fn queued(queue: &str, probes: &[Probe]) -> Outcome {
    cross(&path(&[("down", "12Mbit"), ("queue", queue)]), probes)
}

fn capable(mut probes: Vec<Probe>) -> Vec<Probe> {
    probes.iter_mut().for_each(|probe| probe.ecn = Ecn::Capable);
    probes
}

/// Each list as a flow of its own.
fn merged(flows: Vec<Vec<Probe>>) -> Vec<Probe> {
    let with_port = |(flow, probes): (u16, Vec<Probe>)| {
        probes.into_iter().map(move |probe| Probe { port: FlowId(flow).port(), ..probe })
    };
    let mut all: Vec<_> = (0..).zip(flows).flat_map(with_port).collect();
    all.sort_by_key(|probe| probe.sent);
    all
}

#[test]
fn droptail_keeps_the_oldest_and_drophead_the_newest() {
    assert_eq!(queued("droptail:packets=2", &steady(6, 0)).delivered_ids(), [0, 1, 2]);
    assert_eq!(queued("drophead:packets=2", &steady(6, 0)).delivered_ids(), [0, 4, 5]);
}

#[test]
fn a_byte_limit_admits_a_small_packet_where_a_large_one_does_not_fit() {
    let sizes = [1500, 1500, 1500, 500, 1].map(|size| (0, size));
    assert_eq!(queued("droptail:bytes=2000", &probes(sizes)).delivered_ids(), [0, 1, 3]);
}

#[test]
fn drophead_with_a_byte_limit_drops_as_many_small_packets_as_a_large_one_needs() {
    let sizes = [1500, 100, 100, 100, 900, 100, 1000].map(|size| (0, size));
    let outcome = queued("drophead:bytes=2000", &probes(sizes));
    assert_eq!(outcome.delivered_ids(), [0, 4, 5, 6]);
    assert_eq!(outcome.stats.dropped_by(DropCause::QueueFull).size, DataSize::from_bytes(300));
}

#[test]
fn drophead_gives_up_nothing_for_a_packet_that_can_never_fit() {
    let sizes = [100, 100, 1500, 100].map(|size| (0, size));
    assert_eq!(queued("drophead:bytes=1000", &probes(sizes)).delivered_ids(), [0, 1, 3]);
}

#[test]
fn a_limit_in_bdps_uses_the_rate_and_both_delays() {
    let delays = [("down_delay", "30ms"), ("up_delay", "10ms")];
    let link = path(&[("down", "12Mbit"), delays[0], delays[1], ("queue", "droptail:bdp=2")]);
    assert_eq!(cross(&link, &steady(200, 0)).delivered.len(), 1 + 80);
}

#[test]
fn a_limit_in_time_follows_the_rate() {
    let link = path(&[("down", "12Mbit for 1s, 24Mbit for 1s"), ("queue", "droptail:delay=10ms")]);
    let burst = |micros| cross(&link, &probes([(micros, 1500); 50])).delivered.len();
    assert_eq!([burst(0), burst(1_000_000)], [1 + 10, 1 + 20]);
}

#[test]
fn a_limit_in_time_drops_only_what_would_wait_longer() {
    let rates = |outage| {
        let down = format!("12Mbit for 1s, 0Mbit for {outage}ms, 12Mbit");
        path(&[("down", &down), ("queue", "droptail:delay=300ms")])
    };
    let chances = |outage: u32| {
        let millis: Vec<u32> = (1..=1000).chain(1001 + outage..=9000).collect();
        traced(&opportunities(&millis), &[("queue", "droptail:delay=300ms")]).0
    };
    // Two thirds of the capacity, so that a packet waits at most as long as the outage lasts.
    let traffic = steady(2000, 1500);
    for link in [rates(200), chances(200)] {
        let outcome = cross(&link, &traffic);
        assert_eq!(outcome.dropped, []);
        assert!((ms(199)..ms(203)).contains(outcome.delays().iter().max().unwrap()));
    }
    for link in [rates(900), chances(900)] {
        let outcome = cross(&link, &traffic);
        // What comes in the first 600 ms, less the packets for which there is always room.
        assert_near(outcome.dropped.len() as f64, 400.0, 3.0);
        assert!(outcome.delays().iter().filter(|delay| **delay > ms(303)).count() <= 2);
    }
}

#[test]
fn codel_waits_an_interval_and_then_drops_at_the_inverse_square_root() {
    let outcome = queued("codel", &steady(2000, 500));
    // Packet n waits n/2 ms, so the delay reaches the target of 5 ms at 10 ms.
    let mut expected = 110.0_f64;
    for (count, (at, _, cause)) in (1..=10).zip(&outcome.dropped) {
        assert_eq!((*at, *cause), (Time::from_millis(expected.ceil() as u64), DropCause::Codel));
        expected += 100.0 / f64::from(count).sqrt();
    }
    assert!(outcome.dropped.len() > 10);
}

#[test]
fn codel_takes_up_its_last_drop_rate_only_if_that_was_recent() {
    let first_gap_after = |pause: u64| {
        let second = 3_000_000 + pause;
        let overload = |start: u64| (0..2000).map(move |index| (start + index * 500, 1500));
        let outcome = queued("codel", &probes(overload(0).chain(overload(second))));
        let mut drops = outcome.dropped.iter().filter(|drop| drop.0.as_nanos() > second * 1000);
        let first = drops.next().unwrap().0;
        drops.next().unwrap().0 - first
    };
    assert!(first_gap_after(0) < ms(20));
    assert_eq!(first_gap_after(5_000_000), ms(100));
}

#[test]
fn active_queues_let_a_short_burst_and_a_full_link_through() {
    for queue in ["codel", "pie", "fq-codel"] {
        assert_eq!(queued(queue, &steady(80, 0)).dropped, [], "{queue}");
        assert_eq!(queued(queue, &steady(3000, 1000)).dropped, [], "{queue}");
    }
}

#[test]
fn pie_holds_an_overloaded_queue_at_its_target() {
    for (queue, target) in [("pie", 15.0), ("pie:target=40ms", 40.0)] {
        let outcome = queued(queue, &steady(40_000, 800));
        let settled = &outcome.delays()[20_000..];
        let mean = settled.iter().sum::<Duration>() / settled.len() as u32;
        assert_near(mean.as_secs_f64() * 1e3, target + 1.0, 2.0);
        assert_near(outcome.stats.dropped_by(DropCause::Pie).packets as f64, 8000.0, 100.0);
    }
}

#[test]
fn with_ecn_capable_packets_are_marked_and_others_dropped() {
    for queue in ["codel:ecn=true", "pie:ecn=true", "fq-codel"] {
        let overload = steady(1400, 950);
        let marking = queued(queue, &capable(overload.clone()));
        let marked = marking.delivered.iter().filter(|(_, probe)| probe.ecn == Ecn::Marked).count();
        assert!(marked > 0 && marking.dropped.is_empty(), "{queue}: {:?}", marking.dropped);
        assert_eq!(marking.stats.marked, marked as u64);
        let dropping = queued(queue, &overload);
        assert!(dropping.stats.marked == 0 && !dropping.dropped.is_empty(), "{queue}");
    }
    assert_eq!(queued("codel", &capable(steady(1400, 950))).stats.marked, 0);
}

#[test]
fn pie_drops_capable_packets_once_marks_have_not_helped() {
    let outcome = queued("pie:ecn=true", &capable(steady(10_000, 500)));
    assert!(outcome.stats.dropped_by(DropCause::Pie).packets > 4000);
}

#[test]
fn fq_codel_serves_a_sparse_flow_ahead_of_a_flood() {
    let sparse = probes((1..50).map(|index| (index * 20_300, 100)));
    let outcome = queued("fq-codel", &merged(vec![steady(3000, 400), sparse]));
    let mut sparse = outcome.delivered.iter().filter(|(_, probe)| probe.size == 100);
    assert!(sparse.all(|(at, probe)| *at - probe.sent < ms(2)));
    assert_eq!(outcome.stats.flow(FlowId(1)).delivered.packets, 49);
}

#[test]
fn fq_codel_shares_bytes_equally_whatever_the_packet_sizes() {
    let small = probes((0..10_000).map(|index| (index * 100, 300)));
    let outcome = queued("fq-codel", &merged(vec![steady(4000, 250), small]));
    let early = outcome.delivered.iter().filter(|(at, _)| *at < Time::from_secs(1));
    let small_bytes: u32 = early.map(|(_, probe)| probe.size).filter(|size| *size == 300).sum();
    assert_near(small_bytes.into(), 750_000.0, 3000.0);
}

#[test]
fn a_full_fq_codel_drops_from_the_longest_flow() {
    let outcome = queued("fq-codel:packets=20", &merged(vec![steady(100, 0), steady(5, 1)]));
    let dropped = |flow| outcome.stats.flow(FlowId(flow)).dropped.packets;
    assert_eq!([dropped(0), dropped(1)], [84, 0]);
}

#[test]
fn queueing_delay_has_percentiles() {
    let delay = queued("infinite", &steady(1001, 0)).stats.queue_delay;
    assert_eq!((delay.count(), delay.mean(), delay.latest()), (1001, ms(500), ms(1000)));
    assert_near(delay.quantile(0.95).as_secs_f64(), 0.95, 0.0095);
}

/// Newest first, and drops at a depth of its own.
struct Stack(Vec<Entry>, usize);

impl Queue for Stack {
    fn enqueue(&mut self, entry: Entry, _: QueueLimit, actions: &mut dyn QueueActions) {
        if self.0.len() < self.1 {
            self.0.push(entry);
        } else {
            actions.discard(entry.arrived, entry, DropCause::QueueFull);
        }
    }

    fn dequeue(&mut self, _: Time, _: &mut dyn QueueActions) -> Option<Entry> {
        self.0.pop()
    }
}

#[test]
fn another_crate_can_add_a_queue() {
    let usual_depth = 100;
    QueueConfig::register("stack", "serves the newest first (depth)", move |spec| {
        let depth = spec.take("depth")?.unwrap_or(usual_depth);
        Ok(move |_| Stack(Vec::new(), depth))
    });
    assert_eq!(queued("stack:depth=3", &steady(6, 0)).delivered_ids(), [0, 3, 2, 1]);
    assert!(QueueConfig::catalogue().any(|(name, _)| name == "stack"));
    assert!(QueueConfig::parse("stack:deep=3", None, ms(0)).is_err());
}

fn l4s(probes: Vec<Probe>) -> Vec<Probe> {
    probes.into_iter().map(|probe| Probe { ecn: Ecn::L4s, ..probe }).collect()
}

fn marked_ids(outcome: &Outcome) -> Vec<u16> {
    let marked = outcome.delivered.iter().filter(|(_, probe)| probe.ecn == Ecn::Marked);
    marked.map(|(_, probe)| probe.id).collect()
}

#[test]
fn a_ce_threshold_marks_exactly_the_packets_that_waited_longer() {
    for queue in ["codel:ce_threshold=2ms", "fq-codel:ce_threshold=2ms"] {
        assert_eq!(marked_ids(&queued(queue, &capable(steady(6, 0)))), [3, 4, 5]);
        assert_eq!(queued(queue, &steady(6, 0)).delivered.len(), 6);
        let only_l4s = format!("{queue},l4s=true");
        assert_eq!(queued(&only_l4s, &capable(steady(6, 0))).stats.marked, 0);
        assert_eq!(queued(&only_l4s, &l4s(steady(6, 0))).stats.marked, 3);
    }
}

#[test]
fn dualpi2_marks_l4s_along_its_ramp_but_not_a_packet_that_is_alone() {
    // Bursts of 16 that take 0.1 ms each, so the nth waits n times that.
    let bursts = l4s(probes((0..32_000).map(|index| (index / 16 * 100_000, 1500))));
    let marked = marked_ids(&cross(&path(&[("down", "120Mbit"), ("queue", "dualpi2")]), &bursts));
    let share = |nth| marked.iter().filter(|id| *id % 16 == nth).count() as f64 / 2000.0;
    for (nth, chance) in
        [(7, 0.0), (8, 0.0), (9, 0.25), (10, 0.5), (11, 0.75), (14, 1.0), (15, 0.0)]
    {
        assert_near(share(nth), chance, 0.04);
    }
}

#[test]
fn dualpi2_holds_classic_traffic_at_its_target_and_couples_the_marks_to_its_drops() {
    // 10 % of the link is L4S, and the classic flow must lose 4 % to fit the rest.
    let outcome = queued("dualpi2", &merged(vec![steady(56_250, 1067), l4s(steady(6000, 10_000))]));
    let late = |flow| {
        let is_it = move |probe: &Probe| {
            probe.port == FlowId(flow).port() && probe.sent.as_millis() > 20_000
        };
        outcome.delivered.iter().filter(move |(_, probe)| is_it(probe))
    };
    let waits = |flow| late(flow).map(|(at, probe)| (*at - probe.sent).as_secs_f64() * 1e3 - 1.0);
    assert_near(waits(0).sum::<f64>() / late(0).count() as f64, 15.0, 1.5);
    assert!(waits(1).all(|wait| wait < 2.0));
    let marks = late(1).filter(|(_, probe)| probe.ecn == Ecn::Marked).count();
    assert_near(marks as f64 / 4000.0, 2.0 * 0.04_f64.sqrt(), 0.03);
    assert_eq!(outcome.stats.flow(FlowId(1)).dropped.packets, 0);
    assert_eq!(outcome.stats.dropped_for(DropReason::DualPi2), outcome.stats.dropped());
    assert_eq!(outcome.stats.l4s_queue_delay().unwrap().count(), 6000);
}

#[test]
fn dualpi2_drops_l4s_that_ignores_its_marks() {
    let outcome = queued("dualpi2", &l4s(steady(40_000, 500)));
    let late = &outcome.delays()[outcome.delivered.len() / 2..];
    assert_near(late.iter().sum::<Duration>().as_secs_f64() * 1e3 / late.len() as f64, 16.0, 3.0);
    assert_near(outcome.dropped.len() as f64, 20_000.0, 100.0);
}

#[test]
fn dualpi2_leaves_the_classic_queue_its_share() {
    let both = merged(vec![steady(1000, 0), l4s(steady(1000, 0))]);
    for (share, expected) in [("10%", 100.0), ("40%", 400.0)] {
        let outcome = queued(&format!("dualpi2:alpha=0,beta=0,classic_share={share}"), &both);
        let classic = outcome.delivered[..1000].iter().filter(|it| it.1.ecn == Ecn::Unaware);
        assert_near(classic.count() as f64, expected, 2.0);
    }
}

#[test]
fn red_settles_where_its_chance_meets_the_overload() {
    // Gaps between drops are uniform up to 1/p, so a loss of 10 % takes p = 1/19.
    let chance = 1.0 / 19.0;
    for (queue, packets) in [
        ("red:min=20,max=60", 20.0 + 40.0 * chance / 0.1),
        ("red:min=30kB,max=90kB,probability=20%", 20.0 + 40.0 * chance / 0.2),
        ("red:min=20,max=60,probability=1%,gentle=true", 60.0 + 60.0 * (chance - 0.01) / 0.99),
    ] {
        let outcome = queued(queue, &steady(60_000, 900));
        let late = &outcome.delays()[20_000..];
        let wait = late.iter().sum::<Duration>().as_secs_f64() * 1e3 / late.len() as f64;
        assert_near(wait - 1.5, packets, 2.0);
        assert_eq!(outcome.stats.dropped_for(DropReason::Red), outcome.stats.dropped());
    }
}

#[test]
fn red_lets_a_burst_pass_and_forgets_while_the_link_is_idle() {
    assert!(queued("red", &steady(60, 0)).dropped.is_empty());
    let again = (0..3000).map(|index| index * 500).chain((0..20).map(|_| 9_000_000));
    let outcome = queued("red", &probes(again.map(|micros| (micros, 1500))));
    assert!(outcome.dropped.len() > 1000 && outcome.dropped.iter().all(|drop| drop.1 < 3000));
    let marking =
        queued("red:min=2,max=500,weight=1,probability=1,ecn=true", &capable(steady(400, 0)));
    assert!(marking.dropped.is_empty() && marking.stats.marked > 150);
}
