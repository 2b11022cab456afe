//! The programs that people really run in a shell.

use std::process::Command;

use serde_json::Value;

use super::services::{download_service, pattern};
use super::{arguments, finish, shell, stats};
use crate::kernel::as_ordinary_user;
use crate::support::{LAB, Scratch, number};

#[test]
#[ignore = "needs ping"]
fn ping_sees_the_delay_over_both_ip_versions_and_nothing_else_crosses() {
    let scratch = Scratch::new();
    let script = "ping -n -c 1 -W 60 $LAB_HOST && ping -n -c 1 -W 60 $LAB_HOST6";
    let ran = finish(as_ordinary_user(&scratch, &arguments("--delay 30ms", script))).success();
    let rtt = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse::<f64>().ok();
    let rtts: Vec<f64> = ran.stdout.lines().filter_map(rtt).collect();
    assert!(rtts.len() == 2 && rtts.iter().all(|rtt| *rtt >= 60.0), "{}", ran.stdout);
    let stats = stats(&scratch);
    assert_eq!([&stats["down"]["offered"], &stats["up"]["offered"]], [2, 2]);
}

#[test]
#[ignore = "needs iperf3"]
fn iperf3_gets_the_chosen_cca_at_both_ends() {
    for cca in emulator::kernel::available_ccas().iter().take(3) {
        let scratch = Scratch::new();
        let link = ["shell", "--down", "30Mbit", "--delay", "2ms", "--cca", cca];
        let server = ["--server", "iperf3 -s", "--server-wait", "60s", "--"];
        let client = ["iperf3", "-c", "10.0.0.1", "-R", "-n", "1M", "-J"];
        let ran = finish(as_ordinary_user(&scratch, &[&link[..], &server, &client].concat()));
        let report: Value = serde_json::from_str(&ran.success().stdout).unwrap();
        assert_eq!(report["end"]["sender_tcp_congestion"], **cca);
        assert_eq!(report["end"]["receiver_tcp_congestion"], **cca);
        assert!(number(&report["end"]["sum_received"], "bytes") > 500e3);
    }
}

#[test]
#[ignore = "needs curl"]
fn curl_fetches_from_a_server_at_the_far_end() {
    let scratch = Scratch::new();
    scratch.write("site/file", pattern(1_000_000));
    let server = format!("'{LAB}' serve site --bind $LAB_HOST6");
    let link = ["shell", "--down", "40Mbit", "--server", &server, "--server-wait", "60s", "--"];
    let curl =
        ["curl", "-sfO", "--noproxy", "*", "-w", "%{time_total}", "http://[fd00:1ab::1]:8000/file"];
    let ran = scratch.lab(&[&link[..], &curl].concat()).success();
    assert!(ran.stdout.replace(',', ".").parse::<f64>().unwrap() >= 0.2);
    assert!(std::fs::read(scratch.path("file")).unwrap() == pattern(1_000_000));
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
