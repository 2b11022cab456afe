//! Raw IP packets in the pcap format, with nanosecond timestamps.

use std::io;

use base::Time;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};

use super::spool::{Format, Out, Spool};
use crate::link::{Event, Observer};

pub struct Pcap(PcapWriter<Out>);

/// A packet's time, its length and its first bytes.
type Record = (Time, u32, Vec<u8>);

pub struct Tap {
    /// Whether its direction begins at the captured end, or ends there.
    pub is_outgoing: bool,
    pub snap_length: u32,
    pub spool: Spool<Record>,
}

impl Observer for Tap {
    fn record(&mut self, at: Time, event: Event<'_>) {
        if let (true, Event::Arrival(packet)) | (false, Event::Delivery(packet)) =
            (self.is_outgoing, event)
        {
            let mut bytes = Vec::with_capacity(packet.size() as usize);
            packet.write_ip(&mut bytes);
            let length = bytes.len() as u32;
            bytes.truncate(self.snap_length as usize);
            self.spool.push((at, length, bytes));
        }
    }
}

impl Pcap {
    pub fn new(out: Out, snaplen: u32) -> io::Result<Pcap> {
        let header = PcapHeader {
            snaplen,
            datalink: DataLink::RAW,
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        PcapWriter::with_header(out, header).map(Pcap).map_err(with_cause)
    }
}

impl Format for Pcap {
    type Record = Record;

    fn write(&mut self, records: &[Self::Record]) -> io::Result<()> {
        for (at, length, bytes) in records {
            let packet = PcapPacket::new(at.since_start(), *length, bytes);
            self.0.write_packet(&packet.map_err(io::Error::other)?).map_err(with_cause)?;
        }
        self.0.flush().map_err(with_cause)
    }
}

/// The library's own message would hide that the disk is full.
fn with_cause(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(cause) | PcapWriteError::FieldWriteFailed(_, cause) => cause,
        other => io::Error::other(other),
    }
}
