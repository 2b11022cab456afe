//! `nada` and `scream` against what their specifications predict.

use super::*;

#[test]
fn nada_settles_where_the_queue_is_xref_times_rmax_over_its_rate() {
    // RFC 8698, section 4.3. A packet's own 1 to 2 ms on the link are part of the base delay.
    for (spec, max_rate, queue_ms) in
        [("nada", "15Mbit", 30.0), ("nada", "30Mbit", 60.0), ("nada:priority=2", "15Mbit", 60.0)]
    {
        let pairs = [("max_rate", max_rate), ("frame_variation", "0")];
        let log = call(spec, &[("down", "5Mbit"), ("delay", "25ms")], &pairs, 60);
        assert_within(mean(&log, 40..60, |it| it.received_kbps), 4950.0..5001.0);
        let queue = mean(&log, 40..60, |it| it.one_way_p50_ms.unwrap() - 27.0);
        assert_within(queue / queue_ms, 0.9..1.1);
    }
}

#[test]
fn nada_ramps_up_on_an_empty_link_and_yields_to_heavy_loss() {
    let rate = |loss| {
        let log =
            call("nada", &[("down", "20Mbit"), ("delay", "25ms"), ("down_loss", loss)], &[], 40);
        mean(&log, 15..40, |it| it.target_kbps)
    };
    assert_within(rate("0"), 2350.0..2501.0);
    // At 5 % the penalty is 250 ms, which balances a rate of 100 kbit/s.
    assert_within(rate("5%"), 50.0..700.0);
}

#[test]
fn scream_fills_a_link_within_its_delay_target() {
    let log = call("scream:compensate=false", &[("down", "2Mbit"), ("delay", "25ms")], &[], 60);
    assert_within(mean(&log, 20..60, |it| it.received_kbps), 1700.0..2001.0);
    assert_within(log.totals.queue_p95_ms, 15.0..60.0);
}

#[test]
fn scream_asks_for_feedback_by_its_rate_unless_the_call_sets_it() {
    let feedback_packets = |pairs: Pairs| {
        let settings = settings(pairs);
        monitored_cell(&path(&[("delay", "10ms")]), 10, async |ends, monitor, stop| {
            let controller = controller("scream", &settings);
            let call = Call {
                flow: FlowId(0),
                settings: &settings,
                controller,
                seed: Seed(1),
                capacity: None,
            };
            rtc::call(ends, call, stop, |_| {}).await.unwrap();
            monitor.read(link::Direction::Up, |link| link.flow(FlowId(0)).delivered.packets) as f64
        })
    };
    // 2 % of 2 Mbit/s, in packets of 100 bytes, is 50 a second.
    assert_within(feedback_packets(&[("min_rate", "2Mbit"), ("max_rate", "2Mbit")]), 480.0..501.0);
    assert_within(feedback_packets(&[("feedback_interval", "100ms")]), 95.0..101.0);
}

#[test]
fn scream_with_l4s_holds_the_queue_to_a_millisecond_or_two() {
    let link = [("down", "20Mbit"), ("delay", "12.5ms"), ("queue", "dualpi2")];
    let queue_and_rate = |ecn| {
        let log = call("scream", &link, &[("ecn", ecn), ("max_rate", "30Mbit")], 20);
        let late = |figure: fn(&Second) -> f64| mean(&log, 10..20, figure);
        (late(|it| it.queue_p95_ms.unwrap()), late(|it| it.received_kbps))
    };
    let (queue, rate) = queue_and_rate("true");
    assert_within(queue, 0.1..3.0);
    assert_within(rate, 10_000.0..20_000.0);
    assert_within(queue_and_rate("classic").0, 5.0..60.0);
}
