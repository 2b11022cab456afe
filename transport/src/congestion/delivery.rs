//! Delivery-rate sampling, as Linux does for `tcp_info` and for BBR.
//!
//! Packets are known by their sending times, so that any protocol can name them. A sender that
//! keeps a record of each packet can keep its [`Snapshot`] there instead.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};

/// What one ACK says about the path.
#[derive(Debug, Clone, Copy)]
pub struct RateSample {
    pub now: Time,
    /// When the newest of the acknowledged packets was sent.
    pub sent: Time,
    pub acked: u64,
    pub in_flight: u64,
    pub delivered: u64,
    /// What had been delivered when that packet was sent.
    pub prior_delivered: u64,
    /// `None` if the interval was too short to trust.
    pub rate: Option<Bitrate>,
    /// The sender had too little to send, so the path may be faster than `rate`.
    pub app_limited: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Sampler {
    flight: VecDeque<Snapshot>,
    in_flight: u64,
    delivered: u64,
    delivered_at: Time,
    /// When the last packet to be delivered was sent.
    flight_start: Time,
    /// Packets are limited by the application until more than this has been delivered.
    app_limited_until: u64,
    /// The bytes of the ACK being read, and the newest sending time among them.
    batch: Option<(u64, Time)>,
    delivery_rate: Bitrate,
}

/// The sampler's state when a packet left.
#[derive(Debug, Clone, Copy)]
pub struct Snapshot {
    pub sent: Time,
    delivered: u64,
    delivered_at: Time,
    flight_start: Time,
    app_limited: bool,
}

impl Sampler {
    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// The latest rate. As in `tcp_info`, a sender that had little to send cannot lower it.
    pub fn delivery_rate(&self) -> Bitrate {
        self.delivery_rate
    }

    pub fn is_app_limited(&self) -> bool {
        self.delivered <= self.app_limited_until
    }

    pub fn on_sent(&mut self, now: Time, bytes: u64) {
        let snapshot = self.snapshot(now, self.in_flight == 0);
        self.in_flight += bytes;
        if self.flight.back().is_none_or(|last| last.sent < now) {
            self.flight.push_back(snapshot);
        }
    }

    /// For a packet that leaves `now`; `is_first` if nothing else is unacknowledged.
    pub fn snapshot(&mut self, now: Time, is_first: bool) -> Snapshot {
        if is_first {
            (self.flight_start, self.delivered_at) = (now, now);
        }
        Snapshot {
            sent: now,
            delivered: self.delivered,
            delivered_at: self.delivered_at,
            flight_start: self.flight_start,
            app_limited: self.is_app_limited(),
        }
    }

    pub fn set_in_flight(&mut self, bytes: u64) {
        self.in_flight = bytes;
    }

    pub fn on_acked(&mut self, sent: Time, bytes: u64) {
        let (acked, newest) = self.batch.unwrap_or_default();
        self.batch = Some((acked + bytes, newest.max(sent)));
    }

    pub fn on_lost(&mut self, bytes: u64) {
        self.in_flight = self.in_flight.saturating_sub(bytes);
    }

    /// Ends an ACK. `app_limited` says that the sender last found nothing to send.
    pub fn sample(
        &mut self,
        now: Time,
        in_flight: u64,
        app_limited: bool,
        min_rtt: Duration,
    ) -> Option<RateSample> {
        self.in_flight = in_flight;
        let (acked, sent) = self.batch.take()?;
        self.on_delivered(now, acked);
        if app_limited {
            self.mark_app_limited();
        }
        while self.flight.get(1).is_some_and(|next| next.sent <= sent) {
            self.flight.pop_front();
        }
        let then = *self.flight.front()?;
        Some(self.measure(sent, acked, then, min_rtt))
    }

    /// As [`sample`](Self::sample), for an ACK whose newest packet left at `then`.
    pub fn sample_since(
        &mut self,
        now: Time,
        then: Snapshot,
        acked: u64,
        min_rtt: Duration,
    ) -> RateSample {
        self.on_delivered(now, acked);
        self.measure(then.sent, acked, then, min_rtt)
    }

    fn on_delivered(&mut self, now: Time, bytes: u64) {
        self.delivered += bytes;
        self.delivered_at = now;
    }

    fn measure(&mut self, sent: Time, acked: u64, then: Snapshot, min_rtt: Duration) -> RateSample {
        let (now, in_flight) = (self.delivered_at, self.in_flight);
        self.flight_start = self.flight_start.max(sent);
        // Neither a burst of sends nor a burst of ACKs may pass for a fast path.
        let interval = (sent - then.flight_start).max(now - then.delivered_at);
        let trusted = then.sent == sent && interval >= min_rtt;
        let delivered = DataSize::from_bytes(self.delivered - then.delivered);
        let rate = trusted.then(|| Bitrate::of(delivered, interval));
        if let Some(rate) = rate.filter(|rate| !then.app_limited || *rate > self.delivery_rate) {
            self.delivery_rate = rate;
        }
        RateSample {
            now,
            sent,
            acked,
            in_flight,
            delivered: self.delivered,
            prior_delivered: then.delivered,
            rate,
            app_limited: then.app_limited,
        }
    }

    /// Says that what is sent until the present flight has arrived does not fill the path.
    pub fn mark_app_limited(&mut self) {
        self.app_limited_until = self.delivered + self.in_flight;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(20);

    /// Sends 1000 bytes a millisecond, acknowledged `batch` packets at a time.
    fn samples(batch: u64) -> Vec<RateSample> {
        let mut sampler = Sampler::default();
        let mut samples = Vec::new();
        for millis in 0..200 {
            let now = Time::from_millis(millis);
            if millis >= 20 + batch && millis % batch == 0 {
                for back in 0..batch {
                    sampler.on_acked(now - RTT - Duration::from_millis(back), 1000);
                }
                let in_flight = sampler.in_flight() - 1000 * batch;
                samples.extend(sampler.sample(now, in_flight, false, RTT));
            }
            sampler.on_sent(now, 1000);
        }
        samples
    }

    #[test]
    fn bunched_acknowledgements_never_overstate_the_rate() {
        for batch in [1, 2, 10] {
            let rates: Vec<f64> =
                samples(batch).iter().filter_map(|sample| Some(sample.rate?.mbps())).collect();
            assert!(rates.iter().all(|&mbps| mbps < 8.001), "{rates:?}");
            assert!(rates[rates.len() - 1] > 7.999, "{rates:?}");
        }
    }

    #[test]
    fn only_the_first_flight_of_a_busy_sender_is_application_limited() {
        for sample in samples(1) {
            assert_eq!(sample.app_limited, sample.sent <= Time::from_millis(20), "{sample:?}");
        }
    }
}
