//! One cell's packets: from each device, through the link, to the other.

use std::io;

use hdrhistogram::Histogram;
use traces::Time;

use super::device::Devices;
use super::report::{Lateness, Report, UnorderedDrops};
use super::segment::{ReadBuffer, Run, Segment};
use super::timing::Clock;
use crate::link::{Direction, Path};

/// A turn reads more frames than it writes, so that a pump that falls behind is late in
/// delivering, which is measured, and not in reading, which is not.
const READS_PER_TURN: usize = 64;
const WRITES_PER_TURN: usize = 16;

pub(super) struct Pump {
    path: Path<Segment>,
    devices: Devices,
    clock: Clock,
    lateness_micros: Histogram<u64>,
    drops: UnorderedDrops,
}

/// Working memory, which the pumps of a thread share so that it stays in the cache.
#[derive(Default)]
pub(super) struct Scratch {
    buffer: ReadBuffer,
    headers: Vec<u8>,
}

impl Pump {
    pub fn new(path: Path<Segment>, devices: Devices, clock: Clock) -> Pump {
        let lateness_micros = Histogram::new(2).expect("two digits are a valid precision");
        Pump { path, devices, clock, lateness_micros, drops: UnorderedDrops::default() }
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    /// When the next turn is needed even if nothing arrives, on the cell's clock.
    pub fn next_wakeup(&self) -> Option<Time> {
        self.path.next_wakeup()
    }

    /// Reads the sources of the downlink and the uplink if they `have_frames`, and delivers what
    /// is due, each up to a limit.
    pub fn turn(&mut self, have_frames: [bool; 2], scratch: &mut Scratch) -> io::Result<()> {
        for (direction, has_frames) in Direction::BOTH.into_iter().zip(have_frames) {
            if has_frames {
                self.collect(direction, Some(self.clock.now()), &mut scratch.buffer)?;
            }
        }
        for (direction, back) in
            [(Direction::Down, Direction::Up), (Direction::Up, Direction::Down)]
        {
            // The receiver's stack runs during a write, so its answers are there at once.
            if self.deliver(direction, back, &mut scratch.headers) {
                self.collect(back, None, &mut scratch.buffer)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<(Report, Devices)> {
        self.drops.device += self.devices.server.take_overflows()?;
        self.drops.device += self.devices.client.take_overflows()?;
        let stats = self.path.finish(self.clock.now());
        let lateness = Lateness::from_micros(&self.lateness_micros);
        Ok((Report { stats, lateness, unordered_drops: self.drops }, self.devices))
    }

    /// Offers the link what its source has sent. The first frame may be known to have been there
    /// `since` before it is read.
    fn collect(
        &mut self,
        direction: Direction,
        mut since: Option<Time>,
        buffer: &mut ReadBuffer,
    ) -> io::Result<()> {
        let (device, link) = (self.devices.source(direction), self.path.link(direction));
        for _ in 0..READS_PER_TURN {
            let frame = match device.receive(buffer.space()) {
                Ok(None) => break,
                Ok(Some(length)) => buffer.take(length, device.link_header_length()),
                // The frame had an offload that a virtio header cannot express, and is gone.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
                Err(error) => return Err(error),
            };
            let now = since.take().unwrap_or_else(|| self.clock.now());
            match frame {
                Some(frame) => frame.into_segments().for_each(|segment| link.send(now, segment)),
                None => self.drops.device += 1,
            }
        }
        Ok(())
    }

    /// Writes what is due to the source of `back`, and returns whether there was anything.
    fn deliver(&mut self, direction: Direction, back: Direction, headers: &mut Vec<u8>) -> bool {
        let due_by = self.clock.now();
        let (mut now, mut written, mut pending) = (due_by, 0, None::<Run>);
        while written < WRITES_PER_TURN
            && let Some(delivery) = self.path.link(direction).poll(due_by)
        {
            if !pending.as_mut().is_some_and(|run| run.extend(&delivery.packet))
                && let Some(run) = pending.replace(Run::new(delivery.packet))
            {
                self.write(&run, back, headers);
                (now, written) = (self.clock.now(), written + 1);
            }
            let micros = now.as_nanos().saturating_sub(delivery.at.as_nanos()) / 1000;
            self.lateness_micros.record(micros).expect("the histogram grows to fit");
        }
        pending.inspect(|run| self.write(run, back, headers)).is_some()
    }

    fn write(&mut self, run: &Run, back: Direction, headers: &mut Vec<u8>) {
        let payload = run.render(headers);
        let sent = self.devices.source(back).send(headers, payload);
        // The interface has counted a frame that its backlog had no room for.
        if sent.is_err_and(|error| error.raw_os_error() != Some(libc::ENOBUFS)) {
            self.drops.backlog += 1;
        }
    }
}
