//! Real-time calls, through `lab run`.

use std::process::Command;

use crate::bounds::measure;
use crate::support::{Ran, Scratch, number};

/// Lossy enough for retransmissions, and with an outage that takes a key frame to recover from.
const ROUGH_CALL: &str = r#"
    duration = "6s"
    link = { down = "2Mbit", delay = "20ms", down_loss = "3% for 2s, 100% for 1s, 3%" }
    flow.call = { kind = "rtc", controller = "gcc" }
"#;

#[test]
fn a_call_gives_the_same_rows_and_series_each_time_on_the_virtual_engine() {
    let [first, second] = [(); 2].map(|()| {
        let scratch = Scratch::new();
        let mut row = scratch.run(ROUGH_CALL, &["--engine", "virtual"]).remove(0);
        let series = scratch.read(row["series"].take().as_str().unwrap());
        (["goodput_kbps", "rtt_p95_ms", "loss"].map(|field| number(&row, field)), series)
    });
    assert_eq!(first, second);
    let ([goodput, rtt, loss], series) = first;
    assert!(goodput > 300.0 && rtt > 40.0 && loss > 0.03, "{goodput} {rtt} {loss}");
    assert!(series.starts_with("time_s,goodput_kbps,"), "{series}");
    assert_eq!(series.lines().count(), 1 + 6);
}

#[test]
fn a_call_whose_link_dies_loses_what_the_link_dropped() {
    let scenario = r#"
        duration = "20s"
        link = { down = "3Mbit", delay = "25ms", down_loss = "0% for 5s, 100%" }
        flow.call = { kind = "rtc", controller = "fixed" }
    "#;
    let row = &Scratch::new().run(scenario, &["--engine", "virtual"])[0];
    let dropped = number(row, "link_drops") / number(row, "link_packets");
    assert!((number(row, "loss") - dropped).abs() < 0.002, "{row}");
    assert!((0.74..0.76).contains(&dropped), "{row}");
}

#[test]
fn calls_go_both_ways_over_real_sockets() {
    let scenario = r#"
        engine = "kernel"
        duration = "3s"
        link = { down = "400kbit", up = "5Mbit", delay = "20ms", queue = "droptail:packets=10" }
        flow.squeezed = { kind = "rtc", controller = "fixed", max_rate = "2Mbit" }
        flow.roomy = { kind = "rtc", controller = "gcc", direction = "up", max_rate = "200kbit" }
    "#;
    measure(|bounds| {
        let rows = Scratch::new().run(scenario, &["--reruns", "0"]);
        let row = |name: &str| rows.iter().find(|row| row["flow"] == name).unwrap();
        bounds
            .field(row("squeezed"), "received_kbps", 280.0..420.0)
            .field(row("squeezed"), "loss", 0.5..0.95)
            // Ten packets take up to 250 ms.
            .field(row("squeezed"), "one_way_p50_ms", 120.0..320.0)
            .field(row("roomy"), "goodput_kbps", 50.0..220.0);
    });
}

#[test]
fn a_call_on_an_idle_link_measures_its_delay() {
    let scenario = r#"
        engine = "kernel"
        duration = "2s"
        link = { down = "50Mbit", delay = "40ms" }
        flow.call = { kind = "rtc", controller = "fixed", max_rate = "1Mbit" }
    "#;
    measure(|bounds| {
        let row = Scratch::new().run(scenario, &["--reruns", "0"]).remove(0);
        bounds.field(&row, "one_way_p50_ms", 39.0..60.0).field(&row, "rtt_p50_ms", 79.0..120.0);
    });
}

#[test]
fn rfc_8867_5_1_keeps_a_short_queue_and_gradient_uses_three_quarters_of_it() {
    let mut args = vec!["run", "rfc8867/5.1", "--engine", "virtual", "--json"];
    for row in Scratch::new().lab(&args).rows() {
        assert!((19.5..20.1).contains(&number(&row, "audio_kbps")), "{row}");
    }
    // Jitter and the audio's quick packets both widen `queue_p95_ms`, so the bounds are for neither.
    for setting in [
        "link.jitter=none",
        "flow.call.audio=false",
        "flow.call.min_rate=150kbit",
        "flow.call.start_rate=150kbit",
        "flow.call.max_rate=1.5Mbit",
    ] {
        args.extend(["--set", setting]);
    }
    let rows = Scratch::new().lab(&args).rows();
    assert_eq!(rows.len(), 4);
    for row in &rows {
        let expected = if row.to_string().contains("\"gcc\"") { 0.6..0.75 } else { 0.75..0.84 };
        assert!(expected.contains(&number(row, "link_use")), "{row}");
        assert!(number(row, "queue_p95_ms") < 100.0, "{row}");
    }
}

#[test]
fn a_wrong_call_setting_is_refused_where_it_stands() {
    let scratch = Scratch::new();
    for (line, advice) in [
        ("controller = \"gradeint\"", "did you mean \"gradient\""),
        ("max_rate = \"0\"", "from 10 kbit/s"),
        ("controller = \"zwei:weights=none.safetensors\"", "none.safetensors"),
    ] {
        scratch.write("bad.toml", format!("duration = \"1s\"\n[flow.a]\nkind = \"rtc\"\n{line}\n"));
        scratch.lab(&["run", "bad.toml", "--engine", "virtual"]).refused(&["bad.toml:4", advice]);
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_every_packet_of_a_call() {
    for engine in ["virtual", "kernel"] {
        let scratch = Scratch::new();
        scratch.run(ROUGH_CALL, &["--engine", engine, "--reruns", "0", "--pcap", "call.pcap"]);
        let fields = ["_ws.malformed", "rtp.p_type", "rtp.ext.rfc5285.id", "rtcp.pt"];
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(scratch.path("call.pcap"));
        tshark.args(["-d", "udp.port==10000,rtp", "-Y", "udp", "-T", "fields"]);
        for field in fields.iter().chain(&["rtcp.rtpfb.fmt", "rtcp.length_check"]) {
            tshark.args(["-e", field]);
        }
        let decoded = Ran::from(tshark.output().unwrap()).success().stdout;
        let packets: Vec<Vec<_>> = decoded.lines().map(|line| line.split('\t').collect()).collect();
        for packet in &packets {
            let is_whole = matches!(
                packet[..],
                ["", "96" | "97", "5", "", "", ""] | ["", "", "", _, _, "1" | "True"]
            );
            assert!(is_whole, "{engine}: {packet:?}");
        }
        // Media and its repair; SR, RR, SDES, PLI and XR; NACK and transport-wide feedback.
        let kinds = [(1, "96 97"), (3, "200 201 202 206 207"), (4, "1 15")];
        for (column, kinds) in kinds.into_iter().filter(|_| engine == "virtual") {
            for kind in kinds.split(' ') {
                let has_it = |packet: &Vec<&str>| packet[column].split(',').any(|it| it == kind);
                assert!(packets.iter().any(has_it), "no {kind} in column {column}");
            }
        }
        assert!(packets.len() > 20, "{engine}: {decoded}");
    }
}
