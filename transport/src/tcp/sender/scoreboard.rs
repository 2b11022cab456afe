//! What has become of each segment in flight, and which are lost by RACK's rule (RFC 8985).
//!
//! Segments are numbered from the connection's first. The work for an ACK grows with what it
//! newly says, not with the window.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use base::Time;

use crate::congestion::Snapshot;

/// The duplicate threshold of RFC 5681, from which the measure of reordering starts.
pub const USUAL_REORDERING: u64 = 3;
const MOST_REORDERING: u64 = 300;

#[derive(Default)]
pub struct Scoreboard {
    segments: VecDeque<Sent>,
    /// The number of the first of them.
    first: u64,
    /// Each transmission's serial number and segment, oldest first. Some are no longer in flight.
    by_time: VecDeque<(u64, u64)>,
    serial: u64,
    /// Lost segments. Some no longer wait to be sent again.
    to_resend: BinaryHeap<Reverse<u64>>,
    /// How many bursts they were first sent in.
    pub bursts: u64,
    pub sacked: u64,
    pub lost: u64,
    /// Retransmissions in flight.
    pub resent: u64,
    /// How often a segment has been found lost.
    pub losses: u64,
    /// The number after that of the highest segment that has arrived.
    frontier: u64,
    /// The furthest that a segment has been overtaken, in segments, if any has been.
    pub reordering: Option<u64>,
    /// The serial number of the latest transmission known to have arrived, and the latest RTT.
    rack: (u64, Duration),
}

struct Sent {
    range: Range<u64>,
    snapshot: Snapshot,
    serial: u64,
    /// Once it is selectively acknowledged, so are all segments from it to before this number.
    sacked_until: u64,
    is_lost: bool,
    is_resent: bool,
    was_resent: bool,
    ends_burst: bool,
}

/// What one ACK newly acknowledges.
#[derive(Default)]
pub struct Delivered {
    pub segments: u64,
    /// The latest of their transmissions, with its serial number.
    pub latest: Option<(u64, Snapshot)>,
    /// When the first and the last were sent, of those that were sent only once.
    pub cumulative: Option<(Time, Time)>,
    pub selective: Option<(Time, Time)>,
    pub has_sacked: bool,
    /// Whether a retransmitted segment is among the cumulatively acknowledged.
    pub is_ambiguous: bool,
    /// The lowest end of one that was sent only once.
    pub first_original: Option<u64>,
}

impl Scoreboard {
    /// Segments that are not cumulatively acknowledged.
    pub fn outstanding(&self) -> u64 {
        self.segments.len() as u64
    }

    pub fn in_flight(&self) -> u64 {
        self.outstanding() + self.resent - self.sacked - self.lost
    }

    /// The numbers of the outstanding segments.
    pub fn numbers(&self) -> Range<u64> {
        self.first..self.first + self.outstanding()
    }

    /// When the first outstanding segment was last sent.
    pub fn head_sent(&self) -> Option<Time> {
        self.segments.front().map(|head| head.snapshot.sent)
    }

    pub fn has_retransmitted(&self) -> bool {
        self.resent > 0 || self.segments.front().is_some_and(|head| head.was_resent)
    }

    pub fn on_sent(&mut self, range: Range<u64>, snapshot: Snapshot, ends_burst: bool) {
        let serial = self.log_transmission(self.numbers().end);
        let (is_lost, is_resent, was_resent) = Default::default();
        let sent = Sent {
            range,
            snapshot,
            serial,
            sacked_until: 0,
            is_lost,
            is_resent,
            was_resent,
            ends_burst,
        };
        self.bursts += u64::from(ends_burst);
        self.segments.push_back(sent);
    }

    /// Returns the segment's sequence numbers. One that is not lost is a probe, and still counts
    /// as one packet in flight.
    pub fn on_resent(&mut self, number: u64, snapshot: Snapshot) -> Range<u64> {
        let serial = self.log_transmission(number);
        let sent = &mut self.segments[(number - self.first) as usize];
        if sent.is_lost && !std::mem::replace(&mut sent.is_resent, true) {
            self.resent += 1;
        }
        (sent.serial, sent.snapshot, sent.was_resent) = (serial, snapshot, true);
        sent.range.clone()
    }

    /// The first lost segment that waits to be sent again.
    pub fn next_lost(&mut self) -> Option<u64> {
        while let Some(&Reverse(number)) = self.to_resend.peek() {
            if self.get(number).is_some_and(|sent| sent.is_lost && !sent.is_resent) {
                return Some(number);
            }
            self.to_resend.pop();
        }
        None
    }

    /// Takes in the ACK of everything before `sequence`, and of `blocks`.
    pub fn acknowledge(
        &mut self,
        now: Time,
        sequence: u64,
        blocks: impl Iterator<Item = Range<u64>>,
        min_rtt: Duration,
    ) -> Delivered {
        let (mut news, frontier) = (Delivered::default(), self.frontier);
        while let Some(head) = self.segments.front().filter(|head| head.range.end <= sequence) {
            news.is_ambiguous |= head.was_resent;
            self.bursts -= u64::from(head.ends_burst);
            if head.sacked_until > 0 {
                self.sacked -= 1;
            } else if let Some(sent) = self.deliver(now, self.first, frontier, min_rtt, &mut news) {
                widen(&mut news.cumulative, sent);
            }
            self.segments.pop_front();
            self.first += 1;
        }
        for block in blocks {
            let position = |at| self.segments.partition_point(|it| it.range.end <= at) as u64;
            let [start, end] = [block.start, block.end].map(|at| self.first + position(at));
            let mut number = start;
            while number < end {
                let index = (number - self.first) as usize;
                let known_until = self.segments[index].sacked_until;
                self.segments[index].sacked_until = known_until.max(end);
                if known_until == 0 {
                    (self.sacked, news.has_sacked) = (self.sacked + 1, true);
                    if let Some(sent) = self.deliver(now, number, frontier, min_rtt, &mut news) {
                        widen(&mut news.selective, sent);
                    }
                }
                number = known_until.max(number + 1);
            }
        }
        while self.by_time.front().is_some_and(|entry| self.travelling(*entry).is_none()) {
            self.by_time.pop_front();
        }
        news
    }

    /// Marks what was sent before something that has arrived, and is late by `allowance`.
    /// Returns how long until all the rest of those would be.
    pub fn detect_losses(&mut self, now: Time, allowance: Duration) -> Option<Duration> {
        let (arrived, patience) = (self.rack.0, self.rack.1 + allowance);
        while let Some(&entry) = self.by_time.front().filter(|entry| entry.0 < arrived) {
            match self.travelling(entry) {
                Some(sent) if sent + patience > now => {
                    let overtaken = self.by_time.partition_point(|entry| entry.0 < arrived);
                    let last =
                        self.by_time.range(..overtaken).rev().find_map(|it| self.travelling(*it));
                    return Some(last.unwrap_or(sent) + patience - now);
                }
                Some(_) => self.mark_lost(entry.1),
                None => {}
            }
            self.by_time.pop_front();
        }
        None
    }

    /// After a timeout: the first segment is lost, and all that have had a round trip.
    pub fn mark_overdue(&mut self, now: Time) {
        for number in self.numbers() {
            let sent = &self.segments[(number - self.first) as usize];
            let is_overdue = number == self.first || sent.snapshot.sent + self.rack.1 <= now;
            if is_overdue && sent.sacked_until == 0 {
                self.mark_lost(number);
            }
        }
    }

    /// Nothing was lost after all.
    pub fn unmark_losses(&mut self) {
        self.segments.iter_mut().for_each(|sent| sent.is_lost = false);
        let numbered = self.segments.iter().zip(self.first..);
        self.by_time = numbered.map(|(sent, number)| (sent.serial, number)).collect();
        self.by_time.make_contiguous().sort_unstable();
        self.lost = 0;
    }

    fn get(&self, number: u64) -> Option<&Sent> {
        self.segments.get(number.checked_sub(self.first)? as usize)
    }

    /// When a transmission left, if it is still in flight.
    fn travelling(&self, (serial, number): (u64, u64)) -> Option<Time> {
        let sent = self.get(number).filter(|it| it.serial == serial && it.sacked_until == 0)?;
        (!sent.is_lost || sent.is_resent).then_some(sent.snapshot.sent)
    }

    fn log_transmission(&mut self, number: u64) -> u64 {
        self.serial += 1;
        self.by_time.push_back((self.serial, number));
        self.serial
    }

    fn mark_lost(&mut self, number: u64) {
        let sent = &mut self.segments[(number - self.first) as usize];
        let was_lost = std::mem::replace(&mut sent.is_lost, true);
        let was_resent = std::mem::take(&mut sent.is_resent);
        self.lost += u64::from(!was_lost);
        self.resent -= u64::from(was_resent);
        if was_resent || !was_lost {
            self.losses += 1;
            self.to_resend.push(Reverse(number));
        }
    }

    /// Returns when the segment was sent, if only once. `frontier` is that before this ACK.
    fn deliver(
        &mut self,
        now: Time,
        number: u64,
        frontier: u64,
        min_rtt: Duration,
        news: &mut Delivered,
    ) -> Option<Time> {
        let sent = &mut self.segments[(number - self.first) as usize];
        self.lost -= u64::from(std::mem::take(&mut sent.is_lost));
        self.resent -= u64::from(std::mem::take(&mut sent.is_resent));
        self.frontier = self.frontier.max(number + 1);
        news.segments += 1;
        if news.latest.is_none_or(|(serial, _)| serial < sent.serial) {
            news.latest = Some((sent.serial, sent.snapshot));
        }
        // An answer that is quicker than the path is to the earlier transmission.
        let rtt = now - sent.snapshot.sent;
        if !sent.was_resent || rtt >= min_rtt {
            self.rack = (self.rack.0.max(sent.serial), rtt);
        }
        if sent.was_resent {
            return None;
        }
        if number + 1 < frontier {
            let distance = (frontier - number).clamp(USUAL_REORDERING, MOST_REORDERING);
            self.reordering = self.reordering.max(Some(distance));
        }
        news.first_original = Some(news.first_original.unwrap_or(u64::MAX).min(sent.range.end));
        Some(sent.snapshot.sent)
    }
}

fn widen(span: &mut Option<(Time, Time)>, time: Time) {
    *span = Some(span.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
}
