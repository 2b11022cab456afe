//! The files that record a link, and the model against logs that Mahimahi wrote.

use std::path::{Path, PathBuf};
use std::process::Command;

use base::{Seed, Time};
use emulator::capture::{Capture, CaptureError, LogHeading};
use emulator::link::{Direction, PathConfig};
use emulator::network::{Change, LinkId, Network, Topology};
use emulator::virtual_net::{self, Options};
use etherparse::{SlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;
use tempfile::NamedTempFile;

use crate::support::*;
use crate::virtual_net::{echo, ping};

/// The file that `add` asks for, after `probes` have crossed.
fn recorded(
    link: &PathConfig,
    probes: &[Probe],
    add: impl FnOnce(&mut Capture, &Path) -> Result<(), CaptureError>,
) -> String {
    let (file, mut capture) = (NamedTempFile::new().unwrap(), Capture::default());
    add(&mut capture, file.path()).unwrap();
    cross_with(link, probes, Seed(1), capture.taps());
    capture.finish().unwrap();
    std::fs::read_to_string(file).unwrap()
}

fn mahimahi_log(link: &PathConfig, probes: &[Probe]) -> String {
    let heading = LogHeading { command_line: "two\nlines".into(), ..LogHeading::default() };
    recorded(link, probes, |capture, path| {
        capture.mahimahi_log(path, Direction::Down, link.down.capacity.as_ref(), &heading)
    })
}

fn events(log: &str) -> Vec<&str> {
    log.lines().filter(|line| !line.starts_with('#')).collect()
}

/// Three pings of 100 bytes over a round trip of 40 ms.
fn captured_pings() -> NamedTempFile {
    pings_into(Capture::pcap)
}

fn pings_into(add: impl Fn(&mut Capture, &Path) -> Result<(), CaptureError>) -> NamedTempFile {
    let (file, mut capture) = (NamedTempFile::new().unwrap(), Capture::default());
    add(&mut capture, file.path()).unwrap();
    let options = Options { taps: capture.taps(), ..Options::default() };
    virtual_net::run(&path(&[("delay", "20ms")]), Seed(1), options, async |ends, _| {
        let (server, socket) = (echo(&ends), ends.client.udp(0).unwrap());
        for _ in 0..3 {
            ping(&*socket, server, &[7; 100]).await;
        }
    })
    .unwrap();
    capture.finish().unwrap();
    file
}

#[test]
fn the_mahimahi_log_has_its_lines_in_its_order() {
    let (link, _) = traced(&opportunities(&[1, 4, 4, 6]), &[("queue", "droptail:bytes=1650")]);
    let log = mahimahi_log(&link, &probes([(1_900, 1500), (2_000, 100), (2_100, 40)]));
    assert_eq!(
        events(&log).join(", "),
        "1 # 1504, 1 + 1504, 2 + 104, 2 + 44, 2 d 1 44, 4 # 1504, 4 - 1504 3, 4 # 1504, 4 - 104 2"
    );
    assert!(log.starts_with("# mahimahi mm-link (Downlink) ["), "{log}");
    assert!(log.contains("\n# base timestamp: 0\n"), "{log}");
}

#[test]
fn a_rate_is_logged_as_opportunities() {
    let log = mahimahi_log(&path(&[("down", "6Mbit")]), &probes([(3_000, 1500)]));
    assert_eq!(events(&log), ["2 # 1504", "3 + 1504", "4 # 1504", "5 - 1504 2"]);
}

#[test]
fn codels_drops_are_in_both_logs() {
    let (link, _) = traced(&opportunities(&[1]), &[("queue", "codel")]);
    let flood = steady(2000, 500);
    let drops = cross(&link, &flood).dropped.len();
    assert!(drops > 10);
    let log = mahimahi_log(&link, &flood);
    assert_eq!(log.matches(" d 1 1504\n").count(), drops);
    assert!(
        events(&log).is_sorted_by_key(|line| line
            .split(' ')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap())
    );
    assert_eq!(recorded(&link, &flood, Capture::drop_log).matches(",down,codel,").count(), drops);
}

#[test]
fn the_drop_log_gives_time_cause_and_flow() {
    let link =
        path(&[("down", "12Mbit"), ("queue", "droptail:packets=1"), ("loss", "0 for 1s, 1")]);
    let arrivals = probes([(0, 1500), (1, 1500), (2, 600), (1_500_000, 40)]);
    assert_eq!(
        recorded(&link, &arrivals, Capture::drop_log),
        "time_s,direction,cause,bytes,source_port,destination_port\n\
         0.000002,down,queue-full,600,1,40000\n\
         1.500000,down,loss,40,1,40000\n"
    );
}

#[test]
fn a_full_disk_is_an_error_and_does_not_hold_up_the_link() {
    let mut capture = Capture::default();
    let link = path(&[("down", "1Gbit")]);
    capture
        .mahimahi_log(Path::new("/dev/full"), Direction::Down, None, &LogHeading::default())
        .unwrap();
    assert_eq!(
        cross_with(&link, &steady(60_000, 20), Seed(1), capture.taps()).delivered.len(),
        60_000
    );
    let error = capture.finish().unwrap_err().to_string();
    assert!(error.starts_with("cannot write /dev/full: No space left"), "{error}");
}

#[test]
fn a_capture_holds_what_the_client_sent_and_received() {
    let mut reader = PcapReader::new(captured_pings().reopen().unwrap()).unwrap();
    let mut seen = Vec::new();
    while let Some(packet) = reader.next_packet().transpose().unwrap() {
        let sliced = SlicedPacket::from_ip(packet.data()).unwrap();
        let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("{sliced:?}") };
        assert_eq!(udp.payload(), [7; 100]);
        seen.push((packet.timestamp().as_millis(), udp.destination_port() == 7));
    }
    assert_eq!(seen, [(0, true), (40, false), (40, true), (80, false), (80, true), (120, false)]);
}

#[test]
fn a_capture_can_be_taken_at_the_server_and_cut_short() {
    let file = pings_into(|capture, to| capture.pcap_at(to, Direction::Down, 40.try_into().ok()));
    let mut reader = PcapReader::new(file.reopen().unwrap()).unwrap();
    let mut seen = Vec::new();
    while let Some(packet) = reader.next_packet().transpose().unwrap() {
        assert_eq!((packet.data().len(), packet.orig_len()), (40, 128));
        seen.push(packet.timestamp().as_millis());
    }
    assert_eq!(seen, [20, 20, 60, 60, 100, 100]);
}

#[test]
fn the_mahimahi_log_follows_a_change_of_capacity() {
    let (file, mut capture) = (NamedTempFile::new().unwrap(), Capture::default());
    let (link, heading) = (path(&[("down", "12Mbit")]), LogHeading::default());
    let capacity = link.down.capacity.as_ref();
    capture.mahimahi_log(file.path(), Direction::Down, capacity, &heading).unwrap();
    let mut network = Network::<Probe>::new(&Topology::single(&link, Seed(1)), capture.taps());
    let slower = Change::to(LinkId::FIRST, &path(&[("down", "4Mbit")]));
    network.apply(Time::from_millis(2), &slower);
    network.finish(Time::from_millis(9));
    capture.finish().unwrap();
    let log = std::fs::read_to_string(file.path()).unwrap();
    assert_eq!(events(&log), ["1 # 1504", "2 # 1504", "5 # 1504", "8 # 1504"]);
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_a_capture_and_finds_its_checksums_good() {
    let file = captured_pings();
    let options = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields \
                   -e ip.len -e ip.checksum.status -e udp.checksum.status -r";
    let output = Command::new("tshark").args(options.split(' ')).arg(file.path()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "128\t1\t1\n".repeat(6));
}

#[test]
#[ignore = "needs LAB_DATA"]
fn the_arrivals_in_mahimahis_logs_give_the_same_logs_line_for_line() {
    let root = PathBuf::from(std::env::var("LAB_DATA").expect("set LAB_DATA"));
    let folder =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join("reference/mahimahi-link");
    let queues = [
        ("infinite", "infinite"),
        ("droptail-packets-20", "droptail:packets=20"),
        ("droptail-bytes-15000", "droptail:bytes=15000"),
        ("drophead-packets-20", "drophead:packets=20"),
    ];
    for (trace, (name, queue)) in
        ["a", "b"].into_iter().flat_map(|trace| queues.map(|queue| (trace, queue)))
    {
        let theirs = std::fs::read_to_string(folder.join(format!("{trace}-{name}.log"))).unwrap();
        let base = theirs.lines().find_map(|line| line.strip_prefix("# base timestamp: "));
        let base: u64 = base.unwrap().parse().unwrap();
        let theirs: Vec<(u64, &str)> = events(&theirs)
            .into_iter()
            .map(|line| line.split_once(' ').unwrap())
            .map(|(millis, rest)| (millis.parse::<u64>().unwrap() - base, rest))
            .collect();
        let arrivals = probes(theirs.iter().filter_map(|(millis, rest)| {
            Some((millis * 1000, rest.strip_prefix("+ ")?.parse::<u32>().unwrap() - 4))
        }));
        let trace = traces::open(&format!("{trace}.trace"), &folder).unwrap().trace;
        let ours = mahimahi_log(&traced(&trace, &[("queue", queue)]).0, &arrivals);
        let ours = events(&ours);
        for (index, (millis, rest)) in theirs.iter().enumerate() {
            match ours.get(index) {
                Some(line) => {
                    assert_eq!(*line, format!("{millis} {rest}"), "{name}, event {index}")
                }
                // Their log goes on idling after the last packet.
                None => assert_eq!(*rest, "# 1504"),
            }
        }
    }
}
