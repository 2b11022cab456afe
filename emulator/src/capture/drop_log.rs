//! Every drop, with its cause, as CSV.

use std::io::{self, Write};

use base::Time;

use super::spool::{Format, Out, Spool};
use crate::link::{Direction, DropReason, Event, Observer, Packet};

pub struct DropLog(Out);

pub struct Tap {
    pub direction: Direction,
    pub spool: Spool<Dropped>,
}

pub struct Dropped {
    at: Time,
    direction: Direction,
    reason: DropReason,
    size: u32,
    ports: Option<(u16, u16)>,
}

impl Observer for Tap {
    fn record(&mut self, at: Time, event: Event<'_>) {
        if let Event::Drop(packet, cause) = event {
            self.record_drop(at, packet, cause.into());
        }
    }

    fn record_drop(&mut self, at: Time, packet: &dyn Packet, reason: DropReason) {
        let (direction, size, ports) = (self.direction, packet.size(), packet.ports());
        self.spool.push(Dropped { at, direction, reason, size, ports });
    }
}

impl DropLog {
    pub fn new(mut out: Out) -> io::Result<DropLog> {
        writeln!(out, "time_s,direction,cause,bytes,source_port,destination_port")?;
        Ok(DropLog(out))
    }
}

impl Format for DropLog {
    type Record = Dropped;

    fn write(&mut self, records: &[Dropped]) -> io::Result<()> {
        for Dropped { at, direction, reason, size, ports } in records {
            let cause = reason.name();
            write!(self.0, "{:.6},{},{cause},{size},", at.as_secs_f64(), direction.name())?;
            match ports {
                Some((from, to)) => writeln!(self.0, "{from},{to}")?,
                None => writeln!(self.0, ",")?,
            }
        }
        self.0.flush()
    }
}
