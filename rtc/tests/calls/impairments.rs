//! What real networks and clocks do to a call.

use super::*;

const LINK: Pairs = &[("down", "2Mbit"), ("delay", "25ms"), ("queue", "droptail:delay=200ms")];

fn link<'a>(more: Pairs<'a>) -> Vec<(&'a str, &'a str)> {
    [LINK, more].concat()
}

#[test]
fn no_controller_notices_a_clock_offset_even_where_arrival_times_wrap() {
    for name in ADAPTIVE {
        let agreed = call(name, LINK, &[("clock_offset", "0")], 20).totals;
        // The 24-bit reference time wraps at 1,073,741.824 s.
        for offset in ["3600s", "1073731.824s"] {
            let totals = call(name, LINK, &[("clock_offset", offset)], 20).totals;
            assert_within(totals.goodput_kbps / agreed.goodput_kbps, 0.99..1.01);
            assert_within(totals.rtt_p95_ms.unwrap() / agreed.rtt_p95_ms.unwrap(), 0.95..1.05);
        }
    }
}

#[test]
fn drift_is_not_taken_for_a_queue() {
    // After a minute the clocks are 60 ms apart, twice the true delay.
    let roomy = [("down", "10Mbit"), ("delay", "25ms")];
    for name in ADAPTIVE {
        for ppm in ["-1000", "1000"] {
            let log = call(name, &roomy, &[("clock_drift_ppm", ppm)], 60);
            assert_within(mean(&log, 30..60, |it| it.sent_kbps), 2450.0..2550.0);
            // `gcc` sends a frame at once, and half of it takes 4 ms on this link.
            assert_within(
                log.seconds[59].rtt_p50_ms,
                50.0..if name == "gcc" { 56.0 } else { 53.0 },
            );
            assert_within(log.seconds[59].frame_delay_p50_ms, 26.0..70.0);
        }
    }
}

#[test]
fn sequence_numbers_wrap_without_a_trace() {
    let fast = [("max_rate", "12Mbit"), ("packet_size", "200")];
    let log = call("fixed", &[("delay", "10ms"), ("down_loss", "0.1%")], &fast, 12);
    assert!(log.totals.sent_kbps * 12.0 / 8.0 / 0.2 > 65_536.0);
    assert_within(log.totals.loss, 0.0007..0.0013);
    assert_eq!((log.totals.freezes, log.totals.key_frames), (0, 1));
    assert!(log.seconds.iter().all(|it| it.rtt_p99_ms.is_some_and(|rtt| rtt < 20.5)));
}

#[test]
fn reordering_is_not_loss() {
    let shuffled = [("down", "10Mbit"), ("delay", "25ms"), ("jitter", "4ms"), ("reorder", "true")];
    for name in ADAPTIVE {
        let log = call(name, &shuffled, &[], 30);
        assert_within(log.totals.loss, 0.0..0.0005);
        assert_within(mean(&log, 15..30, |it| it.target_kbps), 2200.0..2501.0);
        assert_eq!((log.totals.freezes, log.totals.key_frames), (0, 1), "{name}");
    }
}

#[test]
fn duplicates_count_once() {
    for name in ADAPTIVE {
        let plain = call(name, &[("delay", "25ms")], &[], 10);
        assert_eq!(call(name, &[("delay", "25ms"), ("duplicate", "30%")], &[], 10), plain);
    }
}

#[test]
fn lost_feedback_is_not_lost_media() {
    for name in ADAPTIVE {
        let log = call(name, &[("down", "10Mbit"), ("delay", "25ms"), ("up_loss", "20%")], &[], 40);
        assert_eq!((log.totals.loss, log.totals.retransmissions), (0.0, 0));
        assert_within(mean(&log, 25..40, |it| it.target_kbps), 2200.0..2501.0);
    }
}

#[test]
fn calls_back_off_in_an_outage_of_ten_seconds_and_recover() {
    let outages = [
        ("down", "2Mbit for 15s, 0 for 10s, 2Mbit"),
        ("loss", "0% for 15s, 100% for 10s, 0%"),
        ("up_loss", "0% for 15s, 100% for 10s, 0%"),
    ];
    for name in ADAPTIVE {
        for outage in outages {
            let log = call(name, &link(&[outage]), &[], 55);
            let (during, after) =
                (mean(&log, 22..25, |it| it.sent_kbps), mean(&log, 45..55, |it| it.goodput_kbps));
            assert!(during < 600.0 && after > 1400.0, "{name}, {outage:?}: {during}, {after}");
            assert_eq!(mean(&log, 30..55, |it| it.shown_fps).round(), 30.0, "{name}, {outage:?}");
        }
    }
}

#[test]
fn retransmission_repairs_loss_and_key_frames_do_without_it() {
    let (lossy, rate) = (link(&[("down_loss", "2%")]), ("max_rate", "1Mbit"));
    let repaired = call("fixed", &lossy, &[rate], 30).totals;
    assert!(repaired.retransmissions > 50 && repaired.key_frames == 1);
    assert_within(repaired.shown_fps, 29.8..30.1);
    assert_within(repaired.sent_kbps, 990.0..1010.0);

    let refreshed = call("fixed", &lossy, &[rate, ("nack", "false")], 30).totals;
    assert!(refreshed.retransmissions == 0 && refreshed.key_frames > 10);
    assert_within(refreshed.shown_fps, 10.0..28.0);
}

#[test]
fn both_ends_stop_when_nothing_ever_arrives() {
    for entry in CONTROLLERS {
        let totals = call(entry.name, &link(&[("loss", "100%")]), &[], 20).totals;
        let figures = (totals.goodput_kbps, totals.loss, totals.rtt_p95_ms, totals.freeze_s);
        assert_eq!(figures, (0.0, 1.0, None, 20.0), "{}", entry.name);
    }
}
