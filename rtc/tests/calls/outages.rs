//! The figures of a call whose link is dead at its end or at its start.

use super::*;

const STEADY: Pairs = &[("max_rate", "1Mbit"), ("frame_variation", "0"), ("nack", "false")];
const DIES: (&str, &str) = ("down_loss", "0% for 10s, 100%");
const STOPS: (&str, &str) = ("down", "3Mbit for 10s, 0 for 100s, 3Mbit");

/// A call of 30 s that can read its link's drops, with its live updates and the link's counts.
fn watched(name: &str, link: Pairs) -> (CallLog, Vec<Live>, FlowStats) {
    let (settings, flow, mut heard) = (&settings(STEADY), FlowId(0), Vec::new());
    let path = path(&[&[("delay", "25ms")], link].concat());
    let (controller, capacity) = (controller(name, settings), path.down.capacity.as_ref());
    let call = Call { flow, settings, controller, seed: Seed(1), capacity };
    let (log, counts) = monitored_cell(&path, 30, async |ends, monitor, stop| {
        let counts = || monitor.read(link::Direction::Down, |link| link.flow(flow));
        let drops = || counts().dropped.packets;
        let log = rtc::call_with_drops(ends, call, drops, stop, |live| heard.push(*live)).await;
        (log.unwrap(), counts())
    });
    (log, heard, counts)
}

#[test]
fn loss_agrees_with_the_link_however_it_fails() {
    let links: [Pairs; 8] = [
        &[DIES],
        &[("down_loss", "100%")],
        &[("down_loss", "0% for 29500ms, 100%")],
        &[("down_loss", "5% for 20s, 100%")],
        &[STOPS, ("queue", "droptail:packets=20")],
        &[STOPS, ("queue", "drophead:packets=20")],
        &[STOPS, ("queue", "infinite")],
        &[("down", "200kbit"), ("queue", "droptail:packets=200")],
    ];
    for link in links {
        for entry in CONTROLLERS {
            let (log, _, counts) = watched(entry.name, link);
            // The link also counts a sender report each second, which is not media.
            let media = counts.offered.packets as f64 - 30.0;
            let drops = counts.dropped.packets as f64;
            let (lost, least) = (log.totals.loss * media, (drops - 30.0).max(drops.min(1.0)));
            let is_right = (least - 1e-6..=drops * 1.05).contains(&lost);
            assert!(is_right, "{} on {link:?}: {lost} lost, {counts:?}", entry.name);
        }
    }
}

#[test]
fn a_link_that_dies_gives_total_loss_one_freeze_and_no_delays() {
    let (log, heard, _) = watched("fixed", &[("down", "3Mbit"), DIES]);
    assert_within(log.totals.loss, 0.66..0.67);
    assert_within(log.totals.freeze_s, 19.9..20.1);
    assert_within(log.totals.shown_fps, 9.9..10.1);
    assert_within(log.totals.link_use, 0.11..0.113);
    assert_eq!(log.totals.freezes, 1);
    assert!(log.seconds[..10].iter().all(|it| it.loss == 0.0));
    for it in &log.seconds[11..] {
        assert_eq!((it.loss, it.freeze_s, it.shown_fps, it.link_use), (1.0, 1.0, 0.0, Some(0.0)));
        let delays = [it.rtt_p50_ms, it.one_way_p50_ms, it.queue_p95_ms, it.frame_delay_p50_ms];
        assert_eq!((delays, it.delay_gradient_ms), ([None; 4], None));
    }
    for live in &heard[110..] {
        assert_eq!((live.loss, live.frozen), (1.0, true));
        assert_eq!([live.rtt_ms, live.one_way_ms, live.frame_delay_ms], [None; 3]);
    }
}

#[test]
fn packets_still_in_the_link_are_not_lost() {
    let reordering = [("jitter", "20ms"), ("reorder", "true")];
    for link in [&[STOPS, ("queue", "infinite")][..], &[("delay", "5s")], &reordering] {
        let log = watched("fixed", link).0;
        assert!(log.seconds.iter().chain([&log.totals]).all(|it| it.loss == 0.0), "{link:?}");
    }
    // 600 packets are five seconds of the call. Only those after them are dropped.
    let log = watched("fixed", &[STOPS, ("queue", "droptail:packets=600")]).0;
    assert_eq!(mean(&log, 0..14, |it| it.loss), 0.0);
    assert_eq!(mean(&log, 16..30, |it| it.loss), 1.0);
    assert_eq!(log.seconds[20].link_use, None);
}

#[test]
fn the_last_seconds_behind_a_long_full_queue_lose_as_much_as_the_others() {
    let log = watched("fixed", &[("down", "500kbit"), ("queue", "droptail:packets=300")]).0;
    log.seconds[15..].iter().for_each(|it| assert_within(it.loss, 0.4..0.6));
}

#[test]
fn without_the_links_count_long_silence_is_loss() {
    let log = call("fixed", &[("delay", "25ms"), DIES], STEADY, 30);
    assert_within(log.totals.loss, 0.66..0.67);
    assert_eq!(mean(&log, 10..30, |it| it.loss), 1.0);
    assert_eq!(call("fixed", &[("delay", "3s")], STEADY, 30).totals.loss, 0.0);
}

#[test]
fn a_long_wait_for_the_first_frame_is_a_freeze() {
    let (log, heard, _) = watched("fixed", &[("down_loss", "100% for 20s, 0%")]);
    assert_eq!(log.totals.freezes, 1);
    assert_within(log.totals.freeze_s, 20.0..20.5);
    assert!(heard[100].frozen && !heard[250].frozen);
}
