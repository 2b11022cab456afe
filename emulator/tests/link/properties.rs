//! What holds for any link and any traffic.

use base::{Bitrate, DataSize, Seed, Time};
use emulator::link::{Path, PathConfig, Taps, Traffic};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use traces::{Capacity, RateTrace, Trace};

use crate::support::*;

const FIFO_QUEUES: &[&str] = &[
    "infinite",
    "droptail:packets=5",
    "droptail:bytes=4000",
    "droptail:delay=20ms",
    "drophead:packets=5",
    "drophead:bytes=1400",
    "drophead:bytes=5000,packets=8",
    "codel:target=1ms,interval=10ms",
    "codel:target=1ms,interval=10ms,ecn=true,packets=40",
    "pie:target=2ms,update=2ms,burst=0",
    "pie:target=2ms,update=2ms,ecn=true,bytes=30kB",
    "red:min=2,max=6,weight=0.2,gentle=true,ecn=true,packets=20",
    "codel:ce_threshold=1ms,target=2ms,interval=10ms",
];
const FAIR_QUEUES: &[&str] =
    &["fq-codel:target=1ms,interval=10ms", "fq-codel:bytes=1400", "fq-codel:packets=9,flows=2"];
/// These put a flow's L4S packets before its others.
const DUAL_QUEUES: &[&str] = &["dualpi2:target=1ms,update=1ms,alpha=20", "dualpi2:packets=9"];

fn any_trace() -> impl Strategy<Value = Trace> {
    let step = (1..30_u64, select(&[0.0, 0.3, 5.0, 80.0][..]));
    let rates = prop::collection::vec(step, 1..6).prop_filter_map("all zero", |steps| {
        let steps = steps.into_iter().map(|(span, mbps)| (ms(span), Bitrate::from_mbps(mbps)));
        RateTrace::new(steps).ok().map(Trace::from)
    });
    let chances = prop::collection::vec(0..40_u32, 0..30).prop_map(|mut millis| {
        millis.sort_unstable();
        opportunities(&[&millis[..], &[40]].concat())
    });
    prop_oneof![rates, chances]
}

/// A link with `settings`, each at one of its values.
fn any_link(settings: Vec<(&'static str, Vec<&'static str>)>) -> impl Strategy<Value = PathConfig> {
    let pairs: Vec<_> =
        settings.into_iter().map(|(key, values)| (Just(key), select(values))).collect();
    (any_trace(), pairs).prop_map(|(trace, pairs)| traced(&trace, &pairs).0)
}

fn any_queue() -> (&'static str, Vec<&'static str>) {
    ("queue", [FIFO_QUEUES, FAIR_QUEUES, DUAL_QUEUES].concat())
}

fn impairments() -> Vec<(&'static str, Vec<&'static str>)> {
    vec![
        ("delay", vec!["0", "7ms", "20ms for 30ms, 1ms for 30ms"]),
        ("loss", vec!["0", "10%", "gilbert-elliott:p=5%,r=30%", "onoff:on=20ms,off=5ms"]),
        (
            "jitter",
            vec![
                "0",
                "4ms",
                "normal:spread=2ms",
                "pareto:spread=2ms,correlation=50% for 9ms, 0 for 9ms",
            ],
        ),
        ("duplicate", vec!["0", "20%"]),
        ("policer", vec!["none", "rate=2Mbit,burst=9kB", "2Mbit,burst=9kB for 9ms, none for 5ms"]),
        ("slot", vec!["none", "none", "3ms", "0..4ms,packets=2", "1ms..2ms,bytes=1000"]),
        ("corrupt", vec!["0", "10%"]),
        ("mtu", vec!["1500", "1500", "1000"]),
        ("port_loss", vec!["", "2=30%"]),
    ]
}

pub fn any_link_at_all() -> impl Strategy<Value = PathConfig> {
    let disorder = [
        ("reorder", vec!["true", "false", "20%", "20%,late=3ms"]),
        ("port_delay", vec!["", "1=9ms,2=2ms"]),
    ];
    any_link([&impairments()[..], &disorder, &[any_queue()]].concat())
}

pub fn any_traffic() -> impl Strategy<Value = Vec<Probe>> {
    let gap = prop_oneof![4 => Just(0), 4 => 0..2000_u64, 1 => 0..50_000_u64];
    let size = prop_oneof![Just(1500), 20..=1500_u32];
    let packet = (gap, size, 0..4_u16, select(&[Ecn::Unaware, Ecn::Capable, Ecn::L4s][..]));
    prop::collection::vec(packet, 1..250).prop_map(|packets| {
        let mut now = 0;
        let numbered = probes(packets.iter().map(|(gap, size, ..)| {
            now += gap;
            (now, *size)
        }));
        let complete = |(probe, (_, _, port, ecn))| Probe { port, ecn, ..probe };
        numbered.into_iter().zip(packets).map(complete).collect()
    })
}

fn sum(parts: &[Traffic]) -> (u64, DataSize) {
    (parts.iter().map(|part| part.packets).sum(), parts.iter().map(|part| part.size).sum())
}

pub fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(7);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn what_goes_in_is_delivered_dropped_or_held(link in any_link_at_all(), traffic in any_traffic()) {
        let mut path = Path::new(&link, Seed(1), Taps::default());
        let mut seen = 0;
        for (sent, probe) in (1..).zip(&traffic) {
            path.down.send(probe.sent, *probe);
            seen += std::iter::from_fn(|| path.down.poll(probe.sent)).count() as u64;
            let stats = path.down.stats();
            prop_assert_eq!((stats.offered.packets, stats.delivered.packets), (sent, seen));
            prop_assert_eq!(
                sum(&[stats.offered, stats.duplicated]),
                sum(&[stats.delivered, stats.dropped(), stats.held])
            );
            prop_assert_eq!(stats.held.packets > 0, path.next_wakeup().is_some());
        }
    }

    #[test]
    fn each_packet_comes_out_or_is_dropped_exactly_once(
        link in any_link(vec![any_queue(), ("loss", vec!["5%"])]),
        traffic in any_traffic(),
    ) {
        let outcome = cross(&link, &traffic);
        let mut ids = outcome.delivered_ids();
        ids.extend(outcome.dropped.iter().map(|drop| drop.1));
        ids.sort_unstable();
        prop_assert_eq!(ids, traffic.iter().map(|probe| probe.id).collect::<Vec<_>>());
        prop_assert_eq!(sum(&[outcome.stats.held, outcome.stats.queued]), sum(&[]));
    }

    #[test]
    fn order_is_kept(
        link in any_link([impairments(), vec![("queue", FIFO_QUEUES.to_vec())]].concat()),
        traffic in any_traffic(),
    ) {
        prop_assert!(cross(&link, &traffic).delivered_ids().is_sorted());
    }

    #[test]
    fn a_fair_queue_keeps_each_flows_order(
        link in any_link([impairments(), vec![("queue", FAIR_QUEUES.to_vec())]].concat()),
        traffic in any_traffic(),
    ) {
        let mut delivered = cross(&link, &traffic).delivered;
        delivered.sort_by_key(|(_, probe)| probe.port);
        prop_assert!(delivered.is_sorted_by_key(|(_, probe)| (probe.port, probe.id)));
    }

    /// Any run of packets needs its size in capacity between its first arrival and last departure.
    #[test]
    fn capacity_is_never_exceeded(link in any_link(vec![any_queue()]), traffic in any_traffic()) {
        let capacity = link.down.capacity.as_ref().unwrap();
        let (overhead, scale, rounding_bits) = match capacity {
            Capacity::Rates(_) => (0, 1.0, 0.1),
            Capacity::Opportunities(_) => (4, 1504.0 / 1500.0, 1e-6),
        };
        let delivered = cross(&link, &traffic).delivered;
        for first in 0..delivered.len() {
            let (mut bits, mut since) = (0.0, Time::MAX);
            for (at, probe) in &delivered[first..] {
                bits += f64::from(probe.size + overhead) * 8.0;
                since = since.min(probe.sent);
                let available = (capacity.bits_until(*at) - capacity.bits_until(since)) * scale;
                prop_assert!(bits <= available + rounding_bits, "{bits} bits in {available}");
            }
        }
    }

    #[test]
    fn a_queue_stays_within_its_limit(link in any_link(vec![any_queue()]), traffic in any_traffic()) {
        let limit = link.down.queue.limit();
        let size = limit.size.filter(|_| limit.drain.is_none());
        let mut path = Path::new(&link, Seed(1), Taps::default());
        for probe in traffic {
            path.down.send(probe.sent, probe);
            let queued = path.down.stats().queued;
            prop_assert!(limit.packets.is_none_or(|most| queued.packets <= most));
            prop_assert!(size.is_none_or(|most| queued.size <= most));
        }
    }

    #[test]
    fn a_late_driver_changes_nothing(link in any_link_at_all(), traffic in any_traffic()) {
        let mut path = Path::new(&link, Seed(1), Taps::default());
        traffic.iter().for_each(|probe| path.down.send(probe.sent, *probe));
        let late = std::iter::from_fn(|| path.down.poll(Time::from_secs(100_000)));
        let late: Vec<_> = late.map(|delivery| (delivery.at, delivery.packet)).collect();
        prop_assert_eq!(late, cross(&link, &traffic).delivered);
    }
}
