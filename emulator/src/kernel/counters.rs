//! The kernel's own counts of dropped packets, read from /proc.

use std::{fs, io};

use super::report::UnorderedDrops;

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
pub(super) fn drops<'a>(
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
