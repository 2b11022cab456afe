//! What BBR knows of its path.

use std::time::Duration;

use base::{Bitrate, Time};

use super::filter::{MaxFilter, WindowedMax};
use crate::congestion::delivery::RateSample;

const MIN_RTT_LIFETIME: Duration = Duration::from_secs(10);
const LONGEST_AGGREGATION: Duration = Duration::from_millis(100);

/// The path's bandwidth, its round-trip time and how it aggregates ACKs.
#[derive(Debug, Clone)]
pub struct PathModel {
    round: u64,
    /// The round trip ends when a packet sent with this much delivered is acknowledged.
    round_ends_at: u64,
    bandwidth: MaxFilter,
    /// The rate of a policer, which takes the place of `bandwidth`.
    pub policed: Option<Bitrate>,
    /// The least round-trip time, and when it was seen.
    min_rtt: Option<(Duration, Time)>,
    /// Bytes acknowledged beyond what the bandwidth explains.
    extra_acked: MaxFilter,
    ack_epoch_start: Time,
    ack_epoch_bytes: u64,
}

/// What a sample brought besides new estimates.
pub struct Update {
    pub round_started: bool,
    pub min_rtt_expired: bool,
}

impl PathModel {
    pub fn exact() -> PathModel {
        let filter = || MaxFilter::Exact(WindowedMax::default());
        PathModel {
            round: 0,
            round_ends_at: 0,
            bandwidth: filter(),
            policed: None,
            min_rtt: None,
            extra_acked: filter(),
            ack_epoch_start: Time::ZERO,
            ack_epoch_bytes: 0,
        }
    }

    /// With the cheaper filters of Linux, which remember a little more or less.
    pub fn approximate() -> PathModel {
        let bandwidth = MaxFilter::ThreeBest(Default::default());
        PathModel { bandwidth, extra_acked: MaxFilter::Halves([0.0; 2], 0), ..PathModel::exact() }
    }

    pub fn bandwidth(&self) -> Bitrate {
        self.policed.unwrap_or(self.peak_bandwidth())
    }

    pub fn peak_bandwidth(&self) -> Bitrate {
        Bitrate::from_bps(self.bandwidth.max())
    }

    pub fn min_rtt(&self) -> Option<Duration> {
        self.min_rtt.map(|(rtt, _)| rtt)
    }

    /// The bandwidth-delay product in bytes.
    pub fn bdp(&self) -> u64 {
        self.bandwidth().over(self.min_rtt().unwrap_or_default()).bytes()
    }

    /// The bytes it takes to keep sending through a pause in the ACKs.
    pub fn aggregation_allowance(&self) -> u64 {
        (self.extra_acked.max() as u64).min(self.bandwidth().over(LONGEST_AGGREGATION).bytes())
    }

    pub fn update(&mut self, sample: &RateSample, window: u64) -> Update {
        let round_started = self.update_bandwidth(sample, window);
        let min_rtt_expired = self.update_min_rtt(sample.now, Some(sample.now - sample.sent));
        Update { round_started, min_rtt_expired }
    }

    /// Returns whether a round began.
    pub fn update_bandwidth(&mut self, sample: &RateSample, window: u64) -> bool {
        let round_started = sample.prior_delivered >= self.round_ends_at;
        if round_started {
            self.round += 1;
            self.restart_round(sample);
        }
        if let Some(rate) = sample.rate
            && (!sample.app_limited || rate >= self.peak_bandwidth())
        {
            self.bandwidth.add(self.round, rate.bps());
        }
        self.update_aggregation(sample, window);
        round_started
    }

    /// Returns whether the last minimum had expired.
    pub fn update_min_rtt(&mut self, now: Time, rtt: Option<Duration>) -> bool {
        let expired = self.min_rtt.is_some_and(|(_, seen)| now - seen > MIN_RTT_LIFETIME);
        if let Some(rtt) = rtt
            && (expired || self.min_rtt().is_none_or(|least| rtt < least))
        {
            self.min_rtt = Some((rtt, now));
        }
        expired
    }

    pub fn restart_ack_epoch(&mut self, now: Time) {
        (self.ack_epoch_start, self.ack_epoch_bytes) = (now, 0);
    }

    pub fn restart_round(&mut self, sample: &RateSample) {
        self.round_ends_at = sample.delivered;
    }

    /// Counts the least round-trip time as measured at `now`.
    pub fn renew_min_rtt(&mut self, now: Time) {
        self.min_rtt = self.min_rtt().map(|rtt| (rtt, now));
    }

    fn update_aggregation(&mut self, sample: &RateSample, window: u64) {
        let mut expected = self.bandwidth().over(sample.now - self.ack_epoch_start).bytes();
        if self.ack_epoch_bytes <= expected {
            (self.ack_epoch_start, self.ack_epoch_bytes, expected) = (sample.now, 0, 0);
        }
        self.ack_epoch_bytes += sample.acked;
        self.extra_acked.add(self.round, (self.ack_epoch_bytes - expected).min(window) as f64);
    }
}
