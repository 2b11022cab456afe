//! The sockets of a namespace, as /proc lists them.

use std::{fs, io};

use super::Namespace;

const LISTEN: u8 = 0x0a;
/// How an unconnected UDP socket is listed.
const CLOSE: u8 = 0x07;
/// FIN-WAIT-1, LAST-ACK and CLOSING.
const CLOSED_WITH_DATA_OUT: [u8; 3] = [0x04, 0x09, 0x0b];

/// A TCP or UDP socket that waits for peers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listener {
    pub port: u16,
    pub on_loopback: bool,
}

struct Entry {
    socket: Listener,
    state: u8,
    unacknowledged: u64,
}

impl Namespace {
    pub fn listeners(&self) -> io::Result<Vec<Listener>> {
        self.enter(|| {
            let tcp = rows("tcp").filter(|row| row.state == LISTEN);
            let udp = rows("udp").filter(|row| row.state == CLOSE);
            Ok(tcp.chain(udp).map(|row| row.socket).collect())
        })
    }

    /// Whether the kernel is still sending for a TCP socket that its program has closed.
    pub fn is_flushing(&self) -> io::Result<bool> {
        // The FIN counts as one byte.
        let flushing =
            |row: Entry| CLOSED_WITH_DATA_OUT.contains(&row.state) && row.unacknowledged > 1;
        self.enter(|| Ok(rows("tcp").any(flushing)))
    }
}

fn rows(protocol: &str) -> impl Iterator<Item = Entry> + use<> {
    let read = |name: &str| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let table = |(suffix, label): (&str, String)| {
        // A table takes milliseconds to list even when it is empty, which its summary tells.
        let summary = read(&format!("sockstat{suffix}")).ok()?;
        let in_use = !summary.contains(&format!("{label}: inuse 0"));
        in_use.then(|| read(&format!("{protocol}{suffix}")).ok())?
    };
    let labels = ["", "6"].map(|suffix| (suffix, protocol.to_uppercase() + suffix));
    let text: String = labels.into_iter().filter_map(table).collect();
    text.lines().filter_map(parse).collect::<Vec<_>>().into_iter()
}

fn parse(line: &str) -> Option<Entry> {
    let mut fields = line.split_whitespace();
    let (address, port) = fields.nth(1)?.split_once(':')?;
    let port = u16::from_str_radix(port, 16).ok()?;
    // An address is written as 32-bit words in the machine's byte order.
    let word = |bytes| format!("{:08X}", u32::from_ne_bytes(bytes));
    let on_loopback =
        address == word([127, 0, 0, 1]) || address == "0".repeat(24) + &word([0, 0, 0, 1]);
    let state = u8::from_str_radix(fields.nth(1)?, 16).ok()?;
    let unacknowledged = u64::from_str_radix(fields.next()?.split_once(':')?.0, 16).ok()?;
    Some(Entry { socket: Listener { port, on_loopback }, state, unacknowledged })
}
