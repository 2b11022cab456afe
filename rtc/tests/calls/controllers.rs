//! What each controller is for.

use futures_util::future::join_all;
use rand::seq::IndexedRandom;

use super::*;

const EAGER_GCC: &str = "gcc:reprobe=2s,pacing=2.5";
const RFC_8867_RATES: Pairs =
    &[("min_rate", "150kbit"), ("start_rate", "150kbit"), ("max_rate", "1.5Mbit")];

#[test]
fn delay_based_controllers_follow_rfc_8867_5_1_with_a_short_queue() {
    let capacity = "1Mbit for 40s, 2.5Mbit for 20s, 600kbit for 20s, 1Mbit";
    // Stock `gcc` has no target of its own: it climbs by 8 % a second, as libwebrtc does.
    for (name, link_use) in [("gcc", 0.6..0.75), (EAGER_GCC, 0.75..0.84), ("gradient", 0.75..0.84)]
    {
        for delay in ["50ms", "100ms"] {
            let link = [("down", capacity), ("delay", delay), ("queue", "droptail:delay=300ms")];
            let totals = call(name, &link, RFC_8867_RATES, 100).totals;
            assert_within(totals.link_use, link_use.clone());
            assert_within(totals.queue_p95_ms, 0.0..100.0);
        }
    }
}

#[test]
fn aimd_fills_the_link_and_its_queue() {
    let link = [("down", "1Mbit"), ("delay", "25ms"), ("queue", "droptail:delay=200ms")];
    let totals = call("aimd", &link, &[], 60).totals;
    assert_within(totals.link_use, 0.95..1.0);
    assert_within(totals.queue_p95_ms, 170.0..215.0);
    assert_within(totals.loss, 0.001..0.04);
}

#[test]
fn gcc_probes_at_the_start_and_later_only_if_told_to() {
    let link = [("down", "500kbit for 20s, 2Mbit"), ("delay", "25ms")];
    let after_the_rise = |spec| mean(&call(spec, &link, &[], 30), 26..30, |it| it.target_kbps);
    assert_within(after_the_rise(EAGER_GCC), 1500.0..2100.0);
    assert_within(after_the_rise("gcc"), 400.0..1000.0);
    let start = call("gcc", &[("down", "2Mbit"), ("delay", "25ms")], &[], 2);
    assert_within(start.seconds[1].target_kbps, 1500.0..2100.0);
}

#[test]
fn gcc_paces_at_a_tenth_above_its_estimate_and_encodes_a_little_below() {
    for (spec, kbps) in [("gcc", 330.0), (EAGER_GCC, 750.0)] {
        let first = controller(spec, &CallSettings::default()).decide(&Default::default()).unwrap();
        assert_eq!(
            (first.target.kbps().round(), first.pacing.unwrap().kbps().round()),
            (279.0, kbps)
        );
    }
}

#[test]
fn a_late_call_gets_its_share() {
    let path = path(&[("down", "2Mbit"), ("delay", "25ms"), ("queue", "droptail:delay=300ms")]);
    let settings = &CallSettings::default();
    for name in ADAPTIVE {
        let rates = cell(&path, 100, async |ends, stop| {
            let calls = [0, 1].map(async |index| {
                ends.server.sleep_until(Time::from_secs(20 * index)).await;
                let (flow, controller) = (FlowId(index as u16), controller(name, settings));
                let call = Call { flow, settings, controller, seed: Seed(index), capacity: None };
                let log = rtc::call(ends, call, stop, |_| {}).await.unwrap();
                mean(&log, log.seconds.len() - 40..log.seconds.len(), |it| it.received_kbps)
            });
            join_all(calls).await
        });
        // RFC 8868, section 3, counts rates within a factor of three as fair.
        assert_within(rates[0] / rates[1], 1.0 / 3.0..3.0);
        assert_within(rates[0] + rates[1], 1600.0..2001.0);
    }
}

#[test]
fn any_settings_on_any_link_give_finite_figures_within_the_limits() {
    let links: [(_, &[_]); 6] = [
        ("down", &["20kbit", "1Mbit for 1s, 0 for 4s, 5Mbit for 1s", "100Mbit"]),
        ("up", &["10kbit", "10Mbit"]),
        ("delay", &["0", "30ms", "2s"]),
        ("loss", &["0", "0", "5%", "60%"]),
        ("queue", &["droptail:packets=1", "drophead:packets=30", "infinite", "codel"]),
        ("jitter", &["0", "100ms"]),
    ];
    let calls: [(_, &[_]); 8] = [
        ("max_rate", &["10kbit", "300kbit", "3Mbit"]),
        ("start_rate", &["10kbit", "3Mbit"]),
        ("fps", &["1", "30", "240"]),
        ("frame_variation", &["0", "1"]),
        ("key_frame_interval", &["never", "1ms", "2s"]),
        ("encoder_lag", &["0", "1s"]),
        ("packet_size", &["200", "1500"]),
        ("feedback_interval", &["5ms", "500ms"]),
    ];
    let mut rng = Seed(4).rng();
    for entry in CONTROLLERS.iter().cycle().take(120) {
        let mut pick =
            |(key, values): (_, &[&'static str])| (key, *values.choose(&mut rng).unwrap());
        let (link, pairs) = (links.map(&mut pick), calls.map(&mut pick));
        let log = call(entry.name, &[&link[..], &[("reorder", "true")]].concat(), &pairs, 12);
        let limits = settings(&pairs).limits();
        for it in log.seconds.iter().chain([&log.totals]) {
            assert_within(it.target_kbps, limits.min.kbps() - 0.1..limits.max.kbps() + 0.1);
            assert_within(it.loss, 0.0..1.0001);
            assert!(!format!("{it:?}").contains("NaN"), "{link:?} {pairs:?}: {it:?}");
        }
        let most = limits.max.kbps() * 1.6 + 10.0;
        assert!(log.totals.sent_kbps < most, "{} {link:?} {pairs:?}: {:?}", entry.name, log.totals);
    }
}

#[test]
fn a_wrong_name_or_setting_is_refused_with_advice() {
    let settings = CallSettings::default();
    let context = Context { settings: &settings, seed: Seed(1), folder: Path::new(".") };
    for (spec, advice) in [
        ("gradeint", "did you mean \"gradient\""),
        ("gcc:reprob=1s", "did you mean \"reprobe\""),
        ("aimd:decrease=2", "from 0.1 to 0.99"),
        ("fixed:rate=5Mbit", "max_rate"),
    ] {
        let error = build(CONTROLLERS, spec, &context).err().unwrap().to_string();
        assert!(error.contains(advice), "{error}");
    }
}
