//! A token bucket that drops what exceeds a rate, where a bottleneck would queue it.

use base::{Bitrate, DataSize, Time};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Policer {
    pub rate: Bitrate,
    /// The size of the bucket, which starts full.
    pub burst: DataSize,
}

pub struct TokenBucket {
    policer: Policer,
    bits: f64,
    filled_at: Time,
}

impl TokenBucket {
    pub fn new(policer: Policer) -> TokenBucket {
        TokenBucket { policer, bits: policer.burst.bits(), filled_at: Time::ZERO }
    }

    /// Spends the tokens for `size` bytes, if they are there.
    pub fn admits(&mut self, now: Time, size: u32) -> bool {
        let earned = self.policer.rate.bps() * (now - self.filled_at).as_secs_f64();
        self.bits = (self.bits + earned).min(self.policer.burst.bits());
        self.filled_at = now;
        let cost = f64::from(size) * 8.0;
        let admitted = self.bits >= cost;
        if admitted {
            self.bits -= cost;
        }
        admitted
    }
}
