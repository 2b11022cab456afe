use std::path::Path;

use base::{Bitrate, Seed};
use rand::RngExt;

use super::*;
use crate::{OpportunityTrace, RateTrace};

fn rates(steps: impl IntoIterator<Item = (f64, Bitrate)>) -> Capacity {
    let steps = steps.into_iter().map(|(seconds, rate)| (Duration::from_secs_f64(seconds), rate));
    crate::Trace::from(RateTrace::new(steps).unwrap()).capacity
}

/// Ten minutes of a wandering rate, in uneven steps of about a second.
fn recording(seed: u64) -> Capacity {
    let (mut rng, mut level) = (Seed(seed).rng(), 0.0);
    rates((0..600).map(|_| {
        level = 0.9 * level + rng.random_range(-0.3..0.3);
        (rng.random_range(0.9..1.1), Bitrate::from_mbps(2.0 * f64::exp(level)))
    }))
}

/// `length` seconds from `start`, as means over `step`.
fn excerpt(of: &Capacity, start: f64, length: f64, step: f64, scale: f64) -> Capacity {
    let time = |count: usize| Time::from_secs_f64(start + count as f64 * step);
    rates(
        (0..(length / step) as usize)
            .map(|it| (step, of.mean_between(time(it), time(it + 1)) * scale)),
    )
}

fn index() -> Index {
    Index::new((0..10).map(|seed| Profile::of(&recording(seed))).collect())
}

#[test]
fn a_cut_scaled_or_resampled_stretch_is_found_where_it_lies() {
    let index = index();
    for (source, (start, length, step, scale)) in [
        (0.0, 590.0, 0.1, 1.0),
        (100.0, 25.0, 1.0, 1.0),
        (123.37, 60.0, 0.01, 8.0),
        (50.5, 200.0, 1.0, 0.3),
        (77.0, 120.0, 2.0, 1.0),
        (31.3, 300.0, 4.0, 1.0),
        (200.0, 150.0, 5.0, 1000.0),
        (3.6, 400.0, 10.0, 2.0),
    ]
    .into_iter()
    .enumerate()
    {
        let found = index.find(&excerpt(&recording(source as u64), start, length, step, scale));
        let [it] = found[..] else { panic!("{source}: {found:?}") };
        let shift = it.indexed_start.as_secs_f64() - it.start.as_secs_f64();
        assert!(it.indexed == source && (shift - start).abs() <= 1.0, "{source}: {it:?}");
        assert!((0.8..=1.0).contains(&(it.length.as_secs_f64() / length)), "{source}: {it:?}");
        assert!((it.scale / scale - 1.0).abs() < 0.02, "{source}: {it:?}");
    }
}

#[test]
fn the_indexed_trace_may_be_the_coarse_one_and_the_other_opportunities() {
    let original = recording(20);
    let coarse = Index::new(vec![Profile::of(&excerpt(&original, 42.0, 300.0, 5.0, 1.0))]);
    let packets =
        |millis: u32| (original.bits_until(Time::from_millis(millis.into())) / 12e3) as u32;
    let due =
        (1..500_000).flat_map(|millis| (packets(millis - 1)..packets(millis)).map(move |_| millis));
    let found =
        coarse.find(&Capacity::Opportunities(OpportunityTrace::new(due.collect()).unwrap()));
    assert!((280..=300).contains(&found[0].length.as_secs()), "{found:?}");
}

#[test]
fn a_stretch_within_other_data_is_found_with_its_ends() {
    let part = |seed, start: u64, seconds: u64| {
        let (from, time) = (recording(seed), Time::from_secs);
        (start..start + seconds).map(move |it| (1.0, from.mean_between(time(it), time(it + 1))))
    };
    let found =
        index().find(&rates(part(30, 0, 200).chain(part(4, 300, 80)).chain(part(31, 0, 200))));
    let [it] = found[..] else { panic!("{found:?}") };
    assert!(it.indexed == 4 && it.start.as_secs().abs_diff(200) < 5, "{it:?}");
    assert!(it.length.as_secs().abs_diff(80) < 8, "{it:?}");
}

#[test]
fn other_draws_of_one_model_and_plain_links_share_nothing() {
    let index = index();
    assert!((10..30).all(|seed| index.find(&recording(seed)).is_empty()));
    let plain = ["2Mbit", "1Mbit for 100s, 0Mbit for 100s", "1Mbit for 10ms, 2Mbit for 10ms"];
    let plain = plain.map(|source| crate::open(source, Path::new("")).unwrap().trace.capacity);
    let index = Index::new(plain.iter().map(Profile::of).collect());
    assert!(plain.iter().all(|it| index.find(it).is_empty()));
}

#[test]
#[ignore = "needs LAB_DATA"]
fn public_sets_have_the_leaks_that_are_known_and_no_others() {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join("traces");
    let open = |set| crate::open_all(set, &root).unwrap().into_iter().map(|it| it.1.trace.capacity);
    let index = Index::new(open("norway/train").map(|it| Profile::of(&it)).collect());
    let leaking = |set| open(set).filter(|it| !index.find(it).is_empty()).count();
    let counts = ["fcc/test", "norway/test", "oboe/test", "ghent-4g/test"].map(leaking);
    assert!(matches!(counts, [88, 85..=142, 0, 0]), "{counts:?}");
}

#[test]
fn a_noisy_replay_whose_clock_drifts_is_found() {
    let (original, mut rng) = (recording(3), Seed(1).rng());
    let time = |second: u32| Time::from_secs_f64(100.0 + f64::from(second) * 1.02);
    let replayed =
        |it| original.mean_between(time(it), time(it + 1)) * rng.random_range(0.85..1.05);
    let found = index().find(&rates((0..300).map(replayed).map(|rate| (1.0, rate))));
    let [it] = found[..] else { panic!("{found:?}") };
    assert!(it.indexed == 3 && it.length.as_secs() > 240, "{it:?}");
}
