//! Converting keeps the capacity.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use traces::write::OutputFormat::{Mahimahi, Sabre, TwoColumn};
use traces::{Bitrate, RateTrace, Time};

use super::formats::{OPENNETLAB, SABRE};
use super::*;

fn schedule(text: &str) -> Trace {
    traces::open(text, Path::new("")).unwrap().trace
}

#[test]
fn mahimahi_keeps_an_outage_at_the_end() {
    assert_eq!(Mahimahi.write(&schedule("12Mbit for 3ms")).unwrap().text, "1\n2\n3\n");
    assert_eq!(
        Mahimahi.write(&schedule("24Mbit for 2ms, 0 for 7ms")).unwrap().text,
        "1\n1\n2\n9\n"
    );
    assert!(Mahimahi.write(&schedule("100Gbit for 1h")).is_err());
}

#[test]
fn two_columns_get_a_header_only_where_they_need_one() {
    let text = |source| TwoColumn.write(&schedule(source)).unwrap().text;
    assert_eq!(text("1.5Mbit for 2s, 0 for 0.5s"), "0\t1.5\n2\t1.5\n2.5\t0\n");
    assert_eq!(steps(&text("5Gbit for 1h"), ""), [(3600.0, 5000.0)]);
}

#[test]
fn what_is_written_opens_without_a_warning() {
    for source in [
        "500Mbit for 1s, 900Mbit for 1s",
        "1Mbit for 1s, 2Mbit for 1s, 1Mbit for 1s, 0 for 100s",
        "1Mbit for 200s, 2Mbit for 200s",
        "12Mbit for 1ms",
    ] {
        let text = TwoColumn.write(&schedule(source)).unwrap().text;
        assert_eq!(
            (steps(&text, ""), warnings(&text, "")),
            (steps_of(&schedule(source)), String::new())
        );
    }
}

#[test]
fn what_a_format_cannot_hold_is_told() {
    let sabre = open(SABRE, "").unwrap().trace;
    assert_eq!(open(Sabre.write(&sabre).unwrap().text, "").unwrap().trace, sabre);
    assert_eq!(TwoColumn.write(&open(OPENNETLAB, "").unwrap().trace).unwrap().warnings.len(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_format_keeps_the_capacity(
        steps in prop::collection::vec((100..3_000_000u64, -5_000.0..20_000.0f64), 0..12),
        first in (10_000..900_000u64, 50.0..9_000.0f64),
    ) {
        let steps = [first].into_iter().chain(steps).map(|(micros, kbps)| {
            (Duration::from_micros(micros), Bitrate::from_kbps(kbps.max(0.0)))
        });
        let original: Trace = RateTrace::new(steps).unwrap().into();
        for format in [TwoColumn, Mahimahi, Sabre] {
            let text = format.write(&original).unwrap().text;
            let copy = open(&text, "").unwrap().trace.capacity;
            // A file's name tells a short Mahimahi trace from a column of rates.
            let told = warnings(&text, if format == Mahimahi { "format=mahimahi" } else { "" });
            prop_assert!(told.is_empty() || told.contains("one packet"), "{text}: {told}");
            prop_assert!((copy.mean().bps() / original.capacity.mean().bps() - 1.0).abs() < 0.001);
            // Midway it is off by no more than that share, a packet, and a millisecond's worth.
            let half = Time::ZERO + original.capacity.period() / 2;
            let carried = original.capacity.bits_until(half);
            prop_assert!((copy.bits_until(half) - carried).abs() < carried * 0.002 + 32_000.0);
        }
    }
}
