//! The playback buffer, which the player and the planners share.

use std::time::Duration;

use traces::Time;

/// A player over its cap looks again this often.
const WAIT_STEP_NANOS: u64 = 500_000_000;

/// Video that has arrived and is yet to be shown. It plays from the first chunk on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Buffer {
    dry_at: Time,
}

impl Buffer {
    /// A buffer that holds `level` at `now`.
    #[inline]
    pub fn holding(level: Duration, now: Time) -> Buffer {
        Buffer { dry_at: now + level }
    }

    /// When it runs out if nothing more arrives.
    #[inline]
    pub fn dry_at(self) -> Time {
        self.dry_at
    }

    /// The level at any instant until the next chunk arrives.
    #[inline]
    pub fn level_at(self, now: Time) -> Duration {
        self.dry_at - now
    }

    /// Adds a chunk, and returns how long the viewer had been waiting for it.
    #[inline]
    pub fn add(&mut self, now: Time, chunk_duration: Duration) -> Duration {
        let stall = now - self.dry_at;
        self.dry_at = self.dry_at.max(now) + chunk_duration;
        stall
    }

    /// How long a player that looks in steps takes to notice what happens after `span`.
    pub(crate) fn wait_for(span: Duration) -> Duration {
        Duration::from_nanos(in_steps((Time::ZERO + span).as_nanos()))
    }

    /// When a player that looks from `now` on first finds the level within `cap`.
    #[inline]
    pub fn room_at(self, now: Time, cap: Duration) -> Time {
        let excess = (self.dry_at - cap).as_nanos().saturating_sub(now.as_nanos());
        let wait = in_steps(excess);
        Time::from_nanos(now.as_nanos().saturating_add(wait)).min(self.dry_at.max(now))
    }
}

#[inline]
fn in_steps(nanos: u64) -> u64 {
    nanos.div_ceil(WAIT_STEP_NANOS).saturating_mul(WAIT_STEP_NANOS)
}
