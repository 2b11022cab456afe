//! Spreads packets over time, in short bursts.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};

const BURST: Duration = Duration::from_millis(2);
const LARGEST_BURST: u64 = 64 * 1024;
/// Below this rate packets go singly, above it at least in pairs.
pub const PAIRS_FROM: Bitrate = Bitrate::from_mbps(1.2);
/// How late the sender may wake without losing throughput. BBR would take such a loss for a
/// slower path, and pace more slowly still.
const CATCH_UP: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Default)]
pub struct Pacer {
    release: Time,
    /// Bytes sent of a burst that is not yet complete.
    burst: u64,
    /// How far the last packet left the sender behind its schedule.
    lag: Duration,
}

impl Pacer {
    /// The earliest time for the next packet.
    pub fn release(&self) -> Time {
        if self.burst > 0 { Time::ZERO } else { self.release }
    }

    /// `held_back` says that this packet had to wait for the pacer. Only then is the time since
    /// its release made up for; a pause of the sender's own earns one burst.
    pub fn on_sent(&mut self, now: Time, bytes: u64, rate: Bitrate, mtu: u64, held_back: bool) {
        let earliest = now - if held_back { CATCH_UP } else { self.lag.max(BURST) };
        self.release = self.release.max(earliest) + rate.time_for(DataSize::from_bytes(bytes));
        self.lag = now - self.release;
        self.burst += bytes;
        if self.burst + mtu > burst_size(rate, mtu) {
            self.burst = 0;
        }
    }
}

/// The bytes sent back to back at `rate`.
pub fn burst_size(rate: Bitrate, mtu: u64) -> u64 {
    if rate < PAIRS_FROM { mtu } else { rate.over(BURST).bytes().clamp(2 * mtu, LARGEST_BURST) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_holds_even_when_timers_are_late() {
        for (mbps, lateness) in [(0.5, 0), (30.0, 0), (30.0, 1500), (1000.0, 20_000)] {
            let (mut pacer, mut now, mut sent) = (Pacer::default(), Time::ZERO, 0);
            let mut held_back = false;
            while now < Time::from_secs(5) {
                pacer.on_sent(now, 1472, Bitrate::from_mbps(mbps), 1472, held_back);
                sent += 1472;
                held_back = pacer.release() > now;
                if held_back {
                    now = pacer.release() + Duration::from_micros(lateness);
                }
            }
            let achieved = Bitrate::of(DataSize::from_bytes(sent), now.since_start()).mbps();
            assert!((achieved / mbps - 1.0).abs() < 0.01, "{achieved} for {mbps}");
        }
    }
}
