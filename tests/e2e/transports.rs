//! Video and bulk flows over real packets.

use std::collections::HashMap;

use serde_json::Value;

use crate::bounds::measure;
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

pub fn series(row: &Value) -> Vec<HashMap<String, Option<f64>>> {
    let reader = csv::Reader::from_path(row["series"].as_str().unwrap()).unwrap();
    reader.into_deserialize().map(Result::unwrap).collect()
}

/// Reno and whichever of Cubic and BBR this kernel has.
fn tcp_ccas() -> Vec<String> {
    let listed = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control");
    let listed = listed.unwrap_or("reno".to_owned());
    let usual = listed.split_whitespace().filter(|cca| ["reno", "cubic", "bbr"].contains(cca));
    usual.map(str::to_owned).collect()
}

#[test]
fn every_transport_reports_its_senders_state() {
    let tcp = tcp_ccas().into_iter().map(|cca| ("tcp", cca));
    let quic = ["reno", "cubic", "bbr"].map(|cca| ("quic", cca.to_owned()));
    for (transport, cca) in tcp.chain(quic) {
        let scenario = format!("{VIDEO}transport = {transport:?}\ncca = {cca:?}");
        measure(|bounds| {
            let scratch = scratch_with_clip();
            let row = scratch.run(&scenario, &["--reruns", "0"]).remove(0);
            let chunks = series(&row);
            assert_eq!(chunks.len(), 3);
            let last = |field: &str| chunks[2][field].unwrap();
            assert_eq!(last("bytes"), 300_000.0);
            assert!(last("cwnd_bytes") > 0.0 && last("delivery_rate_kbps") > 0.0, "{row}");
            let named = |what| format!("{what} of {cca} on {transport}, in round trips,");
            bounds
                .of_row(&row)
                // A handshake, and five rounds of slow start.
                .check(&named("a download"), chunks[0]["download_s"].unwrap() / RTT_S, 5.0..11.0)
                .check(&named("the least RTT"), last("min_rtt_ms") / 1e3 / RTT_S, 0.95..1.3)
                .check(&named("the smoothed RTT"), last("rtt_ms") / 1e3 / RTT_S, 0.95..1.9);
        });
    }
}

#[test]
fn new_connections_and_idle_restarts_each_cost_a_slow_start() {
    for (setting, round_trips) in
        [("connection_per_chunk = true", 5.0..9.0), ("max_buffer = \"1s\"", 2.9..7.5)]
    {
        let scenario = VIDEO.replace("chunks = 3", &format!("chunks = 2\ncca = 'reno'\n{setting}"));
        measure(|bounds| {
            let scratch = scratch_with_clip();
            let row = scratch.run(&scenario, &["--reruns", "0"]).remove(0);
            let download = series(&row)[1]["download_s"].unwrap();
            bounds.of_row(&row).check(setting, download / RTT_S, round_trips.clone());
        });
    }
}

#[test]
fn bulk_flows_fill_the_side_they_are_sent_over() {
    for transport in ["tcp", "quic"] {
        for (direction, kbps) in [("down", 8000.0), ("up", 4000.0)] {
            // A second of the link.
            let bytes = kbps * 125.0;
            let scenario = format!(
                "engine = 'kernel'
                 link = {{ down = '8Mbit', up = '4Mbit', delay = '5ms', queue = 'infinite' }}
                 [flow.{transport}-{direction}]
                 kind = 'bulk'
                 size = '{bytes}B'
                 transport = '{transport}'
                 direction = '{direction}'"
            );
            measure(|bounds| {
                let scratch = Scratch::new();
                let row = scratch.run(&scenario, &["--reruns", "0"]).remove(0);
                bounds.field(&row, "goodput_kbps", 0.7 * kbps..0.97 * kbps);
                assert!(number(&row, "link_packets") > bytes / 1500.0, "{row}");
                assert_eq!(series(&row).iter().map(|it| it["bytes"].unwrap()).sum::<f64>(), bytes);
            });
        }
    }
}

#[test]
fn flows_stop_on_time_when_nothing_gets_through() {
    let scenario = format!(
        "duration = \"500ms\"\n{}[matrix]\n\"flow.movie.transport\" = [\"tcp\", \"quic\"]",
        VIDEO.replace("[link]", "[link]\nloss = '100% for 10s, 0%'")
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
