//! The media packets that are missing, and when to ask for them.

use std::collections::VecDeque;
use std::time::Duration;

use base::Time;

/// A packet may be this late without being asked for.
pub const REORDERING: Duration = Duration::from_millis(10);
const MOST_RETRIES: u8 = 8;
/// Past either limit the oldest gaps are given up. A key frame is then the way out.
const MOST_GAPS: usize = 2000;
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// As many as one datagram can name in the worst case.
const NACKS_AT_ONCE: usize = 128;

#[derive(Debug, Clone, Default)]
pub struct NackList {
    next: Option<u64>,
    missing: VecDeque<Gap>,
}

#[derive(Debug, Clone)]
struct Gap {
    sequence: u64,
    noticed: Time,
    asked: Option<Time>,
    retries_left: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Insertion {
    New,
    /// New, and it shows that this many others are missing.
    AfterGap(u64),
    Copy,
}

impl NackList {
    /// `frame_start` is the number of the first packet of this packet's frame.
    pub fn record(&mut self, now: Time, sequence: u64, frame_start: u64) -> Insertion {
        let next = *self.next.get_or_insert(frame_start);
        if sequence < next {
            let found = self.missing.binary_search_by_key(&sequence, |gap| gap.sequence);
            return found
                .ok()
                .and_then(|at| self.missing.remove(at))
                .map_or(Insertion::Copy, |_| Insertion::New);
        }
        self.next = Some(sequence + 1);
        if sequence == next {
            return Insertion::New;
        }
        let skipped = next.max(sequence.saturating_sub(MOST_GAPS as u64))..sequence;
        let gap =
            |sequence| Gap { sequence, noticed: now, asked: None, retries_left: MOST_RETRIES };
        self.missing.extend(skipped.map(gap));
        self.missing.drain(..self.missing.len().saturating_sub(MOST_GAPS));
        Insertion::AfterGap(sequence - next)
    }

    /// Stops asking for anything before `sequence`, where a key frame starts.
    pub fn give_up_before(&mut self, sequence: u64) {
        for gap in self.missing.iter_mut().take_while(|gap| gap.sequence < sequence) {
            gap.retries_left = 0;
        }
    }

    /// The numbers to ask for now: each once it is overdue, and again after each `retry`.
    pub fn ask(&mut self, now: Time, retry: Duration) -> Vec<u16> {
        while self.missing.front().is_some_and(|gap| now - gap.noticed > LONGEST_WAIT) {
            self.missing.pop_front();
        }
        let due = self.missing.iter_mut().filter(|gap| {
            gap.retries_left > 0
                && now >= gap.asked.map_or(gap.noticed + REORDERING, |at| at + retry)
        });
        let ask = |gap: &mut Gap| {
            gap.asked = Some(now);
            gap.retries_left -= 1;
            gap.sequence as u16
        };
        due.take(NACKS_AT_ONCE).map(ask).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_asked_for_when_overdue_and_again_until_it_is_filled() {
        let (at, retry) = (Time::from_millis, Duration::from_millis(100));
        let mut nack_list = NackList::default();
        assert_eq!(nack_list.record(at(0), 12, 10), Insertion::AfterGap(2));
        assert!(nack_list.ask(at(9), retry).is_empty());
        assert_eq!(nack_list.ask(at(10), retry), [10, 11]);
        assert!(nack_list.ask(at(109), retry).is_empty());
        assert_eq!(nack_list.record(at(109), 10, 10), Insertion::New);
        assert_eq!(nack_list.record(at(109), 10, 10), Insertion::Copy);
        assert_eq!(nack_list.ask(at(110), retry), [11]);
        nack_list.give_up_before(13);
        assert!(nack_list.ask(at(500), retry).is_empty());
    }
}
