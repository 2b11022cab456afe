//! The thread that moves a cell's packets: from each device, through the link, to the other.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use hdrhistogram::Histogram;
use traces::Time;

use super::device::Devices;
use super::report::{Lateness, Report, UnorderedDrops};
use super::segment::{ReadBuffer, Run, Segment};
use super::waiter::{Clock, Ready, Waiter};
use crate::link::{Direction, Path};

/// A turn reads more frames than it writes, so that a pump that falls behind is late in
/// delivering, which is measured, and not in reading, which is not.
const READS_PER_TURN: usize = 64;
const WRITES_PER_TURN: usize = 16;
/// While packets are due closer together than this, the pump wakes once for all of them. A
/// wake-up costs many times more than a packet.
const BATCH: Duration = Duration::from_micros(250);
/// How long before a departure the precise mode stops sleeping.
const SPIN: Duration = Duration::from_micros(300);

pub(super) struct Pump<'a> {
    path: Path<Segment>,
    devices: &'a mut Devices,
    clock: Clock,
    buffer: ReadBuffer,
    headers: Vec<u8>,
    lateness_micros: Histogram<u64>,
    drops: UnorderedDrops,
}

impl<'a> Pump<'a> {
    pub fn new(path: Path<Segment>, devices: &'a mut Devices, clock: Clock) -> Pump<'a> {
        Pump {
            path,
            devices,
            clock,
            buffer: ReadBuffer::new(),
            headers: Vec::new(),
            lateness_micros: Histogram::new(2).expect("two digits are a valid precision"),
            drops: UnorderedDrops::default(),
        }
    }

    /// Moves packets until `orders` is closed. Each byte on it is answered with whether the link
    /// is empty.
    pub fn run(mut self, mut orders: UnixStream, precise: bool) -> io::Result<Report> {
        let mut waiter = Waiter::new(self.clock, self.devices, std::os::fd::AsFd::as_fd(&orders))?;
        let mut ready = Ready::default();
        loop {
            let woke = self.clock.now();
            let behind = self.turn(ready)?;
            if ready.orders {
                if orders.read(&mut [0])? == 0 {
                    return self.finish();
                }
                orders.write_all(&[u8::from(!behind && self.path.next_wakeup().is_none())])?;
            }
            ready = match self.path.next_wakeup() {
                _ if behind => waiter.check()?,
                Some(due) if precise && due <= self.clock.now() + SPIN => waiter.check()?,
                Some(due) if precise => waiter.wait(Some(due - SPIN))?,
                Some(due) if due < woke + BATCH => waiter.doze(woke + BATCH)?,
                due => waiter.wait(due)?,
            };
        }
    }

    /// Does a bounded amount of work, and returns whether more is waiting.
    fn turn(&mut self, ready: Ready) -> io::Result<bool> {
        let mut behind = false;
        for (direction, has_frames) in Direction::BOTH.into_iter().zip(ready.sources) {
            behind |= has_frames && self.collect(direction)? == READS_PER_TURN;
        }
        for (direction, back) in
            [(Direction::Down, Direction::Up), (Direction::Up, Direction::Down)]
        {
            let written = self.deliver(direction, back);
            // The receiver's stack ran during the write, so its answers are already there.
            behind |= written > 0 && self.collect(back)? == READS_PER_TURN;
            behind |= written >= WRITES_PER_TURN;
        }
        Ok(behind)
    }

    /// Offers the link what its source has sent, and returns the number of frames.
    fn collect(&mut self, direction: Direction) -> io::Result<usize> {
        let (device, link) = (self.devices.source(direction), self.path.link(direction));
        for count in 0..READS_PER_TURN {
            let frame = match device.receive(self.buffer.space()) {
                Ok(None) => return Ok(count),
                Ok(Some(length)) => self.buffer.take(length, device.link_header_length()),
                // The frame had an offload that a virtio header cannot express, and is gone.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
                Err(error) => return Err(error),
            };
            let now = self.clock.now();
            match frame {
                Some(frame) => frame.into_segments().for_each(|segment| link.send(now, segment)),
                None => self.drops.device += 1,
            }
        }
        Ok(READS_PER_TURN)
    }

    /// Writes what is due to the source of `back`, and returns the number of frames.
    fn deliver(&mut self, direction: Direction, back: Direction) -> usize {
        let due_by = self.clock.now();
        let (mut now, mut written, mut pending) = (due_by, 0, None::<Run>);
        while written < WRITES_PER_TURN
            && let Some(delivery) = self.path.link(direction).poll(due_by)
        {
            if !pending.as_mut().is_some_and(|run| run.extend(&delivery.packet))
                && let Some(run) = pending.replace(Run::new(delivery.packet))
            {
                self.write(&run, back);
                (now, written) = (self.clock.now(), written + 1);
            }
            self.note_lateness(now, delivery.at);
        }
        pending.map_or(written, |run| {
            self.write(&run, back);
            written + 1
        })
    }

    fn write(&mut self, run: &Run, back: Direction) {
        let payload = run.render(&mut self.headers);
        let sent = self.devices.source(back).send(&self.headers, payload);
        // The interface has counted a frame that its backlog had no room for.
        if sent.is_err_and(|error| error.raw_os_error() != Some(libc::ENOBUFS)) {
            self.drops.backlog += 1;
        }
    }

    fn note_lateness(&mut self, now: Time, due: Time) {
        let micros = now.as_nanos().saturating_sub(due.as_nanos()) / 1000;
        self.lateness_micros.record(micros).expect("the histogram grows to fit");
    }

    fn finish(mut self) -> io::Result<Report> {
        self.drops.device += self.devices.server.take_overflows()?;
        self.drops.device += self.devices.client.take_overflows()?;
        Ok(Report {
            stats: self.path.finish(self.clock.now()),
            lateness: Lateness::from_micros(&self.lateness_micros),
            unordered_drops: self.drops,
        })
    }
}
