//! Matches the receiver's reports with what was sent.

use std::collections::VecDeque;

use base::{DataSize, Time};

use crate::controller::{PacketReport, Probe, SentPacket};
use crate::wire::{Arrival, CONGESTION_EXPERIENCED, NOT_ECT, TICK_NANOS, latest_before};

/// Beyond one lap of the sequence numbers a report would be ambiguous.
const MOST_IN_FLIGHT: usize = u16::MAX as usize;

/// What one report says of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It was in a report that never came.
    Unknown,
    Missing,
    Arrived(Arrival),
}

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

    /// The first number whose fate is still open.
    pub fn first_open(&self) -> u64 {
        self.missing
            .first()
            .or(self.unreported.front())
            .map_or(self.next_sequence, |it| it.sequence)
    }

    /// Numbers a packet that leaves now.
    pub fn send(
        &mut self,
        now: Time,
        size: DataSize,
        probe: Option<Probe>,
        audio: bool,
    ) -> SentPacket {
        if self.unreported.len() == MOST_IN_FLIGHT {
            self.retire();
        }
        self.in_flight += size;
        let sequence = self.next_sequence;
        let packet =
            SentPacket { sequence, time: now, size, in_flight: self.in_flight, probe, audio };
        self.next_sequence += 1;
        self.unreported.push_back(packet);
        packet
    }

    /// Reads transport-wide feedback: its first number, and the fates from there.
    pub fn fates(&self, arrivals: &[(u16, Option<u32>)]) -> Option<(u64, Vec<Fate>)> {
        let base = latest_before(self.next_sequence, arrivals.first()?.0)?;
        let arrived = |tick| Fate::Arrived(Arrival { tick, ecn: NOT_ECT });
        let fates = arrivals.iter().map(|(_, tick)| tick.map_or(Fate::Missing, arrived));
        (base + arrivals.len() as u64 <= self.next_sequence).then(|| (base, fates.collect()))
    }

    /// Adds to `reports` each packet that these fates, from the number `base` on, settle. `clock`
    /// is the receiver's as it reported them.
    pub fn settle(
        &mut self,
        now: Time,
        base: u64,
        fates: &[Fate],
        clock: Option<Time>,
        reports: &mut Vec<PacketReport>,
    ) {
        let fate = |packet: &SentPacket| {
            let told = packet.sequence.checked_sub(base).and_then(|at| fates.get(at as usize));
            told.copied().unwrap_or(Fate::Unknown)
        };
        for packet in std::mem::take(&mut self.missing) {
            let arrival = if let Fate::Arrived(it) = fate(&packet) { Some(it) } else { None };
            reports.push(self.report(now, packet, arrival, clock));
        }
        let end = base + fates.len() as u64;
        while self.unreported.front().is_some_and(|packet| packet.sequence < end)
            && let Some(packet) = self.retire()
        {
            match fate(&packet) {
                Fate::Missing => self.missing.push(packet),
                Fate::Arrived(it) => reports.push(self.report(now, packet, Some(it), clock)),
                Fate::Unknown => {}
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
        arrival: Option<Arrival>,
        clock: Option<Time>,
    ) -> PacketReport {
        let rtt =
            arrival.zip(clock).map(|(it, clock)| (now - sent.time).saturating_sub(it.age(clock)));
        let marked = arrival.is_some_and(|it| it.ecn == CONGESTION_EXPERIENCED);
        let received = arrival.map(|Arrival { tick, .. }| {
            let last = self.last_tick.get_or_insert(u64::from(tick) + (1 << 32));
            *last = last.saturating_add_signed((tick.wrapping_sub(*last as u32) as i32).into());
            Time::from_nanos(last.saturating_mul(TICK_NANOS))
        });
        PacketReport { sent, received, rtt, marked }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Six packets, numbered across the wrap.
    fn history() -> SendHistory {
        let mut history = SendHistory::new(65_534);
        for _ in 0..6 {
            history.send(Time::ZERO, DataSize::from_bytes(100), None, false);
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
        if let Some((base, fates)) = history.fates(&arrivals) {
            history.settle(Time::from_millis(100), base, &fates, None, &mut reports);
        }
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
        let fates = [Fate::Arrived(Arrival { tick: u32::MAX, ecn: NOT_ECT })];
        history().settle(Time::from_millis(100), 65_534, &fates, Some(clock), &mut reports);
        assert_eq!(reports[0].rtt, Some(Duration::from_millis(70)));
    }
}
