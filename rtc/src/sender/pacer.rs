//! Spreads packets out in time. Repairs go first, and probes go faster.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};

use crate::controller::Probe;
use crate::wire::rtp::{Fragment, OVERHEAD, REPAIR_OVERHEAD};

/// A late wake-up is made good up to this much. Beyond it, catching up would be a burst.
const CATCH_UP: Duration = Duration::from_millis(10);
const MOST_PROBES: usize = 5;
/// As in libwebrtc, which keeps a burst within a socket's buffer.
const LARGEST_BURST: DataSize = DataSize::from_bytes(63_000);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PacketKind {
    Media,
    Retransmission,
    /// A copy of the latest packet, which fills a probe.
    Padding,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Paced {
    pub fragment: Fragment,
    pub kind: PacketKind,
    pub probe: Option<Probe>,
}

#[derive(Debug, Clone, Default)]
pub struct Pacer {
    rate: Bitrate,
    /// When the packet before has been paid for.
    free_at: Time,
    /// Packets leave together until they are this far ahead of the rate.
    burst: Duration,
    /// When the next packet may leave: at once within a burst, and otherwise at `free_at`.
    due: Time,
    media: VecDeque<Fragment>,
    repairs: VecDeque<Fragment>,
    queued: DataSize,
    latest: Option<Fragment>,
    probes: VecDeque<Probe>,
    /// The packets and bytes of the first probe that have left.
    probed: (u32, DataSize),
}

/// The IP size of a packet.
pub fn size_of(fragment: &Fragment, kind: PacketKind) -> DataSize {
    let repair = if kind == PacketKind::Media { 0 } else { REPAIR_OVERHEAD };
    DataSize::from_bytes((OVERHEAD + repair + fragment.length) as u64)
}

impl Pacer {
    pub fn set_rate(&mut self, rate: Bitrate) {
        self.rate = rate;
    }

    pub fn set_burst(&mut self, burst: Duration) {
        self.burst = burst;
    }

    pub fn queued(&self) -> DataSize {
        self.queued
    }

    /// How long the queue takes to leave.
    pub fn backlog(&self) -> Duration {
        self.rate.time_for(self.queued)
    }

    pub fn push(&mut self, now: Time, fragment: Fragment, kind: PacketKind) {
        self.wake(now);
        self.queued += size_of(&fragment, kind);
        let queue = if kind == PacketKind::Media { &mut self.media } else { &mut self.repairs };
        queue.push_back(fragment);
    }

    pub fn probe(&mut self, now: Time, probe: Probe) {
        if self.probes.len() < MOST_PROBES {
            self.wake(now);
            self.due = self.free_at;
            self.probes.push_back(probe);
        }
    }

    /// When [`Pacer::poll`] next has a packet.
    pub fn next_wakeup(&self) -> Option<Time> {
        let pads = !self.probes.is_empty() && self.latest.is_some();
        (self.queued > DataSize::ZERO || pads).then_some(self.due)
    }

    pub fn poll(&mut self, now: Time) -> Option<Paced> {
        if now < self.next_wakeup()? {
            return None;
        }
        let (fragment, kind) =
            (self.repairs.pop_front().map(|next| (next, PacketKind::Retransmission)))
                .or_else(|| self.media.pop_front().map(|next| (next, PacketKind::Media)))
                .or(self.latest.map(|latest| (latest, PacketKind::Padding)))?;
        let size = size_of(&fragment, kind);
        self.queued = self.queued - size;
        self.latest = Some(fragment);

        let probe = self.probes.front().copied();
        let rate = probe.map_or(self.rate, |probe| probe.rate);
        self.free_at = self.free_at.max(now - CATCH_UP) + rate.time_for(size);
        self.due = if probe.is_none() && self.is_within_burst(now) { now } else { self.free_at };
        if let Some(probe) = probe {
            self.probed = (self.probed.0 + 1, self.probed.1 + size);
            if self.probed.0 >= probe.packets && self.probed.1 >= probe.size {
                self.probed = Default::default();
                self.probes.pop_front();
            }
        }
        Some(Paced { fragment, kind, probe })
    }

    /// Idle time earns no credit.
    fn wake(&mut self, now: Time) {
        if self.next_wakeup().is_none() {
            self.free_at = self.free_at.max(now);
            self.due = if self.is_within_burst(now) { now } else { self.free_at };
        }
    }

    fn is_within_burst(&self, now: Time) -> bool {
        let ahead = self.free_at - now;
        ahead < self.burst && self.rate.over(ahead) < LARGEST_BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A pacer at 1 Mbit/s, with packets of 10 ms each queued one second in.
    fn loaded(packets: u16) -> Pacer {
        let mut pacer = Pacer::default();
        pacer.set_rate(Bitrate::from_mbps(1.0));
        for sequence in 0..packets {
            pacer.push(Time::from_secs(1), piece(sequence), PacketKind::Media);
        }
        pacer
    }

    fn piece(sequence: u16) -> Fragment {
        let length = 1250 - OVERHEAD;
        Fragment { sequence, timestamp: 0, frame: 0, key: false, index: 0, count: 1, length }
    }

    fn drain(pacer: &mut Pacer, late: Duration) -> Vec<(u64, PacketKind)> {
        std::iter::from_fn(|| {
            let now = pacer.next_wakeup()? + late;
            pacer.poll(now).map(|paced| (now.as_millis(), paced.kind))
        })
        .collect()
    }

    #[test]
    fn lateness_does_not_add_up() {
        let times = drain(&mut loaded(3), Duration::from_millis(3)).into_iter().map(|sent| sent.0);
        assert!(times.eq([1003, 1013, 1023]));
    }

    #[test]
    fn a_burst_leaves_together_and_is_paid_for_before_the_next() {
        let mut pacer = loaded(9);
        pacer.set_burst(Duration::from_millis(40));
        let times = drain(&mut pacer, Duration::ZERO).into_iter().map(|sent| sent.0 - 1000);
        assert!(times.eq([0, 0, 0, 0, 40, 40, 40, 40, 80]));
    }

    #[test]
    fn repairs_go_first_and_a_probe_is_padded_at_its_own_rate() {
        let mut pacer = loaded(1);
        pacer.push(Time::from_secs(1), piece(9), PacketKind::Retransmission);
        let size = DataSize::from_bytes(3000);
        let probe = Probe { id: 1, rate: Bitrate::from_mbps(5.0), size, packets: 2 };
        pacer.probe(Time::from_secs(1), probe);
        let expected = [
            (1000, PacketKind::Retransmission),
            (1002, PacketKind::Media),
            (1004, PacketKind::Padding),
        ];
        assert_eq!(drain(&mut pacer, Duration::ZERO), expected);
    }
}
