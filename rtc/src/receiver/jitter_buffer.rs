//! Puts frames back together and in order, and holds them so that they are shown evenly.

use std::collections::VecDeque;
use std::time::Duration;

use base::Time;

use crate::wire::Unwrapper;
use crate::wire::rtp::{CLOCK_RATE, Fragment};

const MOST_FRAMES: usize = 600;
const LONGEST_HOLD_SECS: f64 = 0.2;
/// The weight of each frame in the running mean and deviation of the transit time.
const SMOOTHING: f64 = 1.0 / 16.0;
/// Frames are shown this many mean deviations later than the mean transit time.
const MARGIN: f64 = 2.0;

/// A frame that can be decoded.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Shown {
    pub timestamp: u32,
    /// How long from now it is shown.
    pub hold: Duration,
}

#[derive(Debug, Clone, Default)]
pub struct JitterBuffer {
    unwrapper: Unwrapper,
    /// The frames after the last one decoded, in order.
    frames: VecDeque<Partial>,
    decoded: Option<u64>,
    blocked_since: Option<Time>,
    playout: Option<Playout>,
}

#[derive(Debug, Clone)]
struct Partial {
    number: u64,
    timestamp: u32,
    key: bool,
    missing: u16,
}

/// Transit times are in seconds, relative to the last frame's, since the clocks are unrelated.
#[derive(Debug, Clone)]
struct Playout {
    timestamp: u32,
    decoded: Time,
    shown: Time,
    mean: f64,
    deviation: f64,
}

impl JitterBuffer {
    /// Since when later frames have waited for one that cannot be decoded.
    pub fn blocked_since(&self) -> Option<Time> {
        self.blocked_since
    }

    /// Takes a packet that has not been seen before, and reports each frame that it frees.
    pub fn insert(&mut self, now: Time, fragment: &Fragment, mut show: impl FnMut(Shown)) {
        let number = self.unwrapper.widen(fragment.frame);
        if self.decoded.is_some_and(|decoded| number <= decoded) {
            return;
        }
        let found = self.frames.binary_search_by_key(&number, |frame| frame.number);
        let (Ok(at) | Err(at)) = found;
        if found.is_err() {
            let Fragment { timestamp, key, count, .. } = *fragment;
            self.frames.insert(at, Partial { number, timestamp, key, missing: count });
        }
        let frame = &mut self.frames[at];
        frame.missing = frame.missing.saturating_sub(1);
        if frame.key && frame.missing == 0 {
            self.frames.drain(..at);
        } else if self.frames.len() > MOST_FRAMES {
            self.frames.pop_front();
        }
        while self.frames.front().is_some_and(|next| next.missing == 0 && self.is_next(next))
            && let Some(frame) = self.frames.pop_front()
        {
            self.decoded = Some(frame.number);
            self.blocked_since = None;
            show(self.schedule(now, frame.timestamp));
        }
        // A key frame on its way will clear whatever is before it.
        if self.frames.back().is_some_and(|last| !self.is_next(last)) {
            self.blocked_since.get_or_insert(now);
        }
    }

    fn is_next(&self, frame: &Partial) -> bool {
        frame.key || self.decoded.is_some_and(|decoded| frame.number == decoded + 1)
    }

    fn schedule(&mut self, now: Time, timestamp: u32) -> Shown {
        let first = Playout { timestamp, decoded: now, shown: now, mean: 0.0, deviation: 0.0 };
        let playout = self.playout.get_or_insert(first);
        let captured = f64::from(timestamp.wrapping_sub(playout.timestamp) as i32) / CLOCK_RATE;
        playout.mean -= (now - playout.decoded).as_secs_f64() - captured;
        // Clamped, so that the frames after an outage are not held for its sake.
        playout.mean = playout.mean.clamp(-LONGEST_HOLD_SECS, LONGEST_HOLD_SECS);
        let hold = (playout.mean + MARGIN * playout.deviation).clamp(0.0, LONGEST_HOLD_SECS);
        playout.deviation += SMOOTHING * (playout.mean.abs() - playout.deviation);
        playout.mean *= 1.0 - SMOOTHING;
        playout.shown = playout.shown.max(now + Time::from_secs_f64(hold).since_start());
        (playout.timestamp, playout.decoded) = (timestamp, now);
        Shown { timestamp, hold: playout.shown - now }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Inserts a frame of one packet, captured every 40 ms. Returns (frame, shown at ms).
    fn insert(buffer: &mut JitterBuffer, millis: u64, frame: u16, key: bool) -> Vec<(u32, u64)> {
        let timestamp = u32::from(frame) * 3600;
        let fragment =
            Fragment { sequence: 0, timestamp, frame, key, index: 0, count: 1, length: 9 };
        let (now, mut shown) = (Time::from_millis(millis), Vec::new());
        buffer.insert(now, &fragment, |it| {
            shown.push((it.timestamp / 3600, (now + it.hold).as_millis()));
        });
        shown
    }

    #[test]
    fn frames_wait_for_the_one_before_or_for_a_key_frame() {
        let mut buffer = JitterBuffer::default();
        let mut frames = |millis, frame, key| {
            let shown = insert(&mut buffer, millis, frame, key).into_iter().map(|shown| shown.0);
            (shown.collect::<Vec<_>>(), buffer.blocked_since().map(Time::as_millis))
        };
        assert_eq!(frames(0, 0, true), (vec![0], None));
        assert_eq!(frames(80, 2, false), (vec![], Some(80)));
        assert_eq!(frames(90, 1, false), (vec![1, 2], None));
        assert_eq!(frames(160, 4, false), (vec![], Some(160)));
        assert_eq!(frames(200, 5, true), (vec![5], None));
        assert_eq!(frames(210, 3, false), (vec![], None));
    }

    #[test]
    fn uneven_arrivals_are_shown_evenly() {
        let mut buffer = JitterBuffer::default();
        let arrival = |frame: u16| u64::from(frame) * 40 + u64::from(frame % 2) * 30;
        let shown: Vec<_> = (0..200)
            .flat_map(|frame| insert(&mut buffer, arrival(frame), frame, frame == 0))
            .collect();
        for pair in shown[100..].windows(2) {
            assert!((pair[1].1 - pair[0].1).abs_diff(40) <= 2, "{pair:?}");
        }
        assert!(shown[198].1 - arrival(198) < 60);
    }
}
