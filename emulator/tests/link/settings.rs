//! From users' text to a link, with its errors and warnings.

use base::{Bitrate, Time};
use emulator::link::{LinkSettings, Loss, PathConfig};
use traces::{RateTrace, Schedule, Trace};

use crate::support::*;

fn recording() -> Trace {
    Trace {
        rtt: Some(Schedule::new([(ms(1000), ms(40)), (ms(1000), ms(200))]).unwrap()),
        loss: Some(Schedule::constant(0.25)),
        ..RateTrace::constant(Bitrate::from_mbps(1.0)).unwrap().into()
    }
}

fn warnings(pairs: &[(&str, &str)]) -> Vec<String> {
    settings(pairs).build(|_| Err("no traces here")).unwrap().1
}

#[test]
fn a_key_sets_both_directions_and_its_override_one() {
    let link = path(&[("up-delay", "5ms"), ("delay", "20ms"), ("loss", "1%"), ("down_loss", "0")]);
    assert_eq!((link.down.mean_delay(), link.up.mean_delay()), (ms(20), ms(5)));
    assert_eq!((link.down.loss, link.up.loss.mean()), (Loss::None, 0.01));
}

#[test]
fn none_turns_an_impairment_off() {
    let link =
        path(&[("loss", "1%"), ("up_loss", "none"), ("jitter", "1ms"), ("up_jitter", "none")]);
    assert_eq!((link.up.loss, link.up.jitter), (Loss::None, None));
    assert!(link.down.loss.mean() > 0.0 && link.down.jitter.is_some());
}

#[test]
fn every_key_is_read() {
    for key in LinkSettings::KEYS {
        assert_eq!(PathConfig::from_settings(&[(key.name, "?")]).unwrap_err().key, key.name);
    }
}

#[test]
fn a_value_is_checked_even_where_both_directions_override_it() {
    let pairs = [("delay", "soon"), ("down_delay", "1ms"), ("up_delay", "2ms")];
    assert_eq!(PathConfig::from_settings(&pairs).unwrap_err().key, "delay");
}

#[test]
fn mistakes_name_the_key_and_the_fix() {
    for (key, value, fix) in [
        ("dealy", "20ms", "did you mean \"delay\""),
        ("delay", "20", "20ms"),
        ("delay", "trace", "records no delay"),
        ("queue", "droptail:pakets=100", "did you mean \"packets\""),
        ("queue", "droptial:packets=100", "did you mean \"droptail\""),
        ("queue", "droptail", "packets=100"),
        ("queue", "infinite:packets=5", "remove it"),
        ("queue", "droptail:packets=0", "from 1 to"),
        ("queue", "droptail:bdp=1", "give it a delay"),
        ("queue", "droptail:bytes=9000,delay=5ms", "keep one"),
        ("up_queue", "codel:target=0", "above zero"),
        ("up_queue", "codel:ecn=maybe", "true"),
        ("loss", "2", "2%"),
        ("loss", "gilbert:p=1%", "did you mean \"gilbert-elliott\""),
        ("loss", "gilbert-elliott:p=1%", "r=25%"),
        ("loss", "onoff:on=0,off=0", "lengthen"),
        ("jitter", "normal", "spread=5ms"),
        ("policer", "rate=1Mbit,burst=100", "at least 1.5 kB"),
        ("port_delay", "80=1ms,80=2ms", "twice"),
        ("up", "0Mbit", "nothing could ever cross"),
    ] {
        let error = PathConfig::from_settings(&[("down", "1Mbit"), (key, value)]).unwrap_err();
        assert!(error.key == key && error.reason.contains(fix), "{key} = {value}: {error}");
    }
}

#[test]
fn a_recorded_rtt_is_shared_between_the_directions_and_loss_stays_in_its_own() {
    let (link, warnings) = traced(&recording(), &[]);
    for delay in [&link.down.delay, &link.up.delay] {
        assert_eq!([delay.at(Time::ZERO), delay.at(Time::from_secs(1))], [ms(20), ms(100)]);
    }
    assert_eq!((link.down.loss.mean(), link.up.loss.mean(), warnings.len()), (0.25, 0.0, 0));
}

#[test]
fn a_written_value_replaces_a_recorded_one_and_says_so() {
    let (link, warnings) = traced(&recording(), &[("delay", "5ms"), ("loss", "trace")]);
    assert_eq!((link.mean_rtt(), link.down.loss.mean()), (ms(10), 0.25));
    assert!(matches!(&warnings[..], [only] if only.starts_with("delay replaces")), "{warnings:?}");
}

#[test]
fn delay_and_loss_can_come_from_a_trace_of_their_own() {
    let settings =
        settings(&[("down", "5Mbit"), ("delay", "trace:a.json"), ("up_loss", "trace:a.json")]);
    let open =
        |source: &str| if source == "a.json" { Ok(recording()) } else { Err("no such file") };
    let (link, _) = settings.build(open).unwrap();
    assert_eq!((link.mean_rtt(), link.up.loss.mean()), (ms(120), 0.25));
}

#[test]
fn a_trace_of_one_large_number_is_not_taken_for_a_rate_in_silence() {
    let (_, warnings) = traced(&opportunities(&[500_000]), &[]);
    assert!(warnings[0].contains("carries one packet every 500 s"), "{warnings:?}");
    assert_eq!(traced(&opportunities(&[100]), &[]).1, [""; 0]);
}

#[test]
fn settings_without_effect_are_warned_of_once() {
    for (pairs, words) in [
        (&[("queue", "codel")][..], "queue has no effect"),
        (&[("down", "1Mbit"), ("up_queue", "codel")], "up_queue has no effect"),
        (&[("reorder", "true")], "without jitter"),
        (&[("down", "1Mbit"), ("queue", "droptail:bytes=100")], "every full-size packet"),
        (&[("down", "1Mbit"), ("queue", "droptail:bytes=2GB")], "at most 512 MB"),
    ] {
        let warnings = warnings(pairs);
        assert!(matches!(&warnings[..], [only] if only.contains(words)), "{warnings:?}");
    }
    assert_eq!(
        warnings(&[("down", "1Mbit"), ("delay", "9ms"), ("queue", "droptail:bdp=1")]),
        [""; 0]
    );
}

#[test]
fn a_limit_in_bdps_counts_the_flows_own_delays() {
    let link = [("down", "20Mbit"), ("queue", "droptail:bdp=1")];
    let bytes = |path: PathConfig| path.down.queue.limit().size.unwrap().bytes();
    let ports = [("delay", "1ms"), ("port_delay", "5201=10ms,5202=40ms")];
    assert_eq!(bytes(path(&[link, ports].concat())), 130_000);

    let settings = settings(&link);
    assert_eq!(settings.build_without_queues(no_file).unwrap().mean_rtt(), ms(0));
    assert_eq!(bytes(settings.build_for_rtt(ms(52), no_file).unwrap().0), 130_000);
}

#[test]
fn a_link_that_stops_for_good_says_when() {
    let from = |key, value| {
        let dead = path(&[("down", "2Mbit"), (key, value)]).down.dead();
        dead.map(|dead| dead.from.map(Time::as_millis))
    };
    for (key, value, expected) in [
        ("loss", "100%", Some(Some(0))),
        ("loss", "1 for 1s, 100% for 2s", Some(Some(0))),
        ("loss", "onoff:on=0,off=1s", Some(Some(0))),
        ("loss", "gilbert-elliott:p=100%,r=0", Some(Some(0))),
        ("loss", "gilbert-elliott:p=0,r=50%,good=100%,bad=0", Some(Some(0))),
        ("loss", "gilbert-elliott:p=5%,r=5%,good=100%", Some(Some(0))),
        ("loss", "gilbert-elliott:p=1%,r=0", Some(None)),
        ("loss", "0% for 10s, 100% for 1s, 100%", Some(Some(10_000))),
        ("queue", "droptail:bytes=1", Some(Some(0))),
        ("queue", "fq-codel:bytes=1499", Some(Some(0))),
        ("down", "2Mbit for 5s, 0Mbit", Some(Some(5000))),
        ("down", "2Mbit for 5s, 0Mbit for 1h", None),
        ("down", "0Mbit for 5s, 2Mbit", None),
        ("loss", "99.9%", None),
        ("loss", "100% for 5s, 0", None),
        ("loss", "gilbert-elliott:p=100%,r=1%", None),
        ("loss", "gilbert-elliott:p=1%,r=0,bad=50%", None),
        ("queue", "droptail:bytes=1500", None),
        ("queue", "droptail:delay=1us", None),
    ] {
        assert_eq!(from(key, value), expected, "{key} = {value}");
    }
    assert_eq!(path(&[("queue", "droptail:bytes=1")]).down.dead(), None);
    let (chances, _) = traced(&opportunities(&[1]), &[("queue", "droptail:bytes=1500")]);
    assert!(chances.down.dead().unwrap().to_string().contains("at least 1504 bytes"));
}
