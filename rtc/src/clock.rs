//! The receiver's clock, which never agrees with the sender's.

use std::time::Duration;

use rand::RngExt;
use traces::{Seed, Time};

use crate::CallSettings;

/// Longer than the 12 days after which the arrival times in feedback wrap.
const LARGEST_OFFSET: Duration = Duration::from_secs(30 * 86_400);

#[derive(Debug, Clone, Copy)]
pub struct SkewedClock {
    offset: Duration,
    /// Seconds gained each second.
    drift: f64,
}

impl SkewedClock {
    pub fn new(settings: &CallSettings, seed: Seed) -> SkewedClock {
        let drawn = || seed.rng().random_range(Duration::ZERO..LARGEST_OFFSET);
        let offset = settings.clock_offset.unwrap_or_else(drawn);
        SkewedClock { offset, drift: settings.clock_drift_ppm * 1e-6 }
    }

    pub fn read(&self, now: Time) -> Time {
        let gained = (now.as_nanos() as f64 * self.drift) as i64;
        Time::from_nanos(now.as_nanos().saturating_add_signed(gained)) + self.offset
    }

    /// The true time at which it shows `reading`, or just after.
    pub fn when(&self, reading: Time) -> Time {
        let unshifted = reading - self.offset;
        if self.drift == 0.0 {
            return unshifted;
        }
        let nanos = unshifted.as_nanos() as f64 / (1.0 + self.drift);
        Time::from_nanos(nanos as u64) + Duration::from_micros(1)
    }
}
