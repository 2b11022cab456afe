//! The programs that people really run in a shell.

use std::process::Command;

use serde_json::Value;

use super::services::{download_service, pattern};
use super::{arguments, finish, shell, stats};
use crate::bounds::measure;
use crate::kernel::as_ordinary_user;
use crate::support::{LAB, Scratch, number};

/// The numbers in `text`, whichever decimal mark the locale has.
fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().map(|word| word.replace(',', ".").parse().unwrap()).collect()
}

#[test]
fn bash_sees_the_rate_and_the_delay() {
    let port = download_service(pattern(1_000_000));
    let link = format!("--down 8Mbit --delay 30ms --queue infinite --cca reno --forward 80:{port}");
    let script = "echo $EPOCHREALTIME; exec 3</dev/tcp/$LAB_HOST/80; echo $EPOCHREALTIME; \
                  cat <&3 >/dev/null; echo $EPOCHREALTIME";
    measure(|bounds| {
        let scratch = Scratch::new();
        let times = numbers(&shell(&scratch, &link, script).success().stdout);
        bounds
            .of_shell(&stats(&scratch))
            .check("the handshake in ms", 1e3 * (times[1] - times[0]), 60.0..110.0)
            .check("the rate in Mbit/s", 8.0 / (times[2] - times[1]), 5.0..7.8);
    });
}

#[test]
#[ignore = "needs ping"]
fn ping_sees_the_delay_over_both_ip_versions_and_nothing_else_crosses() {
    let script = "for host in $LAB_HOST $LAB_HOST6; do ping -n -c 3 -i 0.2 -W 60 $host; done";
    measure(|bounds| {
        let scratch = Scratch::new();
        let ran = finish(as_ordinary_user(&scratch, &arguments("--delay 30ms", script))).success();
        let rtt = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse::<f64>().ok();
        let rtts: Vec<f64> = ran.stdout.lines().filter_map(rtt).collect();
        assert_eq!(rtts.len(), 6, "{}", ran.stdout);
        let stats = stats(&scratch);
        assert_eq!([&stats["down"]["offered"], &stats["up"]["offered"]], [6, 6]);
        for version in rtts.chunks(3) {
            let least = version.iter().copied().fold(f64::MAX, f64::min);
            bounds.of_shell(&stats).check("the least RTT in ms", least, 60.0..75.0);
        }
    });
}

#[test]
#[ignore = "needs iperf3"]
fn iperf3_gets_the_links_rate_and_the_chosen_cca_at_both_ends() {
    for cca in emulator::kernel::available_ccas().iter().take(3) {
        let link = ["shell", "--down", "30Mbit", "--delay", "2ms", "--cca", cca];
        let server = ["--stats", "stats.json", "--server", "iperf3 -s", "--server-wait", "60s"];
        let client = ["--", "iperf3", "-c", "10.0.0.1", "-R", "-t", "1", "-J"];
        measure(|bounds| {
            let scratch = Scratch::new();
            let ran = finish(as_ordinary_user(&scratch, &[&link[..], &server, &client].concat()));
            let report: Value = serde_json::from_str(&ran.success().stdout).unwrap();
            assert_eq!(report["end"]["sender_tcp_congestion"], **cca);
            assert_eq!(report["end"]["receiver_tcp_congestion"], **cca);
            let mbps = number(&report["end"]["sum_received"], "bits_per_second") / 1e6;
            bounds.of_shell(&stats(&scratch)).check(&format!("{cca} in Mbit/s"), mbps, 20.0..31.0);
        });
    }
}

#[test]
#[ignore = "needs curl"]
fn curl_fetches_from_a_server_at_the_far_end() {
    let server = format!("'{LAB}' serve site --bind $LAB_HOST6");
    let link = ["shell", "--down", "8Mbit", "--delay", "30ms", "--queue", "infinite"];
    let server = ["--stats", "stats.json", "--server", &server, "--server-wait", "60s", "--"];
    let curl = ["curl", "-sfO", "--noproxy", "*", "-w", "%{time_connect} %{time_total}"];
    let arguments = [&link[..], &server, &curl, &["http://[fd00:1ab::1]:8000/file"]].concat();
    measure(|bounds| {
        let scratch = Scratch::new();
        scratch.write("site/file", pattern(1_000_000));
        let times = numbers(&scratch.lab(&arguments).success().stdout);
        assert!(std::fs::read(scratch.path("file")).unwrap() == pattern(1_000_000));
        bounds
            .of_shell(&stats(&scratch))
            .check("the handshake in ms", 1e3 * times[0], 60.0..110.0)
            .check("the rate in Mbit/s", 8.0 / (times[1] - times[0]), 5.0..7.8);
    });
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_mtu_sized_packets_with_right_checksums() {
    let scratch = Scratch::new();
    let port = download_service(pattern(200_000));
    let script = "cat </dev/tcp/$LAB_HOST/80 >/dev/null; cat </dev/tcp/$LAB_HOST6/80 >/dev/null";
    shell(&scratch, &format!("--delay 1ms --pcap link.pcap --forward 80:{port}"), script).success();
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(scratch.path("link.pcap")).args(["-o", "tcp.check_checksum:TRUE"]);
    tshark.args(["-T", "fields", "-e", "tcp.checksum.status", "-e", "tcp.len"]);
    let packets = finish(tshark).success().stdout;
    let lengths =
        packets.lines().map(|line| line.strip_prefix("1\t").expect(line).parse().unwrap());
    let lengths: Vec<u32> = lengths.collect();
    assert!(lengths.iter().all(|length| *length <= 1460) && lengths.iter().sum::<u32>() >= 400_000);
}
