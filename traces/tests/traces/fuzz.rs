//! Damaged traces give an error or a sound trace, never a panic. `FUZZ_ROUNDS` runs it for longer.

use traces::units::MAX_DURATION;
use traces::{Bitrate, Statistics, Time};

use super::formats::*;
use super::mutate::for_each_mutant;
use super::recordings::{IPERF3_TEXT, PING, iperf3_json, iperf3_stream};
use super::*;

const WORDS: &[&str] = &[
    "time_ms",
    "kbps",
    " Mbps",
    "(s)",
    "bytes",
    "rtt_ms",
    "loss %",
    "12:00:00",
    "2024-05-01",
    "null",
    "\"bw\": [",
    "\"data\": {",
    " for ",
    ",offset=1s",
    ",duration=9s",
    ",stamp=start",
    ",step=1s",
    ",average=1s",
    ",max=0",
    ",mean=1Mbit",
    ",decimal=comma",
    ",format=matrix",
    ",bytes=2",
    ",rtt=1",
    ",format=receive-log",
    ",format=mahimahi",
    ",time=2",
    ",loss=2",
    ",rate-unit=Tbit",
    ",dates=month-first",
    ",delay=2",
    ",format=iperf3",
    ",format=ping",
    "05/03/24 ",
    " PM",
    "Total",
    "KiB/s",
    "[SUM]",
    "(omitted)",
    "Server output:",
    "icmp_seq=",
];

fn is_sound(opened: Result<Opened, OpenError>) -> bool {
    let Ok(Opened { trace, .. }) = opened else { return false };
    let (period, mean) = (trace.capacity.period(), trace.capacity.mean());
    assert!(!period.is_zero() && period <= MAX_DURATION, "{period:?}");
    assert!(mean > Bitrate::ZERO && mean <= Bitrate::MAX * 1.001, "{mean:?}");
    let rates = trace.capacity.to_rates();
    assert!(rates.time_when(rates.bits_until(Time::from_secs(1))) <= Time::from_secs(2) + period);
    assert!(
        trace.loss.iter().flat_map(|loss| loss.values()).all(|loss| (0.0..=1.0).contains(loss))
    );
    if period.as_secs() < 10_000 {
        assert!(Statistics::of(&trace.capacity).deviation.bps().is_finite());
    }
    true
}

#[test]
fn damaged_files_and_options_never_panic() {
    let matrix = vec!["2000000"; 32].join(",");
    let (report, stream) = (format!("{:#}", iperf3_json()), iperf3_stream(&iperf3_json()));
    let files = [
        (TWO_COLUMN, "scale=2"),
        ("Title\nTime (ms)\tRate\n0\t1,5 Mbps\n500\t2,5 Mbps\n", "offset=0.1s"),
        ("0\n3\n3\n10\n", "scale=1"),
        ("1\n2\n", "step=1s,rate-unit=Mbit"),
        (RECEIVE_LOG, "duration=5s"),
        (IRISH, "direction=up"),
        (NAMED, "time=t,rate=3,rate-unit=kbit,rtt=4,rtt-unit=ms,loss=5,loss-unit=%"),
        (SABRE, "offset=0.2s"),
        (OPENNETLAB, "direction=up"),
        (PROFILES, "trace=1"),
        (ARRAYS, "trace=1"),
        (&matrix, "trace=1"),
        (
            "Date,Time,value,unit,note\n9.1.24,23:59:59,1,Mbps,\"a\nb\"\n10.1.24,0:00:01,2,kB/s\nSum,,3",
            "",
        ),
        (
            "time;dl_kbps;ul_kbps\n5 Mar 2024 1:00:00 PM +01:00;1,5;2\nMar 5 2024 13:00:02;2;3",
            "direction=up",
        ),
        (IPERF3_TEXT, "direction=down"),
        (&report, ""),
        (&stream, ""),
    ];
    let mut sound = 0;
    for (seed, (content, options)) in (0..).zip(files) {
        for_each_mutant(content.as_bytes(), WORDS, seed, |mutant| {
            sound += usize::from(is_sound(open(mutant, options)));
        });
        for_each_mutant(options.as_bytes(), WORDS, seed, |mutant| {
            sound += usize::from(is_sound(open(content, &String::from_utf8_lossy(mutant))));
        });
    }
    assert!(sound > 500, "only {sound} mutants opened");
}

#[test]
fn damaged_delays_and_losses_never_panic() {
    let files = [
        (PING, "average=1s"),
        (
            "Pinging h with 32 bytes of data:\nRequest timed out.\nReply from h: time<1ms TTL=9\n",
            "",
        ),
        ("time,rtt_ms,loss %\n12:00:00,40,0\n12:00:01,50,1.5\n", "offset=0.5s"),
        ("12\n16\n9\n", "step=10ms"),
    ];
    let mut sound = 0;
    for (seed, (content, options)) in (0..).zip(files) {
        for_each_mutant(content.as_bytes(), WORDS, seed, |mutant| {
            for purpose in [Purpose::Delay(Direction::Up), Purpose::Loss(Direction::Down)] {
                sound += usize::from(is_sound(open_as(purpose, mutant, options)));
            }
        });
    }
    assert!(sound > 500, "only {sound} mutants opened");
}

#[test]
fn damaged_sources_never_panic() {
    let base = tempfile::tempdir().unwrap();
    let sources = [
        "1Mbit for 4s, 2.5 Mbps",
        "builtin:5g:seed=3,duration=9s",
        "builtin:steps:levels=3,step=2s",
    ];
    for (seed, source) in (0..).zip(sources) {
        assert!(is_sound(traces::open(source, base.path())));
        for_each_mutant(source.as_bytes(), WORDS, seed, |mutant| {
            is_sound(traces::open(&String::from_utf8_lossy(mutant), base.path()));
        });
    }
}
