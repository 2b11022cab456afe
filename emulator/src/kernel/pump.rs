//! One cell's packets: from each device, through the network, to another.

use std::io;
use std::time::Duration;

use base::Time;
use hdrhistogram::Histogram;

use super::device::Devices;
use super::report::{Lateness, Report, UnorderedDrops};
use super::segment::{ReadBuffer, Run, Segment};
use super::timing::Clock;
use crate::network::{Arrival, Change, Interface, Network};

/// A turn reads more frames than it writes, so that a pump that falls behind is late in
/// delivering, which is measured, and not in reading, which is not.
const READS_PER_TURN: usize = 64;
const WRITES_PER_TURN: usize = 16;
/// A pump that is so many packets behind stops reading, so that its memory stays bounded.
const MOST_UNCOLLECTED: usize = 100_000;

pub(super) struct Pump {
    network: Network<Segment>,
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
    written: Vec<Interface>,
}

impl Pump {
    pub fn new(network: Network<Segment>, devices: Devices, clock: Clock) -> Pump {
        let lateness_micros = Histogram::new(2).expect("two digits are a valid precision");
        Pump { network, devices, clock, lateness_micros, drops: UnorderedDrops::default() }
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    /// When the next turn is needed even if nothing arrives, on the cell's clock.
    pub fn next_wakeup(&self) -> Option<Time> {
        self.network.next_wakeup()
    }

    /// Reads the interfaces that are `readable`, and delivers what is due, each up to a limit.
    pub fn turn(&mut self, readable: &[Interface], scratch: &mut Scratch) -> io::Result<()> {
        scratch.written.clear();
        for interface in readable {
            self.collect(*interface, Some(self.clock.now()), &mut scratch.buffer)?;
        }
        for exit in 0..self.network.exits() {
            self.deliver(exit, scratch);
            // The receiver's stack runs during a write, so its answers are there at once.
            while let Some(interface) = scratch.written.pop() {
                self.collect(interface, None, &mut scratch.buffer)?;
            }
        }
        Ok(())
    }

    /// Returns when the change took effect.
    pub fn apply(&mut self, change: &Change) -> Time {
        let now = self.clock.now();
        self.network.apply(now, change);
        now
    }

    pub fn finish(mut self, stall: Duration) -> io::Result<(Report, Devices)> {
        for device in &self.devices.0 {
            self.drops.device += device.take_overflows()?;
        }
        let stats = self.network.finish(self.clock.now()).into_iter().next().unwrap_or_default();
        let lateness = Lateness::from_micros(&self.lateness_micros);
        Ok((Report { stats, lateness, unordered_drops: self.drops, stall }, self.devices))
    }

    /// Offers the network what an interface has sent. The first frame may be known to have been
    /// there `since` before it is read.
    fn collect(
        &mut self,
        interface: Interface,
        mut since: Option<Time>,
        buffer: &mut ReadBuffer,
    ) -> io::Result<()> {
        if self.network.uncollected() > MOST_UNCOLLECTED {
            return Ok(());
        }
        let device = &mut self.devices.0[interface.index()];
        for _ in 0..READS_PER_TURN {
            let frame = match device.receive(buffer.space()) {
                Ok(None) => break,
                Ok(Some(length)) => buffer.take(length, device.link_header_length()),
                // The frame had an offload that a virtio header cannot express, and is gone.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
                Err(error) => return Err(error),
            };
            let now = since.take().unwrap_or_else(|| self.clock.now());
            let Some(frame) = frame else {
                self.drops.device += 1;
                continue;
            };
            match device.gateway.and_then(|gateway| frame.refusal(gateway)) {
                // Without the answer, the sender times out.
                Some(refusal) => drop(device.send(&refusal, &[])),
                None => frame.into_segments().for_each(|it| self.network.send(now, interface, it)),
            }
        }
        Ok(())
    }

    /// Writes what is due at one of the network's exits.
    fn deliver(&mut self, exit: usize, scratch: &mut Scratch) {
        let due_by = self.clock.now();
        let (mut now, mut written, mut pending) = (due_by, 0, None::<(Run, Interface)>);
        while written < WRITES_PER_TURN
            && let Some(Arrival { at, interface, packet }) = self.network.poll_exit(due_by, exit)
        {
            if !pending.as_mut().is_some_and(|(run, _)| run.extend(&packet))
                && let Some((run, to)) = pending.replace((Run::new(packet), interface))
            {
                self.write(&run, to, scratch);
                (now, written) = (self.clock.now(), written + 1);
            }
            let micros = now.as_nanos().saturating_sub(at.as_nanos()) / 1000;
            self.lateness_micros.record(micros).expect("the histogram grows to fit");
        }
        if let Some((run, to)) = pending {
            self.write(&run, to, scratch);
        }
    }

    fn write(&mut self, run: &Run, to: Interface, scratch: &mut Scratch) {
        let payload = run.render(&mut scratch.headers);
        let sent = self.devices.0[to.index()].send(&scratch.headers, payload);
        // The interface has counted a frame that its backlog had no room for.
        if sent.is_err_and(|error| error.raw_os_error() != Some(libc::ENOBUFS)) {
            self.drops.backlog += 1;
        }
        if !scratch.written.contains(&to) {
            scratch.written.push(to);
        }
    }
}
