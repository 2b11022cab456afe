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
    /// Each packet before `next_sequence`, from the first that has not arrived.
    outstanding: VecDeque<Option<Outstanding>>,
    next_sequence: u64,
    sent: u64,
    arrived: u64,
    /// The packets sent up to the latest that has arrived.
    overtaken: u64,
    /// As `sent` and `overtaken`, of the audio.
    audio_sent: u64,
    audio_overtaken: u64,
    longest_delay: Duration,
    /// Sender reports that have not arrived. The link counts their drops with the media's.
    missing_reports: u64,
    link_drops: Option<u64>,
    seconds: Vec<Counts>,
}

/// The share lost of all packets, and of the audio's if any were sent.
#[derive(Debug, Clone, Copy)]
pub struct Loss {
    pub all: f64,
    pub audio: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct Outstanding {
    time: Time,
    is_audio: bool,
    /// The audio packets sent up to it.
    audio_sent: u64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    sent: u64,
    /// Of those sent, the ones that have not arrived.
    missing: u64,
    audio_sent: u64,
    audio_missing: u64,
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
            audio_sent: 0,
            audio_overtaken: 0,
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
        let audio = u64::from(packet.audio);
        self.audio_sent += audio;
        let sent =
            Outstanding { time: packet.time, is_audio: packet.audio, audio_sent: self.audio_sent };
        self.outstanding.push_back(Some(sent));
        self.next_sequence = packet.sequence + 1;
        self.sent += 1;
        let second = self.this_second();
        second.sent += 1;
        second.missing += 1;
        second.audio_sent += audio;
        second.audio_missing += audio;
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
        self.found(sent);
        self.audio_overtaken = self.audio_overtaken.max(sent.audio_sent);
        self.arrived += 1;
        self.overtaken = self.overtaken.max(self.sent - later);
        self.longest_delay = self.longest_delay.max(now - sent.time);
        Some(now - sent.time)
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
            let young = latest.take_while(|sent| now - sent.time <= timeout).count() as u64;
            return if young < tail { tail } else { 0 };
        };
        drops.saturating_sub(self.overtaken - self.arrived + self.missing_reports).min(tail)
    }

    /// The share lost from the row `first` on, and in each row.
    pub fn finish(mut self, now: Time, first: usize) -> (Loss, Vec<Loss>) {
        let lost = self.lost_in_tail(now);
        self.forgive_reordered(now);
        self.settle_tail(lost);
        (loss_over(&self.seconds[first..]), self.seconds.chunks(1).map(loss_over).collect())
    }

    /// On a link that reorders, the latest packets to be overtaken may only be late.
    fn forgive_reordered(&mut self, now: Time) {
        let Some(drops) = self.link_drops else { return };
        let tail = self.sent - self.overtaken;
        let undropped = (self.overtaken - self.arrived).saturating_sub(drops);
        let overtaken = self.outstanding.iter().rev().skip(tail as usize).flatten();
        let late =
            overtaken.take(undropped as usize).filter(|it| now - it.time <= self.longest_delay);
        for sent in late.copied().collect::<Vec<_>>() {
            self.found(sent);
        }
    }

    /// Keeps `lost` of the tail as missing, in the seconds in which the link dropped packets.
    /// A tail with no loss says nothing either way, and is left out.
    fn settle_tail(&mut self, lost: u64) {
        let mut unplaced = self.sent - self.overtaken;
        let mut unplaced_audio = self.audio_sent - self.audio_overtaken;
        let (mut tail, mut audio_tail) = (Vec::new(), Vec::new());
        for second in self.seconds.iter_mut().rev() {
            if unplaced == 0 {
                break;
            }
            let packets = unplaced.min(second.sent);
            unplaced -= packets;
            second.missing -= packets;
            let audio = unplaced_audio.min(second.audio_sent);
            unplaced_audio -= audio;
            second.audio_missing -= audio;
            if lost == 0 {
                second.sent -= packets;
                second.audio_sent -= audio;
            }
            audio_tail.push((audio, packets));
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
        // The link's count does not tell the streams apart, so the audio takes its share.
        for ((second, kept), (audio, packets)) in tail.into_iter().zip(audio_tail) {
            second.audio_missing += (audio as f64 * share(packets - kept, packets)).round() as u64;
        }
    }

    fn found(&mut self, packet: Outstanding) {
        let second = &mut self.seconds[self.sampling.row_at(packet.time - self.start)];
        second.missing -= 1;
        second.audio_missing -= u64::from(packet.is_audio);
    }

    fn this_second(&mut self) -> &mut Counts {
        self.seconds.last_mut().expect("a second is always open")
    }
}

fn loss_over(seconds: &[Counts]) -> Loss {
    let sum = |count: fn(&Counts) -> u64| seconds.iter().map(count).sum::<u64>();
    let audio = sum(|it| it.audio_sent);
    Loss {
        all: share(sum(|it| it.missing), sum(|it| it.sent)),
        audio: (audio > 0).then(|| share(sum(|it| it.audio_missing), audio)),
    }
}

pub fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
