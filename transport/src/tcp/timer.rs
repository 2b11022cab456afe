//! When Linux's coarse timers ring, at 250 ticks a second.

use std::time::Duration;

use base::Time;

const TICK_NANOS: u64 = 4_000_000;
/// Each level of the timer wheel has this many slots, and is eight times as coarse as the last.
const SLOTS: u64 = 63;

/// `span`, rounded up to whole ticks.
pub fn in_ticks(span: Duration) -> Duration {
    Duration::from_nanos(ticks(span) * TICK_NANOS)
}

/// When a timer that is set `now` for `span` rings. It waits for the end of its slot, which is
/// half a slot on average; a long timer's slot is up to an eighth of its span.
pub fn expiry(now: Time, span: Duration) -> Time {
    let (ticks, mut slot) = (ticks(span), 1);
    while ticks >= SLOTS * slot {
        slot *= 8;
    }
    Time::from_nanos(now.as_nanos().saturating_add(ticks * TICK_NANOS + slot * TICK_NANOS / 2))
}

/// The clock of the timestamp option. It is never zero, which stands for no echo.
pub fn timestamp(now: Time) -> u32 {
    (now.as_millis() as u32).wrapping_add(1)
}

/// How long ago the timestamp `echo` was sent.
pub fn age(now: Time, echo: u32) -> Duration {
    Duration::from_millis(timestamp(now).wrapping_sub(echo).into())
}

fn ticks(span: Duration) -> u64 {
    (span.as_nanos() as u64).div_ceil(TICK_NANOS)
}
