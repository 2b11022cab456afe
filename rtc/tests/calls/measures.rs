//! The figures, on links where they can be worked out by hand.

use super::*;

const EVEN: Pairs = &[("max_rate", "1Mbit"), ("frame_variation", "0"), ("key_frame_size", "1")];

#[test]
fn a_steady_call_on_a_roomy_link() {
    let log = call("fixed", &[("down", "10Mbit"), ("delay", "30ms")], EVEN, 20);
    let totals = &log.totals;
    // A frame is four packets of 1042 bytes, 48 of them headers. Each takes 0.83 ms on the link.
    assert_within(totals.sent_kbps, 995.0..1005.0);
    assert_within(totals.goodput_kbps, 949.0..956.0);
    assert_within(totals.link_use, 0.099..0.101);
    assert_within(totals.one_way_p99_ms, 30.8..30.9);
    assert_within(totals.rtt_p50_ms, 60.8..61.2);
    assert_within(totals.rtt_p99_ms, 60.8..61.2);
    assert_within(totals.queue_p95_ms, 0.0..0.1);
    // The pacer lets the fourth packet go 16.7 ms after the first.
    assert_within(totals.frame_delay_p95_ms, 47.4..47.8);
    assert_within(totals.shown_fps, 29.9..30.1);
    assert_eq!((totals.loss, totals.freezes, totals.key_frames), (0.0, 0, 1));
    assert!(log.seconds.iter().map(|it| it.time_s).eq((0..20).map(|it| Some(f64::from(it)))));
}

#[test]
fn overload_shows_as_a_delay_gradient_and_then_as_loss() {
    let link = [("down", "800kbit"), ("delay", "10ms"), ("queue", "droptail:delay=1s")];
    let log = call("fixed", &link, &[EVEN, &[("nack", "false")]].concat(), 30);
    // Packets leave 8.33 ms apart on average and arrive 10.42 ms apart.
    assert_within(log.seconds[2].delay_gradient_ms, 2.0..2.2);
    assert_eq!(log.seconds[2].loss, 0.0);
    assert_within(mean(&log, 10..25, |it| it.loss), 0.19..0.21);
    assert_within(log.seconds[20].queue_p95_ms, 970.0..1020.0);
    assert_within(log.totals.link_use, 0.99..1.001);
}

#[test]
fn an_outage_is_one_freeze_of_about_its_length() {
    let loss = "0% for 5s, 100% for 2s, 0%";
    let log = call("fixed", &[("delay", "10ms"), ("down_loss", loss)], EVEN, 20);
    assert_eq!(log.totals.freezes, 1);
    assert_within(log.totals.freeze_s, 2.0..3.0);
    assert_within(log.totals.loss, 0.095..0.105);
    let lost = &log.seconds[6];
    assert_eq!(
        (lost.loss, lost.goodput_kbps, lost.freeze_s, lost.rtt_p95_ms),
        (1.0, 0.0, 1.0, None)
    );
}

#[test]
fn media_can_go_up_the_link() {
    let link = [("down", "10Mbit"), ("up", "500kbit"), ("queue", "droptail:packets=20")];
    let totals = call("fixed", &link, &[("direction", "up")], 10).totals;
    assert_within(totals.received_kbps, 490.0..500.1);
    assert_within(totals.link_use, 0.98..1.001);
}
