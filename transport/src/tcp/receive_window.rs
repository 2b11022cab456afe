//! The window that a receiver offers, and the autotuning of its buffer.

use std::time::Duration;

use base::{DataSize, Time};

/// What a SYN offers.
pub const FIRST_WINDOW: u64 = 64_240;
/// The payload that Linux's first buffer of 128 kB holds, beside each packet's overhead.
const FIRST_CAPACITY: u64 = 81_920;
/// The same for its largest, of 32 MB.
const USUAL_LIMIT: u64 = 20 << 20;
const MOST_SCALE: u8 = 14;

pub struct ReceiveWindow {
    pub scale: u8,
    mss: u64,
    /// The sequence number up to which the sender may send. It never goes back.
    pub edge: u64,
    /// The payload that the buffer holds, and the most it may grow to.
    capacity: u64,
    limit: u64,
    /// The most to offer. It opens as data comes, like a slow start.
    ceiling: u64,
    /// The round trip as the echoed timestamps show it.
    rtt: Option<Duration>,
    /// What was offered last, and the start and the end of the window that is being timed.
    last_offer: u64,
    timed_window: Option<(Time, u64)>,
    /// The most that was read in a round trip.
    most_read: u64,
    /// When this round trip began, and what has been read in it.
    round: (Time, u64),
}

impl ReceiveWindow {
    /// `needed` is what the path can hold.
    pub fn new(needed: DataSize, mss: u64) -> ReceiveWindow {
        let limit = needed.bytes().max(USUAL_LIMIT);
        ReceiveWindow {
            scale: (10..MOST_SCALE).find(|scale| limit >> scale < 1 << 16).unwrap_or(MOST_SCALE),
            mss,
            edge: 0,
            capacity: FIRST_CAPACITY,
            limit,
            ceiling: FIRST_WINDOW,
            rtt: None,
            last_offer: FIRST_WINDOW,
            timed_window: None,
            most_read: 10 * mss,
            round: (Time::ZERO, 0),
        }
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.rtt
    }

    /// What could be offered with `held` bytes in the buffer.
    pub fn available(&self, held: u64) -> u64 {
        let free = self.capacity.saturating_sub(held);
        let usable = match free >> self.scale << self.scale {
            _ if !self.is_half_full(held) => free,
            // A sliver would only be filled with small segments.
            sliver if sliver < (self.capacity / 16).max(self.mss) => 0,
            whole_units => whole_units,
        };
        let unit = (1 << self.scale) - 1;
        (usable.min(self.ceiling) + unit) & !unit
    }

    pub fn is_half_full(&self, held: u64) -> bool {
        held > self.capacity / 2
    }

    pub fn open(&mut self, now: Time, next: u64) {
        (self.edge, self.round) = (next + FIRST_WINDOW, (now, 0));
    }

    /// The header's field, in a segment that acknowledges `next`.
    pub fn offer(&mut self, next: u64, held: u64) -> u16 {
        let promised = self.edge.saturating_sub(next);
        // Rounding a promise up again and again would open a full buffer without end.
        let units = match self.available(held) {
            0 if held > 2 * self.capacity => promised >> self.scale,
            available => available.max(promised).div_ceil(1 << self.scale),
        };
        let field = u16::try_from(units).unwrap_or(u16::MAX);
        self.last_offer = u64::from(field) << self.scale;
        self.edge = self.edge.max(next + self.last_offer);
        field
    }

    /// Returns whether the window opens further. `held` includes the new `bytes`.
    pub fn on_data(&mut self, bytes: u64, held: u64) -> bool {
        let room = self.capacity.saturating_sub(held).saturating_sub(self.ceiling);
        self.ceiling += room.min(2 * bytes.max(self.mss));
        room > 0
    }

    /// The buffer must also hold the `span` from the first missing byte to the last that came.
    pub fn on_gap(&mut self, span: u64) {
        self.grow_to(2 * self.most_read + span);
    }

    /// A higher sample counts only if the reader has kept up.
    pub fn on_rtt(&mut self, sample: Duration, is_drained: bool) {
        self.rtt = Some(match self.rtt {
            Some(rtt) if sample >= rtt && is_drained => rtt + (sample - rtt) / 8,
            Some(rtt) => rtt.min(sample),
            None => sample,
        });
    }

    /// All before `next` has come. The time that a whole window takes is at least a round trip.
    pub fn on_advance(&mut self, now: Time, next: u64) {
        if let Some((began, end)) = self.timed_window {
            if next < end {
                return;
            }
            self.on_rtt((now - began).max(Duration::from_micros(1)), false);
        }
        self.timed_window = Some((now, next + self.last_offer));
    }

    /// Makes room for twice what was read in a round trip, and for a sender that is speeding up.
    pub fn on_read(&mut self, now: Time, bytes: u64, unread: u64, gap_span: u64) {
        self.round.1 += bytes;
        if self.rtt.is_none_or(|rtt| now - self.round.0 < rtt) {
            return;
        }
        // A reader that is behind needs no more room.
        let read = std::mem::replace(&mut self.round, (now, 0)).1.saturating_sub(unread);
        if read > self.most_read {
            let growth = (read - self.most_read) as f64 / self.most_read as f64;
            self.grow_to((2.0 * read as f64 * (1.0 + 2.0 * growth)) as u64 + gap_span);
            self.most_read = read;
        }
    }

    fn grow_to(&mut self, capacity: u64) {
        self.capacity = self.capacity.max(capacity.min(self.limit));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MSS: u64 = 1448;

    /// In a capture of Linux 7.3, a reader that is one segment behind leaves 79 kB.
    #[test]
    fn an_offer_is_rounded_up_until_the_buffer_is_half_full() {
        let mut window = ReceiveWindow::new(DataSize::ZERO, MSS);
        while window.on_data(MSS, 0) {}
        let units = [0, MSS, 30 * MSS, 54 * MSS].map(|held| window.available(held) >> 10);
        assert_eq!(units, [80, 79, 37, 0]);
    }
}
