//! What a shell records: its run folder and its captures.

use serde_json::Value;

use super::services::{download_service, pattern};
use super::{shell, stats};
use crate::bounds::measure;
use crate::support::{Scratch, number};
use crate::transports::series;

fn rows(scratch: &Scratch) -> Vec<Value> {
    let lines = scratch.read("out/results.jsonl");
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn each_connection_has_a_row_and_a_series_and_together_they_are_the_link() {
    let [large, small] = [1_000_000, 50_000].map(|length| download_service(pattern(length)));
    let options = format!(
        "--down 8Mbit --delay 10ms --cca reno --queue droptail:packets=20 --forward 80:{large} \
         --forward 81:{small} --out out --series-interval 100ms"
    );
    let script = "cat </dev/tcp/$LAB_HOST6/81 >b; cat </dev/tcp/$LAB_HOST/80 >a; echo >/dev/udp/$LAB_HOST/80; exit 7";
    measure(|bounds| {
        let scratch = Scratch::new();
        let ran = shell(&scratch, &options, script);
        assert_eq!((ran.status, ran.stdout.as_str()), (Some(7), ""), "{}", ran.stderr);
        let (rows, stats) = (rows(&scratch), stats(&scratch));
        let [all, connections @ ..] = &rows[..] else { panic!() };
        let far_ends: Vec<_> = connections
            .iter()
            .map(|it| format!("{} {}", it["protocol"], it["server"]).replace('"', ""))
            .collect();
        assert_eq!(far_ends, ["tcp 10.0.0.1:80", "tcp [fd00:1ab::1]:81", "udp 10.0.0.1:80"]);
        assert_eq!(
            (&all["exit_status"], &all["link_drops"]),
            (&7.into(), &stats["down"]["dropped"])
        );
        for (field, side) in [("down_bytes", "down"), ("up_bytes", "up")] {
            let sum: f64 = connections.iter().map(|it| number(it, field)).sum();
            assert_eq!([sum, number(all, field)], [number(&stats[side], "delivered_bytes"); 2]);
        }
        let small = &connections[1];
        let plotted: f64 = series(small).iter().map(|it| it["down_kbps"].unwrap() * 12.5).sum();
        assert!((plotted - number(small, "down_bytes")).abs() < 1.0, "{plotted} {small}");
        bounds.field(&connections[0], "down_kbps", 5000.0..8000.0).field(
            &connections[0],
            "one_way_p95_ms",
            25.0..42.5,
        );

        std::fs::remove_file(scratch.path("out/report.html")).unwrap();
        scratch.lab(&["report", "out"]).success();
        assert!(scratch.read("out/report.html").contains("10.0.0.1:80"));
    });
}

#[test]
fn a_warm_up_is_left_out_of_the_figures_but_not_of_the_series() {
    let scratch = Scratch::new();
    let script = "echo early >/dev/udp/$LAB_HOST/9; sleep 2; printf late >/dev/udp/$LAB_HOST/9";
    shell(&scratch, "--out out --warmup 2s", script).success();
    let all = &rows(&scratch)[0];
    assert_eq!(all["up_bytes"], 28 + 4);
    let early = series(all).iter().take(2).map(|it| it["up_kbps"].unwrap()).sum::<f64>();
    assert_eq!(early, 8e-3 * (28.0 + 6.0));
}

#[test]
fn a_run_is_never_written_over_and_a_shell_that_never_ran_leaves_none() {
    let scratch = Scratch::new();
    assert_eq!(scratch.lab(&["shell", "--out", "out", "--", "no-such-program"]).status, Some(127));
    shell(&scratch, "--out out --cca none-such", "true").refused(&["none-such"]);
    shell(&scratch, "--out out --pcap out/results.csv", "true").refused(&["--pcap"]);
    shell(&scratch, "--out out --delay 1ms --pcap out/link.pcap", "echo ran >>log").success();
    let before = scratch.read("out/results.jsonl");
    shell(&scratch, "--out out", "echo ran >>log").refused(&["another --out"]);
    assert_eq!((scratch.read("out/results.jsonl"), scratch.read("log")), (before, "ran\n".into()));
    // The folder's scenario is the same command as a flow.
    scratch.lab(&["run", "out/resolved.toml", "--reruns", "0"]).success();
    assert_eq!(scratch.read("out/log"), "ran\n");
}

/// Each packet's time in seconds, the bytes that were kept, and its length.
fn captured(scratch: &Scratch, name: &str) -> Vec<(f64, u32, u32)> {
    let file = std::fs::read(scratch.path(name)).unwrap();
    let read = if file[0] == 0xa1 { u32::from_be_bytes } else { u32::from_le_bytes };
    let (mut rest, mut packets) = (&file[24..], Vec::new());
    while !rest.is_empty() {
        let [seconds, nanos, kept, length] =
            [0, 1, 2, 3].map(|word| read(rest.as_chunks().0[word]));
        packets.push((f64::from(seconds) + f64::from(nanos) / 1e9, kept, length));
        rest = &rest[16 + kept as usize..];
    }
    packets
}

#[test]
fn a_capture_is_taken_at_either_end_and_cut() {
    let scratch = Scratch::new();
    // The far end refuses the connection at once: one end sees a round trip, the other none.
    let script = "! echo 2>/dev/null >/dev/tcp/$LAB_HOST/9";
    for (end, gap) in [("client", 1.0..1.9), ("server", 0.0..0.9)] {
        let options = format!(
            "--delay 500ms --sysctl net.ipv4.tcp_syn_retries=2 --pcap p --pcap-at {end} --snap-length 24"
        );
        shell(&scratch, &options, script).success();
        let packets = captured(&scratch, "p");
        let reset = packets.iter().find(|(.., length)| *length == 40).unwrap();
        assert!(gap.contains(&(reset.0 - packets[0].0 + 1e-9)), "{end}: {packets:?}");
        assert!(packets.iter().all(|(_, kept, _)| *kept == 24));
    }
    let scenario = "engine = 'virtual'\nduration = '1s'\nlink.delay = '300ms'\nflow.a.kind = 'udp'";
    for (end, first) in [("client", 0.3), ("server", 0.0)] {
        scratch.run(scenario, &["--pcap", "p", "--pcap-at", end, "--snap-length", "60"]);
        assert_eq!(captured(&scratch, "p")[0], (first, 60, 1500));
    }
}

#[test]
fn both_ends_have_a_default_route() {
    let scratch = Scratch::new();
    let count = "grep -Ec '^lab0\\s+00000000\\s' /proc/net/route";
    let server = format!("{count} >far");
    let script = format!("until [ -s far ]; do sleep 0.05; done; cat far; {count}");
    let ran = scratch.lab(&["shell", "--server", &server, "--", "bash", "-c", &script]);
    assert_eq!(ran.success().stdout, "1\n1\n");
}
