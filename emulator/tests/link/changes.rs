//! Changing a link while it runs.

use base::{Seed, Time};
use emulator::link::{Direction, LinkStats, PathConfig, Taps};
use emulator::network::{Change, ControlError, EndsId, Hop, LinkId, Network, Topology};
use emulator::virtual_net::{self, Options};
use proptest::prelude::*;

use crate::properties::{any_link_at_all, any_traffic, seeded};
use crate::support::*;

type Pairs<'a> = &'a [(&'a str, &'a str)];

/// What arrives, in order, when each of `changes` is made at its microsecond.
pub fn changed(
    link: &PathConfig,
    traffic: &[Probe],
    changes: &[(u64, Change)],
) -> (Vec<(Time, Probe)>, LinkStats) {
    let topology = Topology::single(link, Seed(1));
    let server = topology.interfaces(EndsId::FIRST).next().unwrap();
    let mut network = Network::new(&topology, Taps::default());
    let changes = changes.iter().map(|(micros, change)| (Time::from_nanos(micros * 1000), change));
    let (mut changes, mut traffic) = (changes.peekable(), traffic.iter().peekable());
    let (mut arrived, mut last) = (Vec::new(), Time::ZERO);
    loop {
        let due = [traffic.peek().map(|it| it.sent), changes.peek().map(|it| it.0)];
        let Some(now) = due.into_iter().chain([network.next_wakeup()]).flatten().min() else {
            return (arrived, network.finish(last).remove(0).down);
        };
        assert!(now >= std::mem::replace(&mut last, now), "a wake-up is in the past");
        if let Some(probe) = traffic.next_if(|probe| probe.sent == now) {
            network.send(now, server, *probe);
        } else if let Some((_, change)) = changes.next_if(|(at, _)| *at == now) {
            let dropped = |network: &Network<_>| {
                network.monitor().link(LinkId::FIRST).read(Direction::Down, LinkStats::dropped)
            };
            // Whatever the old queue had to drop by now is not the change's doing.
            network.apply(now, &Change::new(LinkId::FIRST));
            let before = dropped(&network);
            network.apply(now, change);
            assert_eq!(dropped(&network), before);
        }
        while let Some(arrival) = network.poll(now) {
            assert_eq!(arrival.at, now, "the network asked to be woken too late");
            arrived.push((now, arrival.packet));
        }
    }
}

/// The microseconds at which packets arrive.
fn times(link: Pairs, traffic: &[Probe], changes: &[(u64, Pairs)]) -> Vec<u64> {
    let (link, mut built) = (path(link), Vec::new());
    let mut current = link.clone();
    for (micros, pairs) in changes {
        let change = Change::from_settings(LinkId::FIRST, &current, pairs, no_file).unwrap();
        change.down.update(&mut current.down);
        change.up.update(&mut current.up);
        built.push((*micros, change));
    }
    let micros = |(at, _): (Time, Probe)| (at.as_nanos() + 500) / 1000;
    changed(&link, traffic, &built).0.into_iter().map(micros).collect()
}

#[test]
fn the_packet_being_sent_finishes_at_the_new_rate_and_the_queue_follows() {
    let at = |changes| times(&[("down", "12Mbit")], &steady(3, 0), changes);
    assert_eq!(at(&[(500, &[("down", "6Mbit")])]), [1500, 3500, 5500]);
    assert_eq!(at(&[(500, &[("down", "unlimited")])]), [500; 3]);
    assert_eq!(
        at(&[(500, &[("down", "0Mbit")]), (9000, &[("down", "12Mbit")])]),
        [9500, 10_500, 11_500]
    );
}

#[test]
fn packets_past_the_bottleneck_keep_their_times_and_their_order() {
    let at = |delay| {
        let link = [("down", "12Mbit"), ("delay", "10ms")];
        times(
            &link,
            &probes([(0, 1500), (0, 1500), (20_000, 1500)]),
            &[(1500, &[("delay", delay)])],
        )
    };
    assert_eq!(at("15ms"), [11_000, 17_000, 36_000]);
    assert_eq!(at("1ms"), [11_000, 11_000, 22_000]);
}

#[test]
fn a_smaller_queue_keeps_what_is_queued_and_has_no_room_until_that_has_drained() {
    let traffic = probes([(0, 1500); 10].into_iter().chain([(600, 1500), (8500, 1500)]));
    for queue in ["droptail", "drophead", "codel", "pie", "fq-codel"] {
        let smaller = format!("{queue}:packets=2");
        let link = [("down", "12Mbit"), ("queue", "fq-codel")];
        let expected: Vec<u64> = (1..=11).map(|count| count * 1000).collect();
        assert_eq!(times(&link, &traffic, &[(500, &[("queue", &smaller)])]), expected, "{queue}");
    }
}

#[test]
fn a_new_schedule_begins_at_the_change_and_loss_concerns_only_arrivals() {
    let change: Pairs = &[("loss", "100% for 2ms, 0"), ("delay", "7ms for 3ms, 9ms")];
    let arrived = times(&[("delay", "5ms")], &steady(6, 1000), &[(1500, change)]);
    assert_eq!(arrived, [5000, 6000, 11_000, 14_000]);
}

#[test]
fn only_what_is_named_changes() {
    let given = settings(&[("down", "8Mbit"), ("delay", "5ms"), ("queue", "droptail:bdp=1")]);
    let (link, _) = given.build_for_rtt(ms(50), no_file).unwrap();
    let after = |link: &PathConfig, pairs: Pairs| {
        let (change, mut link) =
            (Change::from_settings(LinkId::FIRST, link, pairs, no_file).unwrap(), link.clone());
        change.down.update(&mut link.down);
        change.up.update(&mut link.up);
        link
    };
    let bytes = |link: &emulator::link::LinkConfig| link.queue.limit().size.unwrap().bytes();
    let slower = after(&link, &[("down", "4Mbit"), ("up", "4Mbit"), ("down_delay", "15ms")]);
    assert_eq!(
        (slower.mean_rtt(), bytes(&slower.down), bytes(&slower.up)),
        (ms(20), 50_000, 25_000)
    );
    assert_eq!(bytes(&after(&slower, &[("queue", "droptail:bdp=1")]).down), 30_000);
    let mistake = Change::from_settings(LinkId::FIRST, &link, &[("dealy", "1ms")], no_file);
    assert!(mistake.unwrap_err().reason.contains("did you mean \"delay\""));
}

#[test]
fn a_control_knows_the_capacity_through_changes_and_outlives_its_network() {
    let topology = Topology::single(&path(&[("down", "8Mbit")]), Seed(1));
    let (control, _) = virtual_net::run_network(&topology, Options::default(), async |running| {
        running.ends(EndsId::FIRST).client.sleep_until(Time::from_secs(1)).await;
        let control = running.control();
        let change = move || {
            control.set(LinkId::FIRST, &[("down", "2Mbit for 1s, 4Mbit")], |it, _| {
                traces::open(it, "".as_ref()).map(|opened| opened.trace)
            })
        };
        assert_eq!(std::thread::spawn(change).join().unwrap(), Ok(Time::from_secs(1)));
        running.control()
    })
    .unwrap();
    let mean = |direction, start, end| {
        let hop = Hop { link: LinkId::FIRST, direction };
        control.mean_capacity(hop, Time::from_secs(start), Time::from_secs(end)).map(|it| it.mbps())
    };
    let spans = [(0, 1), (0, 2), (1, 3)].map(|(start, end)| mean(Direction::Down, start, end));
    assert_eq!((spans, mean(Direction::Up, 0, 1)), ([8.0, 5.0, 3.0].map(Some), None));
    assert_eq!(control.apply(&Change::new(LinkId::FIRST)), Err(ControlError::Stopped));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn changes_lose_no_packet_and_a_plain_link_keeps_the_order(
        links in prop::collection::vec((any_link_at_all(), 0..100_000_u64, 0..5), 2..6),
        traffic in any_traffic(),
        is_plain: bool,
    ) {
        let (mut now, mut changes, mut first) = (0, Vec::new(), None);
        for (mut link, gap, dice) in links {
            link.down.capacity.take_if(|_| dice == 0);
            if is_plain {
                let (capacity, delay) = (link.down.capacity, link.down.delay);
                link.down = emulator::link::LinkConfig { capacity, delay, ..Default::default() };
            }
            let mut change = Change::to(LinkId::FIRST, &link);
            change.down.capacity_began = (dice == 1).then_some(Time::ZERO);
            change.down.queue.take_if(|_| dice == 2);
            change.down.capacity.take_if(|_| dice == 3);
            first.get_or_insert(link);
            now += gap;
            changes.push((now, change));
        }
        let (arrived, stats) = changed(&first.unwrap(), &traffic, &changes);
        prop_assert_eq!(
            arrived.len() as u64 + stats.dropped().packets,
            traffic.len() as u64 + stats.duplicated.packets
        );
        prop_assert_eq!((stats.held.packets, stats.queued.packets), (0, 0));
        if is_plain {
            prop_assert_eq!(arrived.into_iter().map(|it| it.1).collect::<Vec<_>>(), traffic);
        }
    }
}
