//! What iperf3 and ping print. The lines have the layout of the real programs', with made-up figures.

use serde_json::{Value, json};
use traces::Direction::{Down, Up};

use super::*;

pub const IPERF3_TEXT: &str = "Connecting to host 192.0.2.7, port 5201
Reverse mode, remote host 192.0.2.7 is sending
[  5] local 192.0.2.9 port 50001 connected to 192.0.2.7 port 5201
[  7] local 192.0.2.9 port 50002 connected to 192.0.2.7 port 5201
[ ID] Interval           Transfer     Bitrate
[  5]   0.00-1.00   sec  5.96 MBytes  50.0 Mbits/sec                  (omitted)
[  7]   0.00-1.00   sec  5.96 MBytes  50.0 Mbits/sec                  (omitted)
[SUM]   0.00-1.00   sec  11.9 MBytes   100 Mbits/sec                  (omitted)
- - - - - - - - - - - - - - - - - - - - - - - - -
[  5]   0.00-1.00   sec   122 KBytes  1.00 Mbits/sec
[  7]   0.00-1.00   sec   244 KBytes  2.00 Mbits/sec
[SUM]   0.00-1.00   sec   366 KBytes  3.00 Mbits/sec
- - - - - - - - - - - - - - - - - - - - - - - - -
[  5]   1.00-1.50   sec  0.00 Bytes  0.00 bits/sec
[  7]   1.00-1.50   sec  36.6 KBytes   600 Kbits/sec
[SUM]   1.00-1.50   sec  36.6 KBytes   600 Kbits/sec
- - - - - - - - - - - - - - - - - - - - - - - - -
[ ID] Interval           Transfer     Bitrate         Retr
[SUM]   0.00-1.52   sec   900 KBytes  4.85 Mbits/sec    3             sender
[SUM]   0.00-1.50   sec   403 KBytes  2.20 Mbits/sec                  receiver

iperf Done.
";
const UDP_SENDER: &str = "Connecting to host 192.0.2.7, port 5201
[ ID] Interval           Transfer     Bitrate         Total Datagrams
[  5]   0.00-1.00   sec  11.9 MBytes   100 Mbits/sec  8632
[  5]   1.00-2.00   sec  11.9 MBytes   100 Mbits/sec  8633
[ ID] Interval           Transfer     Bitrate         Jitter    Lost/Total Datagrams
[  5]   0.00-2.00   sec  23.8 MBytes   100 Mbits/sec  0.000 ms  0/17265 (0%)  sender
[  5]   0.00-2.00   sec  1.19 MBytes  5.00 Mbits/sec  0.412 ms  16402/17265 (95%)  receiver
";
const UDP_RECEIVER: &str = "Accepted connection from 192.0.2.9, port 50000
[ ID] Interval           Transfer     Bitrate         Jitter    Lost/Total Datagrams
[  5]   0.00-1.00   sec   488 KBytes  4.00 Mbits/sec  0.300 ms  8287/8632 (96%)
[  5]   1.00-2.00   sec   732 KBytes  6.00 Mbits/sec  0.412 ms  8115/8633 (94%)
";
pub const PING: &str = "PING host (192.0.2.7) 56(84) bytes of data.
[1700000000.530000] 64 bytes from host (192.0.2.7): icmp_seq=2 ttl=60 time=30.0 ms
[1700000000.540000] 64 bytes from host (192.0.2.7): icmp_seq=2 ttl=60 time=40.0 ms (DUP!)
[1700000001.500000] no answer yet for icmp_seq=3
[1700000001.550000] 64 bytes from host (192.0.2.7): icmp_seq=4 ttl=60 time=50.0 ms

--- host ping statistics ---
5 packets transmitted, 2 received, +1 duplicates, 60% packet loss, time 2000ms
rtt min/avg/max/mdev = 30.000/40.000/50.000/8.165 ms
";
const STEPS: [(f64, f64); 2] = [(1.0, 3.0), (0.5, 0.6)];

fn sum(start: f64, end: f64, mbps: f64, sender: bool) -> Value {
    json!({"start": start, "end": end, "bytes": mbps * 125e3 * (end - start),
           "bits_per_second": mbps * 1e6, "omitted": false, "sender": sender})
}

pub fn iperf3_json() -> Value {
    let mut omitted = sum(0.0, 1.0, 100.0, false);
    omitted["omitted"] = true.into();
    json!({
        "start": {"connecting_to": {}, "test_start": {"protocol": "TCP", "reverse": 1}},
        "intervals": [{"sum": omitted}, {"sum": sum(0.0, 1.0, 3.0, false)}, {"sum": sum(1.0, 1.5, 0.6, false)}],
        "end": {"sum_received": sum(0.0, 1.5, 2.2, false)},
    })
}

pub fn iperf3_stream(report: &Value) -> String {
    let event = |name: &str, data: &Value| format!("{}\n", json!({"event": name, "data": data}));
    let intervals =
        report["intervals"].as_array().unwrap().iter().map(|one| event("interval", one));
    event("start", &report["start"])
        + &intervals.collect::<String>()
        + &event("end", &report["end"])
}

fn lines_of(text: &str, change: impl Fn(&str) -> Option<String>) -> String {
    text.lines().filter_map(change).map(|line| line + "\n").collect()
}

#[test]
fn every_form_of_one_iperf3_test_is_one_trace() {
    for content in [
        IPERF3_TEXT.to_owned(),
        lines_of(IPERF3_TEXT, |line| Some(format!("[2024-05-01 12:00:00] bus:  {line}"))),
        lines_of(IPERF3_TEXT, |line| line.contains("SUM").then(|| line.into())),
        lines_of(IPERF3_TEXT, |line| (!line.contains("SUM")).then(|| line.into())),
        format!("warning: a message\n{:#}", iperf3_json()),
        iperf3_stream(&iperf3_json()),
    ] {
        assert_eq!(steps(&content, ""), STEPS, "{content}");
        assert_eq!(warnings(&content, ""), "", "{content}");
        assert_eq!(open(&content, "format=iperf3").unwrap().format, "iperf3");
    }
    let in_bytes = "[  5]   0.00-1.00   sec  1000 KBytes  1000 KBytes/sec\n";
    assert_eq!(steps(in_bytes, ""), [(1.0, 8.192)]);
}

#[test]
fn a_test_that_is_cut_short_keeps_its_whole_intervals() {
    let (json, stream) = (format!("{:#}", iperf3_json()), iperf3_stream(&iperf3_json()));
    for (content, mark) in
        [(IPERF3_TEXT, "0 Kbits/sec\n- -"), (&json, "600000"), (&stream, "600000")]
    {
        let cut = &content[..content.find(mark).unwrap()];
        assert_eq!(steps(cut, ""), STEPS[..1], "{cut}");
        assert!(warnings(cut, "").contains("cut short"));
    }
    let failed = json!({"start": {}, "intervals": [], "error": "unable to connect to server"});
    assert_refused(open(failed.to_string(), ""), &["unable to connect", "iperf3"]);
    assert_refused(open(IPERF3_TEXT.replace("3.00 M", "3.00 X"), ""), &["line 12", "iperf3"]);
}

#[test]
fn the_receivers_figures_come_before_the_senders() {
    assert_eq!(steps(UDP_SENDER, ""), [(1.0, 5.0); 2]);
    assert!(warnings(UDP_SENDER, "").contains("--get-server-output"));
    let sent = json!({
        "start": {"test_start": {"protocol": "UDP", "reverse": 0}},
        "intervals": [{"sum": sum(0.0, 2.0, 100.0, true)}],
        "end": {"sum": {"bits_per_second": 100e6, "lost_percent": 95}},
    });
    assert_eq!(steps(&sent.to_string(), ""), [(2.0, 5.0)]);
    let (mut with_text, mut with_json) = (sent.clone(), sent);
    with_text["server_output_text"] = UDP_RECEIVER.into();
    with_json["server_output_json"] = json!({"intervals": [{"sum": sum(0.0, 1.0, 4.0, false)}, {"sum": sum(1.0, 2.0, 6.0, false)}]});
    let both = format!("{UDP_SENDER}\nServer output:\n{UDP_RECEIVER}");
    for content in [UDP_RECEIVER, &both, &with_text.to_string(), &with_json.to_string()] {
        assert_eq!(steps(content, "direction=up"), [(1.0, 4.0), (1.0, 6.0)], "{content}");
        assert_eq!(warnings(content, ""), "");
    }
}

#[test]
fn a_log_of_several_tests_serves_both_directions() {
    let both_ways = "[  5][TX-C]   0.00-1.00   sec   122 KBytes  1.00 Mbits/sec    0   64.0 KBytes\n\
                     [  7][RX-C]   0.00-1.00   sec   366 KBytes  3.00 Mbits/sec\n";
    let json = json!({"start": {}, "intervals":
        [{"sum": sum(0.0, 1.0, 1.0, true), "sum_bidir_reverse": sum(0.0, 1.0, 3.0, false)}]});
    let in_turn = format!("{UDP_SENDER}{IPERF3_TEXT}");
    for (content, up) in [(both_ways, 1.0), (&json.to_string(), 1.0), (&in_turn, 5.0)] {
        let first = |way| steps_of(&open_as(Purpose::Rate(way), content, "").unwrap().trace)[0].1;
        assert_eq!([first(Down), first(Up)], [3.0, up], "{content}");
    }
    assert_eq!(steps(&IPERF3_TEXT.repeat(2), ""), STEPS.repeat(2));
    assert!(warnings(&iperf3_json().to_string().repeat(2), "").contains("2 tests"));
    assert_refused(open(IPERF3_TEXT, "direction=up"), &["uplink"]);
}

#[test]
fn ping_gives_round_trips_and_losses() {
    let macos = "PING host (192.0.2.7): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.7: icmp_seq=3 ttl=60 time=50.000 ms
64 bytes from 192.0.2.7: icmp_seq=1 ttl=60 time=30.000 ms
5 packets transmitted, 2 packets received, 60.0% packet loss
";
    let windows = "Pinging 192.0.2.7 with 32 bytes of data:
Request timed out.
Reply from 192.0.2.7: bytes=32 time=30ms TTL=60
Zeitüberschreitung der Anforderung.
Antwort von 192.0.2.7: Bytes=32 Zeit=50ms TTL=60
Reply from 192.0.2.1: Destination host unreachable.

    Minimum = 30ms, Maximum = 50ms, Average = 40ms
";
    let unstamped = lines_of(PING, |line| Some(line.rsplit("] ").next()?.into()));
    for (content, options) in
        [(PING, ""), (&unstamped, ""), (macos, "step=0.5s"), (windows, "step=0.5s")]
    {
        assert_eq!(rtts(content, options), [(1.5, 30.0), (1.0, 50.0)], "{content}");
        assert_eq!(
            losses(content, options),
            [1.0, 0.0, 1.0, 0.0, 1.0].map(|loss| (0.5, loss)),
            "{content}"
        );
        assert_refused(open(content, options), &["no rate", "trace:FILE", "ping"]);
    }
    assert_eq!(losses(PING, "average=5s"), [(2.5, 0.6)]);
    assert_eq!(rtts(PING, "average=1s"), [(1.0, 30.0), (1.0, 40.0), (0.5, 50.0)]);
    let wrapped = "seq=65535 ttl=9 time=30 ms\nseq=1 ttl=9 time=50 ms\n";
    assert_eq!(losses(wrapped, ""), [(1.0, 0.0), (1.0, 1.0), (1.0, 0.0)]);
}
