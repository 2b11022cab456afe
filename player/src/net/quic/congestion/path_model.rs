//! BBR's picture of the path: its bandwidth, its round-trip time and how it bunches ACKs.

use std::time::Duration;

use traces::{Bitrate, Time};

use super::delivery::Sample;

/// How many round trips a maximum is remembered for.
const MEMORY: usize = 10;
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(10);
const LONGEST_BUNCH: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Default)]
pub struct PathModel {
    round: u64,
    /// The round trip ends when a packet sent with this much delivered is acknowledged.
    round_ends_at: u64,
    bandwidth: RecentMax,
    /// The least round-trip time, and when it was seen.
    min_rtt: Option<(Duration, Time)>,
    /// Bytes acknowledged beyond what the bandwidth explains.
    excess: RecentMax,
    bunch_start: Time,
    bunch_bytes: u64,
}

/// What a sample brought besides new estimates.
pub struct Update {
    pub round_started: bool,
    pub min_rtt_expired: bool,
}

impl PathModel {
    pub fn bandwidth(&self) -> Bitrate {
        Bitrate::from_bps(self.bandwidth.max)
    }

    pub fn min_rtt(&self) -> Option<Duration> {
        self.min_rtt.map(|(rtt, _)| rtt)
    }

    /// The bandwidth-delay product in bytes.
    pub fn bdp(&self) -> u64 {
        self.bandwidth().over(self.min_rtt().unwrap_or_default()).bytes()
    }

    /// The bytes it takes to keep sending through a pause in the ACKs.
    pub fn bunching(&self) -> u64 {
        (self.excess.max as u64).min(self.bandwidth().over(LONGEST_BUNCH).bytes())
    }

    pub fn update(&mut self, sample: &Sample, window: u64) -> Update {
        let round_started = sample.prior_delivered >= self.round_ends_at;
        if round_started {
            self.round += 1;
            self.restart_round(sample);
        }
        if let Some(rate) = sample.rate
            && (!sample.app_limited || rate >= self.bandwidth())
        {
            self.bandwidth.add(self.round, rate.bps());
        }
        self.update_bunching(sample, window);

        let rtt = sample.now - sample.sent;
        let min_rtt_expired =
            self.min_rtt.is_some_and(|(_, seen)| sample.now - seen > MIN_RTT_LIFETIME);
        if min_rtt_expired || self.min_rtt().is_none_or(|least| rtt < least) {
            self.min_rtt = Some((rtt, sample.now));
        }
        Update { round_started, min_rtt_expired }
    }

    pub fn restart_round(&mut self, sample: &Sample) {
        self.round_ends_at = sample.delivered;
    }

    /// Counts the least round-trip time as measured at `now`.
    pub fn renew_min_rtt(&mut self, now: Time) {
        self.min_rtt = self.min_rtt().map(|rtt| (rtt, now));
    }

    fn update_bunching(&mut self, sample: &Sample, window: u64) {
        let mut expected = self.bandwidth().over(sample.now - self.bunch_start).bytes();
        if self.bunch_bytes <= expected {
            (self.bunch_start, self.bunch_bytes, expected) = (sample.now, 0, 0);
        }
        self.bunch_bytes += sample.acked;
        self.excess.add(self.round, (self.bunch_bytes - expected).min(window) as f64);
    }
}

/// The largest value of the last [`MEMORY`] rounds. It ages only when a value is added, so an
/// idle sender forgets nothing.
#[derive(Debug, Clone, Default)]
struct RecentMax {
    by_round: [f64; MEMORY],
    round: u64,
    max: f64,
}

impl RecentMax {
    fn add(&mut self, round: u64, value: f64) {
        if round > self.round {
            for passed in (self.round + 1..=round).take(MEMORY) {
                self.by_round[passed as usize % MEMORY] = 0.0;
            }
            self.round = round;
            self.max = self.by_round.into_iter().fold(0.0, f64::max);
        }
        let slot = &mut self.by_round[round as usize % MEMORY];
        *slot = slot.max(value);
        self.max = self.max.max(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_maximum_is_forgotten_after_ten_rounds() {
        let mut recent = RecentMax::default();
        recent.add(1, 30.0);
        recent.add(10, 5.0);
        assert_eq!(recent.max, 30.0);
        recent.add(11, 4.0);
        assert_eq!(recent.max, 5.0);
        recent.add(1_000_000, 1.0);
        assert_eq!(recent.max, 1.0);
    }
}
