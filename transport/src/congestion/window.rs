//! TCP's congestion window, and Reno's way to grow it (RFC 5681).

use super::INITIAL_PACKETS;

/// What a TCP sender is doing about loss, from the least serious on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Open,
    /// Packets have arrived out of order, but none counts as lost yet.
    Disorder,
    /// The window is shrinking after a congestion mark.
    Marked,
    Recovery,
    /// After a timeout.
    Loss,
}

/// In segments.
#[derive(Debug, Clone)]
pub struct Window {
    pub size: u64,
    /// Slow start ends here.
    pub threshold: u64,
    /// Segments acknowledged towards the next increase.
    pub credit: u64,
}

impl Default for Window {
    fn default() -> Window {
        Window { size: INITIAL_PACKETS, threshold: u64::MAX, credit: 0 }
    }
}

impl Window {
    pub fn is_in_slow_start(&self) -> bool {
        self.size < self.threshold
    }

    /// Grows by `acked` up to the threshold, and returns what is left of them.
    pub fn slow_start(&mut self, acked: u64) -> u64 {
        let used = acked.min(self.threshold.saturating_sub(self.size));
        self.size += used;
        acked - used
    }

    /// Grows by one segment for every `cost` that are acknowledged.
    pub fn increase(&mut self, acked: u64, cost: u64) {
        // Credit that was saved at a higher cost buys only one.
        if self.credit >= cost {
            (self.size, self.credit) = (self.size + 1, 0);
        }
        self.credit += acked;
        if self.credit >= cost {
            self.size += self.credit / cost;
            self.credit %= cost;
        }
    }
}
