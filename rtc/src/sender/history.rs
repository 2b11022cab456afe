//! Matches the receiver's reports with what was sent.

use std::collections::VecDeque;
use std::time::Duration;

use base::{DataSize, Time};

use crate::controller::{PacketReport, Probe, SentPacket};
use crate::wire::{TICK_NANOS, latest_before};

/// Beyond one lap of the sequence numbers a report would be ambiguous.
const MOST_IN_FLIGHT: usize = u16::MAX as usize;

#[derive(Debug, Clone)]
pub struct SendHistory {
    next_sequence: u64,
    /// Sent and not yet reported, with consecutive numbers.
    unreported: VecDeque<SentPacket>,
    in_flight: DataSize,
    /// Missing from the last report. They are lost unless the next one has them after all.
    missing: Vec<SentPacket>,
    /// The latest arrival, in ticks that do not wrap.
    last_tick: Option<u64>,
}

impl SendHistory {
    pub fn new(first_sequence: u16) -> SendHistory {
        SendHistory {
            next_sequence: first_sequence.into(),
            unreported: VecDeque::new(),
            in_flight: DataSize::ZERO,
            missing: Vec::new(),
            last_tick: None,
        }
    }

    pub fn in_flight(&self) -> DataSize {
        self.in_flight
    }

    /// When the oldest packet in flight left.
    pub fn oldest(&self) -> Option<Time> {
        self.unreported.front().map(|packet| packet.time)
    }

    /// Numbers a packet that leaves now.
    pub fn send(&mut self, now: Time, size: DataSize, probe: Option<Probe>) -> SentPacket {
        if self.unreported.len() == MOST_IN_FLIGHT {
            self.retire();
        }
        self.in_flight += size;
        let sequence = self.next_sequence;
        let packet = SentPacket { sequence, time: now, size, in_flight: self.in_flight, probe };
        self.next_sequence += 1;
        self.unreported.push_back(packet);
        packet
    }

    /// Adds to `reports` each packet whose fate these arrivals settle. `clock` is the receiver's
    /// as it reported them.
    pub fn settle(
        &mut self,
        now: Time,
        arrivals: &[(u16, Option<u32>)],
        clock: Option<Time>,
        reports: &mut Vec<PacketReport>,
    ) {
        let base = arrivals.first().and_then(|first| latest_before(self.next_sequence, first.0));
        let Some(base) = base.filter(|base| base + arrivals.len() as u64 <= self.next_sequence)
        else {
            return;
        };
        for packet in std::mem::take(&mut self.missing) {
            let entry = packet.sequence.checked_sub(base).and_then(|at| arrivals.get(at as usize));
            reports.push(self.report(now, packet, entry.and_then(|entry| entry.1), clock));
        }
        let end = base + arrivals.len() as u64;
        while self.unreported.front().is_some_and(|packet| packet.sequence < end)
            && let Some(packet) = self.retire()
        {
            // A packet before `base` was in a report that never came: its fate stays unknown.
            match packet.sequence.checked_sub(base).map(|at| arrivals[at as usize].1) {
                Some(None) => self.missing.push(packet),
                Some(tick) => reports.push(self.report(now, packet, tick, clock)),
                None => {}
            }
        }
    }

    fn retire(&mut self) -> Option<SentPacket> {
        self.unreported.pop_front().inspect(|packet| self.in_flight = self.in_flight - packet.size)
    }

    fn report(
        &mut self,
        now: Time,
        sent: SentPacket,
        tick: Option<u32>,
        clock: Option<Time>,
    ) -> PacketReport {
        let rtt = tick
            .zip(clock)
            .map(|(tick, clock)| now - sent.time - held(tick, clock, now - sent.time));
        let received = tick.map(|tick| {
            let last = self.last_tick.get_or_insert(u64::from(tick) + (1 << 32));
            *last = last.saturating_add_signed((tick.wrapping_sub(*last as u32) as i32).into());
            Time::from_nanos(last.saturating_mul(TICK_NANOS))
        });
        PacketReport { sent, received, rtt }
    }
}

/// How long the receiver kept an arrival before reporting it, at most `limit`. Arrival ticks are
/// rounded up, so a round trip is never understated.
fn held(tick: u32, clock: Time, limit: Duration) -> Duration {
    let ticks = ((clock.as_nanos() / TICK_NANOS) as u32).wrapping_sub(tick) as i32;
    let nanos = i64::from(ticks) * TICK_NANOS as i64 + (clock.as_nanos() % TICK_NANOS) as i64;
    Duration::from_nanos(nanos.max(0) as u64).min(limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Six packets, numbered across the wrap.
    fn history() -> SendHistory {
        let mut history = SendHistory::new(65_534);
        for _ in 0..6 {
            history.send(Time::ZERO, DataSize::from_bytes(100), None);
        }
        history
    }

    fn settle(history: &mut SendHistory, base: u16, arrived: &[bool]) -> Vec<(u64, bool)> {
        let arrivals: Vec<_> = arrived
            .iter()
            .zip(0..)
            .map(|(it, at)| (base.wrapping_add(at), it.then_some(8)))
            .collect();
        let mut reports = Vec::new();
        history.settle(Time::from_millis(100), &arrivals, None, &mut reports);
        reports.iter().map(|it| (it.sent.sequence - 65_534, it.received.is_some())).collect()
    }

    #[test]
    fn a_late_packet_is_not_lost_and_a_missing_one_is() {
        let mut history = history();
        assert_eq!(settle(&mut history, 65_534, &[false, false, true]), [(2, true)]);
        let second = settle(&mut history, 65_535, &[true, true, true]);
        assert_eq!(second, [(0, false), (1, true), (3, true)]);
        assert_eq!(history.in_flight().bytes(), 200);
    }

    #[test]
    fn lost_repeated_or_impossible_feedback_reports_no_loss() {
        let mut history = history();
        assert_eq!(settle(&mut history, 2, &[true]), [(4, true)]);
        assert_eq!(settle(&mut history, 2, &[true]), []);
        assert_eq!(settle(&mut history, 3, &[false, true]), []);
        assert_eq!(history.in_flight().bytes(), 100);
    }

    #[test]
    fn the_round_trip_leaves_out_the_wait_for_feedback_across_a_tick_wrap() {
        let mut reports = Vec::new();
        let clock = Time::from_nanos(((1 << 32) + 119) * TICK_NANOS);
        let arrivals = [(65_534, Some(u32::MAX))];
        history().settle(Time::from_millis(100), &arrivals, Some(clock), &mut reports);
        assert_eq!(reports[0].rtt, Some(Duration::from_millis(70)));
    }
}
