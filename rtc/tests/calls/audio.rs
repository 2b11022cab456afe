//! The audio stream, and its own figures.

use super::*;

const AUDIO: Pairs = &[("audio", "20kbit"), ("max_rate", "1Mbit")];

#[test]
fn audio_takes_its_rate_out_of_the_target_and_has_its_own_figures() {
    let link = [("down", "10Mbit"), ("delay", "25ms"), ("down_loss", "5%")];
    let totals = call("fixed", &link, AUDIO, 60).totals;
    assert_within(totals.sent_kbps, 990.0..1010.0);
    assert_within(totals.audio_loss, 0.04..0.06);
    assert_within(totals.audio_kbps.unwrap() / (1.0 - totals.audio_loss.unwrap()), 19.9..20.1);
    assert_within(totals.audio_delay_p50_ms, 25.0..25.3);
    assert_within(totals.audio_delay_p99_ms, 25.0..26.2);
    let silent = call("fixed", &link, &[], 2).totals;
    assert_eq!([silent.audio_kbps, silent.audio_loss, silent.audio_delay_p95_ms], [None; 3]);
}

#[test]
fn audio_waits_in_the_links_queue_but_not_for_the_window() {
    let link = [("down", "2Mbit for 5s, 0 for 2s, 2Mbit"), ("delay", "25ms")];
    let totals = call("gradient", &link, AUDIO, 10).totals;
    assert_within(totals.audio_kbps, 19.8..20.0);
    assert_within(totals.audio_delay_p99_ms, 1800.0..2100.0);
    assert_eq!(totals.audio_loss, Some(0.0));
}

#[test]
fn audio_is_lost_on_a_dead_link_and_not_on_one_that_holds_it() {
    let loss = |link: Pairs| {
        let settings = settings(AUDIO);
        let mut call = rtc::Simulation::new(&path(link), &settings, Seed(1), Time::ZERO);
        call.run(&mut *controller("gcc", &settings), std::time::Duration::from_secs(20)).unwrap();
        let log = call.finish();
        (log.totals.audio_loss, log.seconds[10].audio_loss)
    };
    let (total, late) = loss(&[("down", "2Mbit"), ("down_loss", "0% for 5s, 100%")]);
    assert_within(total, 0.74..0.76);
    assert_within(late, 0.97..1.001);
    assert_eq!(loss(&[("down", "2Mbit for 5s, 0")]), (Some(0.0), None));
}

#[test]
fn the_limits_leave_room_for_video() {
    assert_within(settings(&[("audio", "true")]).limits().min.kbps(), 61.1..61.3);
    let error = settings(&[("audio", "128kbit")]).set("max_rate", "100kbit").unwrap_err();
    assert!(error.to_string().contains("no room for video"), "{error}");
}
