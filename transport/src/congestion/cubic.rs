//! Cubic (RFC 9438) with HyStart (Ha and Rhee, 2011), in whole segments as on Linux.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};

use super::Window;

/// In segments a second cubed.
const C: f64 = 0.4;
/// In 1024ths.
const BETA: u64 = 717;
/// While the window stands still, the curve is read this often.
const REFRESH: Duration = Duration::from_millis(30);
/// Or else once a tick of the clock.
const TICK: Duration = Duration::from_millis(4);
/// Round trips are not trusted for this long after a reduction.
const SETTLING: Duration = Duration::from_secs(1);

const HYSTART_FROM: u64 = 16;
const HYSTART_SAMPLES: u32 = 8;
/// ACKs this close together are a train.
const TRAIN_GAP: Duration = Duration::from_millis(2);
const LEAST_RISE: Duration = Duration::from_millis(4);
const MOST_RISE: Duration = Duration::from_millis(16);

#[derive(Debug, Clone, Default)]
pub struct Cubic {
    /// The window at the last reduction, or zero.
    last_peak: u64,
    epoch: Option<Epoch>,
    min_rtt: Option<Duration>,
    round: Round,
    has_left_slow_start: bool,
}

/// The growth since the last reduction.
#[derive(Debug, Clone)]
struct Epoch {
    start: Time,
    plateau: u64,
    /// Seconds from the start to the plateau.
    k: f64,
    /// What Reno's window would be, and the ACKs towards its next segment.
    reno_window: u64,
    reno_credit: u64,
    /// ACKs for each segment of growth, and when and at what window that was worked out.
    cost: u64,
    costed: Option<(Time, u64)>,
}

/// A round trip of slow start.
#[derive(Debug, Clone, Default)]
struct Round {
    /// It ends when more than this sequence number is acknowledged.
    end: u64,
    start: Time,
    train_end: Time,
    min_rtt: Option<Duration>,
    samples: u32,
}

impl Cubic {
    /// The threshold after congestion at `window`.
    pub fn reduce(&mut self, window: u64) -> u64 {
        self.epoch = None;
        // A flow whose peaks are falling makes room sooner.
        self.last_peak =
            if window < self.last_peak { window * (1024 + BETA) / 2048 } else { window };
        (window * BETA / 1024).max(2)
    }

    /// Forgets the path.
    pub fn on_timeout(&mut self, now: Time, next_sequence: u64) {
        *self = Cubic { round: Round::new(now, next_sequence), ..Cubic::default() };
    }

    /// The curve does not advance while nothing is sent.
    pub fn on_restart(&mut self, now: Time, idle: Duration) {
        if let Some(epoch) = &mut self.epoch {
            epoch.start = (epoch.start + idle).min(now);
        }
    }

    /// Ends slow start if the path is full. `unacknowledged` are the sequence numbers in flight.
    pub fn on_rtt(
        &mut self,
        now: Time,
        rtt: Duration,
        unacknowledged: std::ops::Range<u64>,
        pace: Bitrate,
        window: &mut Window,
    ) {
        if self.epoch.as_ref().is_some_and(|epoch| now - epoch.start < SETTLING) {
            return;
        }
        let min_rtt = *self.min_rtt.insert(self.min_rtt.map_or(rtt, |least| least.min(rtt)));
        if self.has_left_slow_start || !window.is_in_slow_start() {
            return;
        }
        if unacknowledged.start > self.round.end {
            self.round = Round::new(now, unacknowledged.end);
        }
        if window.size >= HYSTART_FROM && self.round.finds_path_full(now, rtt, min_rtt, pace) {
            (self.has_left_slow_start, window.threshold) = (true, window.size);
        }
    }

    /// Congestion avoidance.
    pub fn grow(&mut self, now: Time, acked: u64, window: &mut Window) {
        let (size, peak) = (window.size, self.last_peak);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            start: now,
            plateau: peak.max(size),
            k: (peak.saturating_sub(size) as f64 / C).cbrt(),
            reno_window: size,
            reno_credit: 0,
            cost: 0,
            costed: None,
        });
        epoch.reno_credit += acked;
        let age = epoch.costed.map_or(Duration::MAX, |(at, _)| now - at);
        if age > REFRESH || epoch.costed.is_some_and(|(_, then)| then != size) {
            if age >= TICK / 2 {
                epoch.follow_curve(now, self.min_rtt.unwrap_or_default(), size, peak == 0);
            }
            epoch.keep_up_with_reno(size);
        }
        window.increase(acked, epoch.cost);
    }
}

impl Epoch {
    /// Aims at where the curve will be in `rtt`.
    fn follow_curve(&mut self, now: Time, rtt: Duration, size: u64, is_first: bool) {
        let offset = (now - self.start + rtt).as_secs_f64() - self.k;
        let target = self.plateau.saturating_add_signed((C * offset * offset * offset) as i64);
        self.cost = if target > size { size / (target - size) } else { 100 * size };
        // With no peak to aim at, it grows by 5 % a round trip at least.
        if is_first {
            self.cost = self.cost.min(20);
        }
        self.costed = Some((now, size));
    }

    fn keep_up_with_reno(&mut self, size: u64) {
        // 3 (1 - beta) / (1 + beta) segments a round trip is as fast as Reno on average.
        let reno_cost = (size * 15 / 8).max(1);
        let gained = self.reno_credit.saturating_sub(1) / reno_cost;
        self.reno_credit -= gained * reno_cost;
        self.reno_window += gained;
        if self.reno_window > size {
            self.cost = self.cost.min(size / (self.reno_window - size));
        }
        self.cost = self.cost.max(2);
    }
}

impl Round {
    fn new(now: Time, end: u64) -> Round {
        Round { end, start: now, train_end: now, min_rtt: None, samples: 0 }
    }

    fn finds_path_full(&mut self, now: Time, rtt: Duration, base: Duration, pace: Bitrate) -> bool {
        let mut is_full = false;
        if now - self.train_end <= TRAIN_GAP {
            self.train_end = now;
            // Offload at both ends may hold ACKs back for four of its largest bursts.
            let held = pace.time_for(DataSize::from_bytes(4 << 16)).min(Duration::from_millis(1));
            is_full = now - self.start > (base + held) / 2;
        }
        let least = *self.min_rtt.insert(self.min_rtt.map_or(rtt, |least| least.min(rtt)));
        self.samples += 1;
        let has_risen = least > base + (base / 8).clamp(LEAST_RISE, MOST_RISE);
        is_full || (self.samples > HYSTART_SAMPLES && has_risen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_curve_of_the_rfc() {
        let (mut cubic, rtt) = (Cubic::default(), Duration::from_millis(100));
        let size = cubic.reduce(1000);
        let mut window = Window { size, threshold: size, credit: 0 };
        let (mut now, k) = (Time::ZERO, (300.0 / C).cbrt());
        cubic.on_rtt(now, rtt, 0..0, Bitrate::ZERO, &mut window);
        while now < Time::from_secs(18) {
            cubic.grow(now, 1, &mut window);
            now += rtt / window.size as u32;
            let curve = 1000.0 + C * (now.as_secs_f64() - k).powi(3);
            assert!((window.size as f64 - curve).abs() < 5.0, "{window:?} for {curve} at {now}");
        }
    }
}
