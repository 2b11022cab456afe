//! The log of `mm-link`: a heading, then a line for each arrival (`+`), opportunity (`#`),
//! departure (`-`) and drop (`d`). Times are whole milliseconds, and sizes count 4 bytes extra.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use base::Time;
use traces::{Capacity, OPPORTUNITY_BYTES};

use super::spool::{Format, Out, Spool};
use crate::link::{Departure, Direction, Event, OPPORTUNITY_OVERHEAD, Observer};

/// What the first lines of a log say about its run.
#[derive(Debug, Clone, Default)]
pub struct LogHeading {
    pub trace: String,
    pub command_line: String,
    pub queue: String,
    /// The shells that this one runs inside, as `MAHIMAHI_SHELL_PREFIX` lists them.
    pub outer_shells: Option<String>,
}

pub struct MahimahiLog {
    out: Out,
    title: String,
    heading: LogHeading,
    capacity: Option<Capacity>,
    /// The capacity's own time zero.
    origin: Time,
    /// How many opportunities are in the file. They follow from the trace, so they are filled in
    /// here and cost the link nothing.
    opportunities: u64,
}

pub struct Tap {
    spool: Spool<(Time, Line)>,
    has_begun: bool,
}

pub enum Line {
    /// The link's time zero, since 1970.
    Heading(Duration),
    Arrival(u32),
    Departure(Departure),
    Drop(u32),
    Capacity(Box<(Option<Capacity>, Time)>),
    End,
}

impl Tap {
    pub fn new(spool: Spool<(Time, Line)>) -> Tap {
        Tap { spool, has_begun: false }
    }

    fn push(&mut self, at: Time, line: Line) {
        // The first event happens as it is told, which ties the link's clock to the calendar.
        if !std::mem::replace(&mut self.has_begun, true) {
            let calendar = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            self.spool.push((at, Line::Heading(calendar.saturating_sub(at.since_start()))));
        }
        self.spool.push((at, line));
    }
}

impl Observer for Tap {
    fn record(&mut self, at: Time, event: Event<'_>) {
        match event {
            Event::Arrival(packet) => self.push(at, Line::Arrival(packet.size())),
            Event::Departure(departure) => self.push(at, Line::Departure(departure)),
            Event::Drop(packet, _) => self.push(at, Line::Drop(packet.size())),
            Event::Delivery(_) => {}
        }
    }

    fn capacity_changed(&mut self, at: Time, capacity: Option<&Capacity>, origin: Time) {
        self.push(at, Line::Capacity(Box::new((capacity.cloned(), origin))));
    }

    fn finish(&mut self, at: Time) {
        self.push(at, Line::End);
    }
}

impl MahimahiLog {
    pub fn new(
        out: Out,
        path: &Path,
        direction: Direction,
        capacity: Option<&Capacity>,
        heading: &LogHeading,
    ) -> MahimahiLog {
        let link = match direction {
            Direction::Down => "Downlink",
            Direction::Up => "Uplink",
        };
        let title = format!("mahimahi mm-link ({link}) [{}] > {}", heading.trace, path.display());
        let (heading, capacity) = (heading.clone(), capacity.cloned());
        MahimahiLog { out, title, heading, capacity, origin: Time::ZERO, opportunities: 0 }
    }

    fn write_heading(&mut self, zero: Duration) -> io::Result<()> {
        let lines = [
            self.title.clone(),
            format!("command line: {}", self.heading.command_line),
            format!("queue: {}", self.heading.queue),
            format!("init timestamp: {}", zero.as_millis()),
            "base timestamp: 0".to_owned(),
        ];
        let outer =
            self.heading.outer_shells.as_ref().map(|shells| format!("mahimahi config: {shells}"));
        for line in lines.into_iter().chain(outer) {
            writeln!(self.out, "# {}", line.replace('\n', "\\n").replace('\r', "\\r"))?;
        }
        Ok(())
    }

    /// Writes the opportunities until `time`, but none after the one numbered `last`.
    fn write_opportunities(&mut self, time: Time, last: Option<u64>) -> io::Result<()> {
        let Some(capacity) = &self.capacity else { return Ok(()) };
        while last.is_none_or(|last| self.opportunities <= last) {
            let at = match capacity {
                Capacity::Opportunities(trace) => trace.time_of(self.opportunities),
                Capacity::Rates(trace) => trace
                    .time_when((self.opportunities + 1) as f64 * f64::from(OPPORTUNITY_BYTES * 8)),
            } + self.origin.since_start();
            if at > time {
                break;
            }
            writeln!(
                self.out,
                "{} # {}",
                at.as_millis(),
                OPPORTUNITY_BYTES + OPPORTUNITY_OVERHEAD
            )?;
            self.opportunities += 1;
        }
        Ok(())
    }

    fn write_line(&mut self, at: Time, line: &Line) -> io::Result<()> {
        let millis = at.as_millis();
        match *line {
            Line::Heading(zero) => self.write_heading(zero),
            Line::Arrival(size) => {
                self.write_opportunities(at, None)?;
                writeln!(self.out, "{millis} + {}", size + OPPORTUNITY_OVERHEAD)
            }
            Line::Departure(Departure { size, waited, opportunity }) => {
                self.write_opportunities(at, opportunity)?;
                let waited = millis - (at - waited).as_millis();
                writeln!(self.out, "{millis} - {} {waited}", size + OPPORTUNITY_OVERHEAD)
            }
            Line::Drop(size) => {
                // A drop at the head of the queue may come among this instant's departures.
                self.write_opportunities(at - Duration::from_nanos(1), None)?;
                writeln!(self.out, "{millis} d 1 {}", size + OPPORTUNITY_OVERHEAD)
            }
            Line::Capacity(ref change) => {
                self.write_opportunities(at, None)?;
                (self.capacity, self.origin) = (**change).clone();
                let past =
                    |capacity: &Capacity| capacity.bits_until(at - self.origin.since_start());
                let bits = self.capacity.as_ref().map_or(0.0, past);
                self.opportunities = (bits / f64::from(OPPORTUNITY_BYTES * 8)) as u64;
                Ok(())
            }
            Line::End => self.write_opportunities(at, None),
        }
    }
}

impl Format for MahimahiLog {
    type Record = (Time, Line);

    fn write(&mut self, records: &[(Time, Line)]) -> io::Result<()> {
        records.iter().try_for_each(|(at, line)| self.write_line(*at, line))?;
        self.out.flush()
    }
}
