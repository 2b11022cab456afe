//! Raw IP packets in the pcap format, with nanosecond timestamps.

use std::io;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};
use traces::Time;

use super::spool::{Format, Out, Spool};
use crate::link::{Direction, Event, Observer};

pub struct Pcap(PcapWriter<Out>);

pub struct Tap {
    pub direction: Direction,
    pub spool: Spool<(Time, Vec<u8>)>,
}

impl Observer for Tap {
    fn record(&mut self, at: Time, event: Event<'_>) {
        if let (Direction::Up, Event::Arrival(packet))
        | (Direction::Down, Event::Delivery(packet)) = (self.direction, event)
        {
            let mut bytes = Vec::with_capacity(packet.size() as usize);
            packet.write_ip(&mut bytes);
            self.spool.push((at, bytes));
        }
    }
}

impl Pcap {
    pub fn new(out: Out) -> io::Result<Pcap> {
        let header = PcapHeader {
            datalink: DataLink::RAW,
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        PcapWriter::with_header(out, header).map(Pcap).map_err(with_cause)
    }
}

impl Format for Pcap {
    type Record = (Time, Vec<u8>);

    fn write(&mut self, records: &[Self::Record]) -> io::Result<()> {
        for (at, bytes) in records {
            let packet = PcapPacket::new(at.since_start(), bytes.len() as u32, bytes);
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
