//! Video and bulk flows over real packets. Each check holds however slow the machine is.

use std::collections::HashMap;

use serde_json::Value;

use crate::support::{Scratch, number};

const RTT_S: f64 = 0.06;
const VIDEO: &str = r#"
engine = "kernel"

[link]
down = "200Mbit"
delay = "30ms"

[flow.movie]
kind = "video"
video = "clip"
abr = "fixed:level=0"
chunks = 3
"#;

fn scratch_with_clip() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("clip/video_size_0", "300000\n".repeat(3));
    scratch
}

fn series(row: &Value) -> Vec<HashMap<String, Option<f64>>> {
    let reader = csv::Reader::from_path(row["series"].as_str().unwrap()).unwrap();
    reader.into_deserialize().map(Result::unwrap).collect()
}

/// Reno and whichever of Cubic and BBR this kernel has.
fn tcp_ccas() -> String {
    let listed = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control");
    let listed = listed.unwrap_or("reno".to_owned());
    let usual = listed.split_whitespace().filter(|cca| ["reno", "cubic", "bbr"].contains(cca));
    format!("{:?}", usual.collect::<Vec<_>>())
}

#[test]
fn every_transport_reports_its_senders_state() {
    for (transport, ccas) in [("tcp", tcp_ccas()), ("quic", r#"["reno", "cubic", "bbr"]"#.into())] {
        let scenario =
            format!("{VIDEO}transport = {transport:?}\n[matrix]\n\"flow.movie.cca\" = {ccas}");
        let scratch = scratch_with_clip();
        for row in scratch.run(&scenario, &["--reruns", "0"]) {
            let chunks = series(&row);
            assert_eq!(chunks.len(), 3);
            // A handshake, and five rounds of slow start.
            assert!(chunks[0]["download_s"].unwrap() > 5.0 * RTT_S, "{row}");
            let last = |field: &str| chunks[2][field].unwrap();
            assert_eq!(last("bytes"), 300_000.0);
            assert!(
                last("min_rtt_ms") >= 0.95e3 * RTT_S && last("rtt_ms") >= 0.95e3 * RTT_S,
                "{row}"
            );
            assert!(last("cwnd_bytes") > 0.0 && last("delivery_rate_kbps") > 0.0, "{row}");
        }
    }
}

#[test]
fn new_connections_and_idle_restarts_each_cost_a_slow_start() {
    let scratch = scratch_with_clip();
    for setting in ["connection_per_chunk = true", "max_buffer = \"1s\"\nchunks = 2"] {
        let scenario = format!("{}cca = \"reno\"\n{setting}", VIDEO.replace("chunks = 3\n", ""));
        let rows = scratch.run(&scenario, &["--reruns", "0"]);
        assert!(series(&rows[0])[1]["download_s"].unwrap() > 2.9 * RTT_S, "{setting}");
    }
}

#[test]
fn bulk_flows_fill_the_side_they_are_sent_over() {
    let scenario = r#"
        engine = "kernel"
        link = { down = "8Mbit", up = "4Mbit", delay = "5ms" }
        flow.data = { kind = "bulk", size = "300kB" }
        [matrix]
        "flow.data.transport" = ["tcp", "quic"]
        "flow.data.direction" = ["down", "up"]
    "#;
    let scratch = Scratch::new();
    for row in scratch.run(scenario, &["--reruns", "0"]) {
        let limit = if row["cell"]["flow.data.direction"] == "up" { 4000.0 } else { 8000.0 };
        assert!(number(&row, "goodput_kbps") < limit, "{row}");
        assert!(number(&row, "link_packets") > 200.0, "{row}");
        assert_eq!(series(&row).iter().map(|it| it["bytes"].unwrap()).sum::<f64>(), 300_000.0);
    }
}

#[test]
fn flows_stop_on_time_when_nothing_gets_through() {
    let scenario = format!(
        "duration = \"500ms\"\n{}[matrix]\n\"flow.movie.transport\" = [\"tcp\", \"quic\"]",
        VIDEO.replace("[link]", "[link]\nloss = 1.0")
    );
    let scratch = scratch_with_clip();
    let rows = scratch.run(&scenario, &["--reruns", "0"]);
    assert!(rows.len() == 2 && rows.iter().all(|row| series(row).is_empty()));
}

#[test]
fn the_origin_serves_a_videos_own_bytes() {
    let scratch = Scratch::new();
    let media = ["-".repeat(50), "first segment ".repeat(20), "second segment ".repeat(20)];
    scratch.write("clip/media.ts", media.concat());
    scratch.write(
        "clip/list.m3u8",
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n\
         #EXTINF:2,\n#EXT-X-BYTERANGE:280@50\nmedia.ts\n\
         #EXTINF:2,\n#EXT-X-BYTERANGE:300@330\nmedia.ts\n#EXT-X-ENDLIST\n",
    );
    let scenario = VIDEO.replace("\"clip\"", "\"clip/list.m3u8\"").replace("chunks = 3", "");
    scratch.run(&scenario, &["--reruns", "0", "--pcap=link.pcap"]);
    let capture = std::fs::read(scratch.path("link.pcap")).unwrap();
    let capture = String::from_utf8_lossy(&capture);
    assert!(capture.contains(&media[1]) && capture.contains(&media[2]));
    assert!(!capture.contains(&media[0]));
}

#[test]
fn an_algorithm_that_is_not_there_is_refused_with_those_that_are() {
    let scratch = scratch_with_clip();
    scratch.write("scenario.toml", format!("{VIDEO}cca = \"warp\""));
    scratch.lab(&["run", "scenario.toml"]).refused(&["warp", "this kernel's TCP", "reno"]);
    let quic = ["run", "scenario.toml", "--set", "flow.movie.transport=quic"];
    scratch.lab(&quic).refused(&["warp", "reno, cubic, bbr"]);
}
