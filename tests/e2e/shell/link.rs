//! What the link does to real packets.

use std::io::Read;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::json;

use super::services::{download_service, pattern, tcp_service, udp_service};
use super::{arguments, finish, shell, stats};
use crate::kernel::as_ordinary_user;
use crate::support::{Ran, Scratch, number};

const PATIENCE: Duration = Duration::from_secs(60);
const FETCH: &str = "cat </dev/tcp/$LAB_HOST/80 >fetched";
const FETCH_IPV6: &str = "cat </dev/tcp/$LAB_HOST6/80 >fetched";

/// Downloads `length` bytes across a link, checks them, and gives the shell's counters.
#[track_caller]
fn download(length: usize, options: &str, script: &str) -> serde_json::Value {
    let (scratch, content) = (Scratch::new(), pattern(length));
    let options = format!("{options} --forward 80:{}", download_service(content.clone()));
    let arguments = arguments(&options, script);
    let on_veth = options.contains("veth");
    finish(if on_veth {
        as_ordinary_user(&scratch, &arguments)
    } else {
        scratch.command(&arguments)
    })
    .success();
    assert!(std::fs::read(scratch.path("fetched")).unwrap() == content, "the download is damaged");
    stats(&scratch)
}

#[test]
fn twenty_megabytes_through_delay_alone_lose_no_packet() {
    let has_tun = std::fs::File::options().write(true).open("/dev/net/tun").is_ok();
    // A plain packet socket outlasts a stall of any length only for a sender with Linux's own limit.
    let plain = "--device veth --sysctl net.ipv4.tcp_wmem=4096,16384,4194304";
    for device in ["--device veth-ring", plain].into_iter().chain(has_tun.then_some("--device tun"))
    {
        let stats = download(20_000_000, &format!("--delay 20ms --cca cubic {device}"), FETCH);
        assert_eq!((&stats["down"]["dropped"], &stats["up"]["dropped"]), (&json!(0), &json!(0)));
        assert_eq!(stats["unordered_drops"], json!({"device": 0, "socket": 0, "backlog": 0}));
        // Offload must not hide packets from the link.
        assert!(number(&stats["down"], "delivered") > 20e6 / 1460.0, "{stats}");
    }
}

#[test]
fn tcp_survives_every_impairment_on_both_devices_and_both_ip_versions() {
    let link = "--down 50Mbit --queue droptail:packets=20 --delay 2ms --down-loss 2% \
                --duplicate 2% --jitter 1ms --reorder true";
    for (device, script) in
        [("", FETCH_IPV6), ("--device veth", FETCH), ("--device veth-ring", FETCH_IPV6)]
    {
        let stats = download(600_000, &format!("{link} {device}"), script);
        assert!(number(&stats["down"]["drops"], "loss") > 0.0, "{stats}");
    }
}

#[test]
fn the_receivers_checksum_catches_every_corrupted_packet() {
    // A flipped header length is caught even sooner, and InErrs counts both.
    let count = "sleep 0.1; awk '/^Tcp: [0-9]/ { print $14, $16 }' /proc/net/snmp >&2";
    for (device, fetch) in
        [("", FETCH), ("--device veth", FETCH_IPV6), ("--device veth-ring", FETCH)]
    {
        let (scratch, content) = (Scratch::new(), pattern(600_000));
        let port = download_service(content.clone());
        let options = format!("--delay 2ms --down-corrupt 5% {device} --forward 80:{port}");
        let script = format!("{fetch}; {{ {count}; }} 2>errors");
        shell(&scratch, &options, &script).success();
        assert!(std::fs::read(scratch.path("fetched")).unwrap() == content, "it is damaged");
        let (corrupted, errors) =
            (number(&stats(&scratch)["down"], "corrupted"), scratch.read("errors"));
        let errors: Vec<f64> = errors.split_whitespace().map(|it| it.parse().unwrap()).collect();
        assert!((8.0..45.0).contains(&corrupted), "{corrupted}");
        // A flipped port is no error of the connection's, and the last may come after the count.
        assert!(
            errors.iter().all(|it| (corrupted - 2.0..=corrupted).contains(it)),
            "{errors:?} of {corrupted}"
        );
    }
}

#[test]
fn tcp_fits_its_packets_to_the_mtu() {
    for (mtu, device, script) in [(600.0, "", FETCH), (1280.0, "--device veth", FETCH_IPV6)] {
        let down = &download(600_000, &format!("--mtu {mtu} {device}"), script)["down"];
        let mean = number(down, "delivered_bytes") / number(down, "delivered");
        assert!((0.9 * mtu..=mtu).contains(&mean) && down["dropped"] == 0, "{down}");
    }
}

#[test]
fn a_download_is_never_faster_than_the_link() {
    let began = Instant::now();
    download(500_000, "--down 8Mbit --delay 100ms --precise", FETCH);
    assert!(began.elapsed() > Duration::from_millis(500 + 300));
}

#[test]
fn marks_reach_tcp_in_place_of_drops() {
    // The first window alone keeps this queue above CoDel's target for longer than its interval.
    let link = "--down 400kbit --down-queue codel:ecn=true --ecn --cca reno";
    for script in [FETCH, FETCH_IPV6] {
        let script = format!(
            "{script}; grep -hA1 '^IpExt: In' /proc/net/netstat >v4; cat /proc/net/snmp6 >v6; \
                              grep -Eq 'Ip6InCEPkts\\s+[1-9]' v6 || test $(tail -1 v4 | cut -d' ' -f18) -gt 0"
        );
        let stats = download(25_000, link, &script);
        assert!(number(&stats["down"], "marked") > 0.0, "{stats}");
    }
}

#[test]
fn drophead_with_a_byte_limit_keeps_the_newest_of_mixed_sizes() {
    let (scratch, (arrivals, arrived)) = (Scratch::new(), mpsc::channel());
    let port = udp_service(move |datagram| {
        arrivals
            .send(std::str::from_utf8(datagram).unwrap().trim().parse::<u32>().unwrap())
            .unwrap();
        Vec::new()
    });
    let options = format!("--up 50kbit --up-queue drophead:bytes=3000 --forward 9:{port}");
    let script =
        "exec >/dev/udp/$LAB_HOST/9; for n in {1..200}; do printf %$((n % 3 * 450 + 20))d $n; done";
    shell(&scratch, &options, script).success();
    let up = &stats(&scratch)["up"];
    assert!(
        number(up, "dropped") > 0.0 && number(up, "delivered") + number(up, "dropped") == 200.0,
        "{up}"
    );
    let received: Vec<u32> = (0..number(up, "delivered") as u32)
        .map(|_| arrived.recv_timeout(PATIENCE).unwrap())
        .collect();
    // The last six make 2988 bytes, so they all fit.
    assert!(
        received.is_sorted() && received.ends_with(&[195, 196, 197, 198, 199, 200]),
        "{received:?}"
    );
}

#[test]
fn codels_drops_appear_in_the_log() {
    let scratch = Scratch::new();
    let burst = "dd bs=1000 count=100 if=/dev/zero >/dev/udp/$LAB_HOST/9";
    let options = format!(
        "--up 1Mbit --up-queue codel --drop-log drops.csv --forward 9:{}",
        udp_service(|_| Vec::new())
    );
    shell(&scratch, &options, burst).success();
    let logged = scratch.read("drops.csv").matches(",up,codel,1028,").count();
    assert!(logged > 0);
    assert_eq!(stats(&scratch)["up"]["drops"], json!({"codel": logged}));
}

#[test]
fn udp_is_forwarded_both_ways_even_in_fragments() {
    let port = udp_service(|datagram| vec![format!("got {}\n", datagram.len()).into_bytes()]);
    let script = "for host in $LAB_HOST $LAB_HOST6; do exec 3<>/dev/udp/$host/53; \
                  dd bs=4000 count=1 if=/dev/zero >&3; dd bs=100 count=1 <&3; done";
    let ran = shell(&Scratch::new(), &format!("--delay 1ms --forward 53:{port}"), script);
    assert_eq!(ran.success().stdout, "got 4000\ngot 4000\n");
}

#[test]
fn what_was_sent_arrives_although_the_command_has_ended() {
    let (scratch, (uploads, uploaded)) = (Scratch::new(), mpsc::channel());
    let port = tcp_service(move |mut stream| {
        let mut content = Vec::new();
        uploads.send(stream.read_to_end(&mut content).map(|_| content).ok()).unwrap();
    });
    scratch.write("upload", pattern(60_000));
    let options = format!("--up 2Mbit --delay 50ms --forward 80:{port}");
    shell(&scratch, &options, "cat upload >/dev/tcp/$LAB_HOST/80").success();
    assert!(uploaded.recv_timeout(PATIENCE).unwrap() == Some(pattern(60_000)));
}

#[test]
fn a_server_that_never_stops_sending_does_not_hold_the_shell() {
    let scratch = Scratch::new();
    let flood = "bash -c 'for n in {1..6000}; do echo >/dev/udp/$LAB_CLIENT/9; sleep 0.01; done; touch done'";
    let options = ["shell", "--delay", "50ms", "--server-wait", "0s", "--server", flood];
    scratch.lab(&[&options[..], &["--", "sleep", "0.2"]].concat()).success();
    assert!(!scratch.path("done").exists());
}

#[test]
fn twenty_shells_started_together_all_work() {
    let (scratch, port) = (Scratch::new(), download_service(b"hello".to_vec()));
    let options = format!("--down 10Mbit --delay 5ms --forward 80:{port}");
    let start = |_| {
        let mut command = scratch.command(&arguments(&options, "cat </dev/tcp/$LAB_HOST/80"));
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    for shell in (0..20).map(start).collect::<Vec<_>>() {
        assert_eq!(Ran::from(shell.wait_with_output().unwrap()).success().stdout, "hello");
    }
}

#[test]
fn a_trace_of_one_large_number_is_warned_of() {
    let scratch = Scratch::new();
    scratch.write("slow.trace", "500000\n");
    let ran = shell(&scratch, "--down slow.trace", "true").success();
    assert!(ran.stderr.contains("one packet every 500 s"), "{}", ran.stderr);
}

#[test]
fn bad_options_are_refused_before_the_command_runs() {
    let scratch = Scratch::new();
    for (options, words) in [
        ("--down 1Mbit --queue droptail:packts=10", &["--queue", "packts", "packets"][..]),
        ("--down-delay -5ms", &["--down-delay"]),
        ("--down no-such.trace", &["no-such.trace"]),
        ("--cca cubik", &["cubik", "reno"]),
        ("--sysctl net.ipv4.tcp_sock=1", &["net.ipv4.tcp_sock"]),
        ("--sysctl kernel.no_such_setting=1", &["only settings under `net.`"]),
        ("--forward 0", &["65535"]),
        ("--forward 80 --forward 80:81", &["port 80"]),
        ("--pcap no/folder.pcap", &["no/folder.pcap"]),
    ] {
        shell(&scratch, options, "touch ran").refused(words);
    }
    assert!(!scratch.path("ran").exists());
}

#[test]
fn no_output_replaces_a_trace_or_another_output() {
    let scratch = Scratch::new();
    scratch.write("trace", "1\n");
    shell(&scratch, "--down trace --pcap ./trace", "true").refused(&["--pcap and a trace"]);
    assert_eq!(scratch.read("trace"), "1\n");
    shell(&scratch, "--drop-log stats.json", "true").refused(&["--stats and --drop-log"]);
    shell(&scratch, "--pcap /dev/null --drop-log /dev/null", "true").success();
}

#[test]
fn settings_apply_inside_and_leave_the_host_alone() {
    let files = ["tcp_sack", "tcp_congestion_control", "tcp_wmem"]
        .map(|it| format!("/proc/sys/net/ipv4/{it}"));
    let on_host = || files.each_ref().map(|file| std::fs::read_to_string(file).unwrap());
    let before = on_host();
    let options = "--down 2Gbit --up 1Gbit --delay 50ms --cca reno --sysctl net.ipv4.tcp_sack=0";
    let ran = shell(&Scratch::new(), options, &format!("cat {}", files.join(" "))).success();
    let inside: Vec<&str> = ran.stdout.split_whitespace().collect();
    assert_eq!(inside[..2], ["0", "reno"]);
    assert!(inside[4].parse::<u64>().unwrap() >= 50_000_000, "{inside:?}");
    assert_eq!(on_host(), before);
}

#[test]
fn a_refused_shell_leaves_earlier_outputs_as_they_were() {
    let scratch = Scratch::new();
    let outputs = ["stats.json", "old.pcap", "old.csv"];
    outputs.iter().for_each(|name| drop(scratch.write(name, "earlier")));
    for mistake in ["--cca cubik", "--sysctl net.no_such=1", "--forward 80 --forward 80:81"] {
        shell(&scratch, mistake, "true").refused(&[]);
        shell(&scratch, &format!("{mistake} --pcap old.pcap --drop-log old.csv"), "true")
            .refused(&[]);
    }
    shell(&scratch, "--pcap old.pcap --drop-log no/folder", "true").refused(&["no/folder"]);
    scratch.lab(&["shell", "--stats", "old.csv", "--", "./old.csv"]).refused(&["the command"]);
    assert_eq!(outputs.map(|name| scratch.read(name)), ["earlier"; 3]);
}
