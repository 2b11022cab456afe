//! The rule, the trainer and the shipped controller, on links small enough to judge by hand.

use std::cmp::Ordering;
use std::path::Path;

use base::{Seed, Time};
use emulator::link::PathConfig;
use rtc::{CallSettings, Figures, Simulation};

use super::*;
use crate::rl::{Episode, Start, Task};
use crate::training::{Options, train_for};

fn setup(traces: &[&str]) -> Setup {
    let traces = traces.iter().map(|trace| trace.to_string()).collect();
    Setup::new(&Options { agent: METHOD.into(), traces, ..Options::default() }).unwrap()
}

fn call(zwei: &str, link: &[(&str, &str)], settings: &CallSettings) -> Figures {
    let context = Context { settings, seed: Seed(1), folder: Path::new("") };
    let mut zwei = context.build(&crate::all_controllers(), zwei).unwrap();
    let path = PathConfig::from_settings(link).unwrap();
    let mut call = Simulation::new(&path, settings, Seed(1), Time::ZERO);
    call.run(&mut *zwei, Duration::from_secs(40)).unwrap();
    call.finish().totals
}

#[test]
fn neither_silence_nor_a_flood_beats_holding_a_sensible_rate() {
    let task = CallTask::new(
        &mut "zwei-rtc:calls=1".parse().unwrap(),
        Observation::WithJitter,
        &setup(&["1Mbit"]),
    )
    .unwrap();
    let rule = Rule::parse(RULE, &METRICS).unwrap();
    // Other starts have jitter, or a steady link that may be too fast to flood.
    let is_plain = |seed: &u64| {
        let link = task.start(Start::Training(Seed(*seed))).environment;
        let mbps = link.usable(link.start, Duration::from_secs(1)).mbps();
        link.path.down.jitter.is_none() && (mbps - 1.0).abs() < 1e-3
    };
    for seed in (0..).filter(is_plain).take(20) {
        let [silence, hold, flood] = [0, rate_control::HOLD, 10].map(|action| {
            let mut call = task.start(Start::Training(Seed(seed)));
            while !call.is_over() {
                call.step([action; MAX_HEADS]);
            }
            call.outcome().metrics
        });
        assert_eq!(rule.compare(&silence, &hold), Ordering::Less, "{silence:?} {hold:?}");
        assert_eq!(rule.compare(&flood, &hold), Ordering::Less, "{flood:?} {hold:?}");
    }
}

#[test]
fn self_play_learns_to_fill_a_steady_link_without_a_long_queue() {
    let mut spec = "zwei-rtc:calls=1,starts=6,length=15,trunk=16,lr=0.01".parse().unwrap();
    let mut trainer = trainer(&mut spec, &setup(&["600kbit"])).unwrap();
    let before = trainer.validate().unwrap();
    let after = train_for(&mut *trainer, 25_000);
    assert!(after > before + 0.7, "from {before} to {after}");
}

#[test]
fn the_shipped_controller_fills_links_of_any_speed_without_a_long_queue() {
    // The slowest link is below the starting rate, and one full packet takes 50 ms on it.
    for (rate, max_rate, most_ms) in
        [("200kbit", "2.5Mbit", 200.0), ("1.5Mbit", "2.5Mbit", 150.0), ("6Mbit", "10Mbit", 150.0)]
    {
        let mut settings = CallSettings::default();
        settings.set("max_rate", max_rate).unwrap();
        settings.set("clock_drift_ppm", "500").unwrap();
        let totals = call("zwei", &[("down", rate), ("delay", "20ms")], &settings);
        assert!(totals.link_use > Some(0.8) && totals.rtt_p95_ms < Some(most_ms), "{totals:?}");
    }
}

#[test]
fn the_shipped_controller_backs_off_in_an_outage_and_recovers() {
    let link = [("down", "1Mbit"), ("delay", "20ms"), ("loss", "0% for 10s, 100% for 10s, 0%")];
    let totals = call("zwei", &link, &CallSettings::default());
    assert!(totals.loss < 0.12 && totals.link_use > Some(0.55), "{totals:?}");
}

#[test]
fn the_window_keeps_a_pause_of_the_link_from_filling_its_queue() {
    let link = [("down", "1Mbit for 10s, 0 for 3s, 1Mbit"), ("queue", "droptail:packets=40")];
    let [with, without] =
        ["zwei", "zwei:window=0"].map(|zwei| call(zwei, &link, &Default::default()));
    assert!(with.loss == 0.0 && without.loss > 0.0, "{with:?} {without:?}");
}

#[test]
fn the_shipped_controller_is_not_starved_by_jitter() {
    for jitter in ["30ms", "normal:spread=10ms", "normal:spread=30ms"] {
        for rate in ["1.5Mbit", "10Mbit"] {
            let link = [("down", rate), ("delay", "30ms"), ("jitter", jitter)];
            let [zwei, gcc] =
                ["zwei", "gcc"].map(|it| call(it, &link, &Default::default()).goodput_kbps);
            assert!((0.7..1.3).contains(&(zwei / gcc)), "{link:?}: {zwei} against {gcc}");
        }
    }
}

#[test]
fn weights_from_before_the_jitter_series_still_see_what_they_were_trained_on() {
    let earlier = "zwei:weights=tests/fixtures/zwei-rtc-without-jitter.safetensors";
    let goodput = |jitter| {
        let link = [("down", "10Mbit"), ("delay", "30ms"), ("jitter", jitter)];
        call(earlier, &link, &CallSettings::default()).goodput_kbps
    };
    // They take jitter for a queue.
    let (steady, jittery) = (goodput("none"), goodput("normal:spread=10ms"));
    assert!((2200.0..2410.0).contains(&steady) && jittery < 700.0, "{steady} {jittery}");
}
