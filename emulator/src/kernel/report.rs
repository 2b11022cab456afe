//! What a cell measured about itself, with the kernel's own counts of drops from /proc.

use std::ops::Add;
use std::time::Duration;
use std::{fmt, fs, io};

use hdrhistogram::Histogram;

use crate::link::PathStats;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// What the first link did. Monitors have every link's, also after the run.
    pub stats: PathStats,
    pub lateness: Lateness,
    pub unordered_drops: UnorderedDrops,
    /// The longest that the thread that moves packets stood still, with or without packets to move:
    /// a stopped process, a suspended machine, a capture waiting for the disk. It may be up to
    /// 50 ms short.
    pub stall: Duration,
}

/// How long after the model's time packets were handed to the receiving end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Lateness {
    pub p50: Duration,
    pub p99: Duration,
    pub max: Duration,
}

/// Losses that the link model did not order. A burst that was dropped whole counts once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct UnorderedDrops {
    /// Between a sender and the link.
    pub device: u64,
    /// In a receiving socket that was full.
    pub socket: u64,
    /// Between the link and the receiver's network stack.
    pub backlog: u64,
}

impl Report {
    /// The most that the 99th percentile of lateness may be in a run that kept up.
    pub const LATENESS_LIMIT: Duration = Duration::from_millis(2);

    /// The longest [`stall`](Self::stall) of a run that kept up.
    pub const STALL_LIMIT: Duration = Duration::from_millis(100);

    /// Whether the packets saw the link that was asked for, and not the machine's limits.
    pub fn kept_up(&self) -> bool {
        self.shortfall().is_none()
    }

    /// How the machine fell short, in words, if it did.
    pub fn shortfall(&self) -> Option<String> {
        let late = (self.lateness.p99 > Self::LATENESS_LIMIT).then(|| {
            format!(
                "1 % of packets were {:.1} ms late or more",
                self.lateness.p99.as_secs_f64() * 1e3
            )
        });
        let dropped = (self.unordered_drops.total() > 0).then(|| self.unordered_drops.to_string());
        let stalled = (self.stall > Self::STALL_LIMIT)
            .then(|| format!("the emulator stood still for {:.1} s", self.stall.as_secs_f64()));
        stalled
            .into_iter()
            .chain(late)
            .chain(dropped)
            .reduce(|first, second| format!("{first}, and {second}"))
    }
}

impl Lateness {
    pub(super) fn from_micros(histogram: &Histogram<u64>) -> Lateness {
        let at = |quantile| Duration::from_micros(histogram.value_at_quantile(quantile));
        Lateness { p50: at(0.5), p99: at(0.99), max: Duration::from_micros(histogram.max()) }
    }
}

impl UnorderedDrops {
    pub fn total(&self) -> u64 {
        self.device + self.socket + self.backlog
    }
}

impl Add for UnorderedDrops {
    type Output = UnorderedDrops;

    fn add(self, other: UnorderedDrops) -> UnorderedDrops {
        UnorderedDrops {
            device: self.device + other.device,
            socket: self.socket + other.socket,
            backlog: self.backlog + other.backlog,
        }
    }
}

impl fmt::Display for UnorderedDrops {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let UnorderedDrops { device, socket, backlog } = self;
        write!(
            f,
            "{} packets were dropped outside the link ({device} by a device, {socket} by a full \
             socket, {backlog} by the backlog)",
            self.total()
        )
    }
}

/// Drops for want of room in a socket, by table.
const SOCKET_DROPS: [(&str, &str); 6] = [
    ("Udp:", "RcvbufErrors"),
    ("Udp:", "MemErrors"),
    ("TcpExt:", "TCPBacklogDrop"),
    ("TcpExt:", "TCPRcvQDrop"),
    ("TcpExt:", "TCPOFODrop"),
    ("TcpExt:", "PFMemallocDrop"),
];

/// What the calling thread's namespace has dropped at `devices` and, if asked, in its sockets.
pub(super) fn read_drops<'a>(
    devices: impl Iterator<Item = &'a str>,
    with_sockets: bool,
) -> io::Result<UnorderedDrops> {
    let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let table = read("dev")?;
    let mut drops =
        devices.fold(UnorderedDrops::default(), |sum, device| sum + device_drops(&table, device));
    if with_sockets {
        // The last file is absent where IPv6 is.
        drops.socket = socket_drops(&(read("snmp")? + &read("netstat")?))
            + udp6_drops(&read("snmp6").unwrap_or_default());
    }
    Ok(drops)
}

fn device_drops(table: &str, device: &str) -> UnorderedDrops {
    let row = table.lines().find_map(|line| line.trim().strip_prefix(device)?.strip_prefix(':'));
    let column = |index| number(row.and_then(|row| row.split_whitespace().nth(index)));
    UnorderedDrops { backlog: column(3), device: column(11), socket: 0 }
}

/// Each table is a line of names and a line of values, both led by the table's name.
fn socket_drops(tables: &str) -> u64 {
    let count = |&(table, name): &(&str, &str)| {
        let mut rows = tables.lines().filter_map(|line| line.strip_prefix(table));
        let column = rows.next()?.split_whitespace().position(|title| title == name)?;
        Some(number(rows.next()?.split_whitespace().nth(column)))
    };
    SOCKET_DROPS.iter().filter_map(count).sum()
}

fn udp6_drops(list: &str) -> u64 {
    number(list.lines().find_map(|line| line.strip_prefix("Udp6RcvbufErrors")))
}

fn number(text: Option<&str>) -> u64 {
    text.and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_devices_drops_are_told_apart_by_direction() {
        let table =
            " lab01: 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1\n  lab0: 900 9 0 3 0 0 0 0 800 8 0 5 0 0 0 0";
        assert_eq!(
            device_drops(table, "lab0"),
            UnorderedDrops { device: 5, socket: 0, backlog: 3 }
        );
    }

    #[test]
    fn socket_drops_are_found_by_name() {
        let tables = "Udp: InDatagrams RcvbufErrors\nUdp: 70 4\nUdpLite: RcvbufErrors\nUdpLite: 9\n\
                      TcpExt: TCPRcvQDrop TCPTimeouts TCPOFODrop\nTcpExt: 10 500 20\n";
        assert_eq!(socket_drops(tables), 34);
        assert_eq!(udp6_drops("Udp6InErrors   \t8\nUdp6RcvbufErrors   \t7\n"), 7);
    }
}
