//! The round trip that the policy takes for an empty queue.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, Time};

/// The least round trip is that of the last one or two such spans, in case the path changes.
const SPAN: Duration = Duration::from_secs(20);
/// A queue is not the call's own if it stays above `LONG_QUEUE` for this many steps, and moves by
/// less than `STEADY` of itself, while the rate is cut to `DEEP_CUT` of itself or to the lowest.
const STEPS: usize = 10;
const LONG_QUEUE: Duration = Duration::from_millis(50);
const STEADY: f64 = 0.4;
const DEEP_CUT: f64 = 0.5;
/// What is allowed on top of such a queue, as a share of it, since TCP keeps adding to it.
const HEADROOM: f64 = 0.25;

#[derive(Debug, Clone, Default)]
pub struct Baseline {
    /// The least round trip of the span before and of this one, and when this one ends.
    least: [Option<Duration>; 2],
    span_ends: Time,
    /// The round trip that others' traffic or jitter keeps up, whatever the call does.
    imposed: Duration,
    /// The round trip and the rate of each step since the queue grew long, the latest last.
    long_queue: VecDeque<(Duration, Bitrate)>,
}

impl Baseline {
    pub fn get(&self) -> Option<Duration> {
        self.least().map(|least| least.max(self.imposed))
    }

    pub fn record(&mut self, now: Time, rtt: Duration) {
        if now >= self.span_ends {
            self.least = [self.least[1], None];
            self.span_ends = now + SPAN;
        }
        self.least[1] = Some(self.least[1].map_or(rtt, |least| least.min(rtt)));
    }

    /// Takes a step's round trip at `rate`, and gives up on a queue that no cut drains.
    pub fn adapt(&mut self, rtt: Duration, rate: Bitrate, lowest: Bitrate) {
        let (Some(least), Some(baseline)) = (self.least(), self.get()) else { return };
        let with_headroom = |rtt: Duration| rtt + rtt.saturating_sub(least).mul_f64(HEADROOM);
        self.imposed = self.imposed.min(with_headroom(with_headroom(rtt)));
        if rtt < baseline + LONG_QUEUE {
            return self.long_queue.clear();
        }
        self.long_queue.push_back((rtt, rate));
        if self.long_queue.len() < STEPS {
            return;
        }
        let rtts = || self.long_queue.iter().map(|it| it.0);
        let (shortest, longest) =
            (rtts().fold(rtt, Duration::min), rtts().fold(rtt, Duration::max));
        let is_steady = longest - shortest < longest.saturating_sub(least).mul_f64(STEADY);
        if is_steady && rate <= (self.long_queue[0].1 * DEEP_CUT).max(lowest) {
            self.imposed = with_headroom(longest);
        }
        self.long_queue.pop_front();
    }

    fn least(&self) -> Option<Duration> {
        self.least.into_iter().flatten().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The baseline after these round trips, which follow one of 50 ms, as the rate falls by `cut` a step.
    fn after(rtts: impl IntoIterator<Item = u64>, cut: f64) -> u128 {
        let (mut baseline, mut rate) = (Baseline::default(), Bitrate::from_mbps(2.0));
        for rtt in [50].into_iter().chain(rtts).map(Duration::from_millis) {
            baseline.record(Time::ZERO, rtt);
            baseline.adapt(rtt, rate, Bitrate::from_kbps(10.0));
            rate = rate * (1.0 - cut);
        }
        baseline.get().unwrap().as_millis()
    }

    #[test]
    fn only_a_queue_that_outlasts_deep_cuts_raises_it_and_only_while_it_lasts() {
        assert_eq!(after([250; 12], 0.1), 300);
        assert_eq!(after([250; 12], 0.01), 50);
        assert_eq!(after((0..12).map(|step| 500 - 30 * step), 0.1), 50);
        assert_eq!(after([250; 12].into_iter().chain([50]), 0.1), 50);
    }
}
