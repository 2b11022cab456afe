//! Scenarios with several links.

use serde_json::{Value, json};

use crate::bounds::{Bounds, measure};
use crate::support::{Scratch, number};

/// Two ways from the tower to the phone, the second written from the phone's side.
const NETWORK: &str = r#"engine = "virtual"
duration = "4s"

[links.core]
between = ["origin", "tower"]
down = "8Mbit"
delay = "10ms"
queue = "droptail:packets=20"

[links.radio]
between = ["tower", "phone"]
down = "3Mbit"
delay = "5ms"
queue = "droptail:packets=20"

[links.wifi]
between = ["phone", "tower"]
up = "6Mbit"
delay = "30ms"

[flow.stream]
kind = "udp"
between = ["origin", "phone"]
via = ["radio"]
rate = "2Mbit"
"#;

fn names(row: &Value) -> Vec<&str> {
    row["links"].as_object().unwrap().keys().map(String::as_str).collect()
}

#[track_caller]
fn assert_within(value: f64, range: std::ops::Range<f64>, rows: &[Value]) {
    assert!(range.contains(&value), "{value} is outside {range:?}: {rows:?}");
}

/// Runs `scenario` on `kernel`, and holds its rows to `check`.
#[track_caller]
fn on_kernel(scenario: &str, option: &str, check: impl Fn(&mut Bounds, &[Value])) {
    let scratch = Scratch::new();
    measure(|bounds| {
        let rows = scratch.run(scenario, &["--engine=kernel", "--reruns=0", option]);
        rows.iter().for_each(|row| _ = bounds.of_row(row));
        check(bounds, &rows);
    });
}

#[track_caller]
fn on_both_engines(scenario: &str, option: &str, check: impl Fn(&mut Bounds, &[Value])) {
    measure(|bounds| check(bounds, &Scratch::new().run(scenario, &["--engine=virtual", option])));
    on_kernel(scenario, option, check);
}

#[test]
fn delays_add_up_along_the_route_that_via_picks() {
    on_both_engines(NETWORK, "--set=matrix.flow.stream.via=[radio, wifi]", |bounds, rows| {
        assert_eq!([names(&rows[0]), names(&rows[1])], [["core", "radio"], ["core", "wifi"]]);
        assert_eq!(rows[1]["links"]["wifi"]["direction"], "up");
        // The links' delays, and the time that each takes to send 1500 bytes.
        for (row, right) in rows.iter().zip([15.0 + 1.5 + 4.0, 40.0 + 1.5 + 2.0]) {
            bounds.check("the delay", number(row, "one_way_p50_ms"), right - 0.5..right + 2.0);
        }
    });
}

#[test]
fn each_link_has_its_own_figures_series_and_captures() {
    let scratch = Scratch::new();
    let cross = "[flow.cross]\nkind = 'udp'\nbetween = ['origin', 'tower']\nrate = '2Mbit'";
    let options =
        ["--set=flow.stream.rate=4Mbit", "--out=out", "--drop-log=drops.csv", "--pcap=all.pcap"];
    let rows = scratch.run(&format!("{NETWORK}{cross}"), &options);
    let [core, radio] = ["core", "radio"].map(|name| &rows[0]["links"][name]);
    assert_within(number(core, "share"), 0.66..0.675, &rows);
    assert_within(number(radio, "throughput_kbps"), 2950.0..3001.0, &rows);
    assert_within(number(radio, "queue_p95_ms"), 74.0..81.0, &rows);
    assert!(core["drops"] == 0 && radio.get("share").is_none() && rows[0]["bottleneck"] == "radio");
    assert_eq!(rows[0]["link_drops"], radio["drops"]);
    assert_eq!(names(&rows[1]), ["core"]);

    assert_eq!(
        scratch.read("drops-1-radio.csv").lines().count() as f64,
        number(radio, "drops") + 1.0
    );
    assert_eq!(scratch.read("drops-0-core.csv").lines().count(), 1);
    let size = |name| scratch.path(name).metadata().unwrap().len();
    assert!(size("all-0-core.pcap") > size("all-1-radio.pcap") && size("all-2-wifi.pcap") < 100);
    assert!(scratch.read("out/results.csv").contains(",links.radio.queue_p95_ms,"));

    scratch.lab(&["merge", "out", "--out", "merged"]).success();
    std::fs::remove_dir_all(scratch.path("out")).unwrap();
    let merged = scratch.lab(&["run", "merged/resolved.toml", "--out=merged", "--json"]).rows();
    let series = scratch.read(merged[0]["links"]["core"]["series"].as_str().unwrap());
    assert!(series.lines().nth(2).unwrap().starts_with("2.0,8000.0,"), "{series}");
}

#[test]
fn a_mistake_in_a_network_is_shown_at_its_line() {
    let scratch = Scratch::new();
    for (right, wrong, line, advice) in [
        ("via = [\"radio\"]", "", 23, "via"),
        ("via = [\"radio\"]", "via = [\"raido\"]", 24, "\"radio\""),
        ("via = [\"radio\"]", "via = [\"radio\", \"wifi\"]", 24, "no route"),
        ("[\"origin\", \"phone\"]", "[\"origin\", \"fone\"]", 23, "\"phone\""),
        ("[\"origin\", \"phone\"]", "[\"origin\"]", 23, "two different hosts"),
        ("[\"origin\", \"tower\"]", "[\"origin\", \"island\"]", 23, "no links lead"),
        ("between = [\"origin\", \"phone\"]", "", 22, "between"),
        ("between = [\"origin\", \"tower\"]", "", 6, "joins no hosts"),
        ("down = \"3Mbit\"", "loss = \"100%\"", 12, "never deliver"),
    ] {
        scratch.write("bad.toml", NETWORK.replace(right, wrong));
        scratch.lab(&["run", "bad.toml"]).refused(&[&format!("bad.toml:{line}:"), advice]);
    }
    scratch.write("good.toml", NETWORK);
    scratch.lab(&["run", "good.toml", "--set=links.cor.delay=1ms"]).refused(&["\"core\""]);
    scratch.lab(&["run", "good.toml", "--set=link.delay=1ms"]).refused(&["links.core.delay"]);
    let video = NETWORK.replace("\"udp\"", "\"video\"").replace("rate = \"2Mbit\"", "");
    scratch.write("video.toml", video);
    scratch.lab(&["run", "video.toml", "--engine=sim"]).refused(&["on one link"]);
}

#[test]
fn matrix_keys_move_together() {
    let scratch = Scratch::new();
    let matrix = r#"[matrix]
        "links.core.delay, links.radio.delay" = ["1ms", "20ms", ["3ms", "7ms"]]"#;
    let text = format!("{NETWORK}{matrix}");
    let rows = scratch.run(&text, &["--out=out"]);
    assert_eq!(rows[2]["cell"], json!({"links.core.delay": "3ms", "links.radio.delay": "7ms"}));
    let delays: Vec<_> =
        rows.iter().map(|row| (number(row, "one_way_p50_ms") - 5.5).round()).collect();
    assert_eq!(delays, [2.0, 40.0, 10.0]);
    assert_eq!(scratch.lab(&["run", "out/resolved.toml", "--out=out", "--json"]).rows(), rows);

    let narrowed = scratch.run(&text, &["--set=links.radio.delay=7ms"]);
    assert_eq!((narrowed.len(), &narrowed[0]["cell"]), (1, &rows[2]["cell"]));
    scratch.write("bad.toml", text.replace("\"7ms\"", "\"7ms\", \"9ms\""));
    scratch.lab(&["run", "bad.toml"]).refused(&["bad.toml:27:", "2 keys move together"]);
}

#[test]
fn the_parking_lot_is_max_min_fair() {
    let text = include_str!("../../scenarios/parking-lot.toml");
    on_both_engines(text, "--set=duration=8s", |bounds, rows| {
        for link in ["first", "middle", "last"] {
            bounds.check(link, number(&rows[0]["links"][link], "share"), 0.29..0.37);
        }
        let rival = number(&rows[1]["links"]["first"], "throughput_kbps");
        bounds.check("the first link's rival", rival, 7400.0..8600.0);
    });
}

#[test]
fn mptcp_adds_two_links_up_and_survives_the_loss_of_either() {
    let text = include_str!("../../scenarios/multipath.toml").replace("for 10s", "for 3s");
    on_kernel(&text, "--set=duration=10s", |bounds, rows| {
        assert_eq!(rows[0]["transport"], "mptcp");
        bounds.field(&rows[0], "goodput_kbps", 40_000.0..50_000.0);
        for (row, left) in rows[1..].iter().zip([20_000.0, 30_000.0]) {
            let series = std::fs::read_to_string(row["series"].as_str().unwrap()).unwrap();
            let seconds = series.lines().rev().take(3);
            let kbps = seconds.map(|line| line.split(',').nth(2).unwrap().parse::<f64>().unwrap());
            bounds.check("the rate on one link", kbps.sum::<f64>() / 3.0, 0.8 * left..1.1 * left);
        }
    });
    Scratch::new().lab(&["run", "multipath", "--engine=virtual"]).refused(&["kernel"]);
}
