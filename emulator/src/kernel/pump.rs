//! One cell's packets: from each device, through the network, to another.

use std::io;
use std::time::Duration;

use base::Time;
use hdrhistogram::Histogram;

use super::device::Devices;
use super::report::{Lateness, Report, UnorderedDrops};
use super::segment::{ReadBuffer, Run, Segment, Train};
use super::timing::Clock;
use crate::network::{Arrival, Change, Interface, Network};

/// A turn reads more frames than it writes, so that a pump that falls behind is late in
/// delivering, which is measured, and not in reading, which is not.
const READS_PER_TURN: usize = 64;
const WRITES_PER_TURN: usize = 16;
/// The datagrams of a train count as half a write each.
const HALF_WRITES_PER_TURN: usize = 2 * WRITES_PER_TURN;
/// A pump that is so many packets behind stops reading, so that its memory stays bounded.
const MOST_UNCOLLECTED: usize = 100_000;
/// A pump that has worked for this long without catching up drops what is later than this. TCP is
/// spared: its window bounds what it offers.
const OVERLOAD: Duration = Duration::from_millis(15);

pub(super) struct Pump {
    network: Network<Segment>,
    devices: Devices,
    clock: Clock,
    lateness_micros: Histogram<u64>,
    drops: UnorderedDrops,
    /// Since when every turn has left packets that were due. A stall comes before this, so the
    /// packets that it held up are late, and not lost.
    behind_since: Option<Time>,
    /// By exit, a datagram that has left the network and waits for room in its socket.
    held: Vec<Option<Arrival<Segment>>>,
    awaits_reader: bool,
}

/// Working memory, which the pumps of a thread share so that it stays in the cache.
#[derive(Default)]
pub(super) struct Scratch {
    buffer: ReadBuffer,
    headers: Vec<u8>,
    train: Train,
    written: Vec<Interface>,
}

impl Pump {
    pub fn new(network: Network<Segment>, devices: Devices, clock: Clock) -> Pump {
        let lateness_micros = Histogram::new(2).expect("two digits are a valid precision");
        let (drops, behind_since, awaits_reader) = Default::default();
        let held = (0..network.exits()).map(|_| None).collect();
        Pump { network, devices, clock, lateness_micros, drops, behind_since, held, awaits_reader }
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    /// When the next turn is needed even if nothing arrives, on the cell's clock.
    pub fn next_wakeup(&self) -> Option<Time> {
        self.held.iter().flatten().map(|held| held.at).chain(self.network.next_wakeup()).min()
    }

    /// Whether the last turn found a socket full, whose reader now needs a core.
    pub fn awaits_reader(&self) -> bool {
        self.awaits_reader
    }

    /// Reads the interfaces that are `readable`, and delivers what is due, each up to a limit.
    pub fn turn(&mut self, readable: &[Interface], scratch: &mut Scratch) -> io::Result<()> {
        scratch.written.clear();
        self.awaits_reader = false;
        for interface in readable {
            self.collect(*interface, Some(self.clock.now()), &mut scratch.buffer)?;
        }
        let mut has_caught_up = true;
        for exit in 0..self.network.exits() {
            has_caught_up &= self.deliver(exit, scratch);
            // The receiver's stack runs during a write, so its answers are there at once.
            while let Some(interface) = scratch.written.pop() {
                self.collect(interface, None, &mut scratch.buffer)?;
            }
        }
        self.behind_since =
            (!has_caught_up).then(|| self.behind_since.unwrap_or_else(|| self.clock.now()));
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

    /// Writes what is due at one of the network's exits. Returns whether that was all of it.
    fn deliver(&mut self, exit: usize, scratch: &mut Scratch) -> bool {
        let due_by = self.clock.now();
        let is_overloaded = self.behind_since.is_some_and(|since| due_by > since + OVERLOAD);
        let (mut now, mut written, mut pending) = (due_by, 0, None::<(Run, Interface)>);
        while written < HALF_WRITES_PER_TURN
            && let Some(arrival) =
                self.held[exit].take().or_else(|| self.network.poll_exit(due_by, exit))
        {
            if is_overloaded && due_by > arrival.at + OVERLOAD && !arrival.packet.is_tcp() {
                self.drops.backlog += 1;
                continue;
            }
            let receivers = &mut self.devices.0[arrival.interface.index()].receivers;
            if !receivers.admits(&arrival.packet) {
                let may_look = pending.is_none();
                if !(may_look && receivers.admits_after_a_look(&arrival.packet, now - arrival.at)) {
                    self.awaits_reader |= may_look;
                    self.held[exit] = Some(arrival);
                    break;
                }
            }
            let Arrival { at, interface, packet } = arrival;
            if !pending.as_mut().is_some_and(|(run, _)| run.extend(&packet))
                && let Some((run, to)) = pending.replace((Run::new(packet), interface))
            {
                self.write(&run, to, scratch);
                if scratch.train.len() > 1 {
                    written += 1;
                } else {
                    (now, written) = (self.clock.now(), written + 2);
                }
            }
            let micros = now.as_nanos().saturating_sub(at.as_nanos()) / 1000;
            self.lateness_micros.record(micros).expect("the histogram grows to fit");
        }
        if let Some((run, to)) = pending {
            self.write(&run, to, scratch);
            self.send_train(scratch);
        }
        written < HALF_WRITES_PER_TURN && self.held[exit].is_none()
    }

    /// Sends the run, or keeps it in the train for the datagrams that may follow.
    fn write(&mut self, run: &Run, to: Interface, scratch: &mut Scratch) {
        let payload = run.render(&mut scratch.headers);
        let longest = self.devices.0[to.index()].longest_train();
        if scratch.written.last() == Some(&to)
            && scratch.train.extend(&scratch.headers, payload, longest)
        {
            return;
        }
        self.send_train(scratch);
        scratch.written.retain(|written| *written != to);
        scratch.written.push(to);
        let device = &mut self.devices.0[to.index()];
        if !scratch.train.start(&scratch.headers, payload, device.link_header_length()) {
            self.drops.backlog += u64::from(is_uncounted(device.send(&scratch.headers, payload)));
        }
    }

    /// Sends the train, if there is one, to the interface that was written last.
    fn send_train(&mut self, scratch: &mut Scratch) {
        let count = scratch.train.len() as u64;
        if let (1.., Some(to)) = (count, scratch.written.last())
            && is_uncounted(self.devices.0[to.index()].send(scratch.train.take(), &[]))
        {
            self.drops.backlog += count;
        }
    }
}

/// Whether a frame was lost in silence. An interface counts one that its backlog had no room for.
fn is_uncounted(sent: io::Result<()>) -> bool {
    sent.is_err_and(|error| error.raw_os_error() != Some(libc::ENOBUFS))
}
