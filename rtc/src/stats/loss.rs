//! Which packets were lost, by the second they were sent in.
//!
//! A packet that a later one overtook is lost. Those after the last arrival, the tail, are either
//! lost or still in the link, and only the link's own count of drops can tell which.

use std::collections::VecDeque;
use std::time::Duration;

use base::Time;
use emulator::host::Sampling;

use crate::controller::SentPacket;
use crate::wire::latest_before;

/// Without the link's count, a packet is lost after twice the longest delay seen, or after this.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Losses {
    start: Time,
    sampling: Sampling,
    /// When each packet before `next_sequence` left, from the first that has not arrived.
    outstanding: VecDeque<Option<Time>>,
    next_sequence: u64,
    sent: u64,
    arrived: u64,
    /// The packets sent up to the latest that has arrived.
    overtaken: u64,
    longest_delay: Duration,
    /// Sender reports that have not arrived. The link counts their drops with the media's.
    missing_reports: u64,
    link_drops: Option<u64>,
    seconds: Vec<Counts>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    sent: u64,
    /// Of those sent, the ones that have not arrived.
    missing: u64,
    /// By the second in which the link dropped them.
    link_drops: u64,
}

impl Losses {
    pub fn new(start: Time, sampling: Sampling) -> Losses {
        Losses {
            start,
            sampling,
            outstanding: VecDeque::new(),
            next_sequence: 0,
            sent: 0,
            arrived: 0,
            overtaken: 0,
            longest_delay: Duration::ZERO,
            missing_reports: 0,
            link_drops: None,
            seconds: vec![Counts::default()],
        }
    }

    pub fn open_second(&mut self) {
        self.seconds.push(Counts::default());
    }

    pub fn overtaken(&self) -> u64 {
        self.overtaken
    }

    pub fn sent(&mut self, packet: &SentPacket) {
        if self.outstanding.len() > usize::from(u16::MAX) {
            self.outstanding.pop_front();
        }
        self.outstanding.push_back(Some(packet.time));
        self.next_sequence = packet.sequence + 1;
        self.sent += 1;
        let second = self.this_second();
        second.sent += 1;
        second.missing += 1;
    }

    /// The packet's one-way delay, unless it has arrived before.
    pub fn arrived(&mut self, now: Time, transport_sequence: u16) -> Option<Duration> {
        let sequence = latest_before(self.next_sequence, transport_sequence)?;
        let later = self.next_sequence - 1 - sequence;
        let index = self.outstanding.len().checked_sub(later as usize + 1)?;
        let sent = self.outstanding[index].take()?;
        while self.outstanding.front() == Some(&None) {
            self.outstanding.pop_front();
        }
        let second = self.second_of(sent);
        self.seconds[second].missing -= 1;
        self.arrived += 1;
        self.overtaken = self.overtaken.max(self.sent - later);
        self.longest_delay = self.longest_delay.max(now - sent);
        Some(now - sent)
    }

    pub fn report_sent(&mut self) {
        self.missing_reports += 1;
    }

    pub fn report_arrived(&mut self) {
        self.missing_reports = self.missing_reports.saturating_sub(1);
    }

    /// The link has dropped `total` of the sender's packets so far.
    pub fn link_dropped(&mut self, total: u64) {
        let before = self.link_drops.replace(total).unwrap_or(0);
        self.this_second().link_drops += total.saturating_sub(before);
    }

    /// How many packets of the tail are known to be lost, or taken to be.
    pub fn lost_in_tail(&self, now: Time) -> u64 {
        let tail = self.sent - self.overtaken;
        let Some(drops) = self.link_drops else {
            let timeout = SHORTEST_TIMEOUT.max(2 * self.longest_delay);
            let latest = self.outstanding.iter().rev().take(tail as usize).flatten();
            let young = latest.take_while(|sent| now - **sent <= timeout).count() as u64;
            return if young < tail { tail } else { 0 };
        };
        drops.saturating_sub(self.overtaken - self.arrived + self.missing_reports).min(tail)
    }

    /// The share lost from the row `first` on, and in each row.
    pub fn finish(mut self, now: Time, first: usize) -> (f64, Vec<f64>) {
        let lost = self.lost_in_tail(now);
        self.forgive_reordered(now);
        self.settle_tail(lost);
        let sent = self.seconds[first..].iter().map(|it| it.sent).sum();
        let lost = self.seconds[first..].iter().map(|it| it.missing).sum();
        let seconds = self.seconds.iter().map(|it| share(it.missing, it.sent));
        (share(lost, sent), seconds.collect())
    }

    /// On a link that reorders, the latest packets to be overtaken may only be late.
    fn forgive_reordered(&mut self, now: Time) {
        let Some(drops) = self.link_drops else { return };
        let tail = self.sent - self.overtaken;
        let undropped = (self.overtaken - self.arrived).saturating_sub(drops);
        let overtaken = self.outstanding.iter().rev().skip(tail as usize).flatten();
        for sent in overtaken.take(undropped as usize) {
            if now - *sent <= self.longest_delay {
                let second = self.second_of(*sent);
                self.seconds[second].missing -= 1;
            }
        }
    }

    /// Keeps `lost` of the tail as missing, in the seconds in which the link dropped packets.
    /// A tail with no loss says nothing either way, and is left out.
    fn settle_tail(&mut self, lost: u64) {
        let mut unplaced = self.sent - self.overtaken;
        let mut tail = Vec::new();
        for second in self.seconds.iter_mut().rev() {
            if unplaced == 0 {
                break;
            }
            let packets = unplaced.min(second.sent);
            unplaced -= packets;
            second.missing -= packets;
            if lost == 0 {
                second.sent -= packets;
            }
            tail.push((second, packets));
        }
        // Earlier drops that cost no packet, those of duplicates, are not the tail's.
        let meanwhile = tail.iter().map(|(second, _)| second.link_drops).sum();
        let mut left = if self.link_drops.is_some() { lost.min(meanwhile) } else { lost };
        // A queue may drop a packet long after it was sent, so what is left goes where it fits.
        for follows_link in [true, false] {
            for (second, packets) in &mut tail {
                let most = if follows_link { second.link_drops } else { u64::MAX };
                let dropped = left.min(*packets).min(most);
                second.missing += dropped;
                *packets -= dropped;
                left -= dropped;
            }
        }
    }

    fn second_of(&self, sent: Time) -> usize {
        self.sampling.row_at(sent - self.start)
    }

    fn this_second(&mut self) -> &mut Counts {
        self.seconds.last_mut().expect("a second is always open")
    }
}

pub fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
