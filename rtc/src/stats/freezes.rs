//! Freezes, as WebRTC's statistics define them, with the nominal frame time as the mean.

use std::ops::Range;
use std::time::Duration;

use base::Time;

/// WebRTC counts no wait for the first frame, which would pass a link that starts dead as flawless.
const LONGEST_START: Duration = Duration::from_secs(1);

/// Finds the freezes among the times at which frames were shown.
#[derive(Debug, Clone)]
pub struct Freezes {
    /// The longest gap between frames that is not a freeze.
    tolerated: Duration,
    start: Time,
    last_shown: Option<Time>,
    past: Vec<Range<Time>>,
}

impl Freezes {
    pub fn new(fps: f64, start: Time) -> Freezes {
        let frame_time = Duration::from_secs_f64(1.0 / fps);
        let tolerated = (3 * frame_time).max(frame_time + Duration::from_millis(150));
        Freezes { tolerated, start, last_shown: None, past: Vec::new() }
    }

    pub fn shown(&mut self, at: Time) {
        self.past.extend(self.current(at));
        self.last_shown = Some(at);
    }

    /// The freeze that is going on, if any.
    pub fn current(&self, now: Time) -> Option<Range<Time>> {
        let (since, tolerated) = match self.last_shown {
            Some(last) => (last, self.tolerated),
            None => (self.start, self.tolerated.max(LONGEST_START)),
        };
        (now - since > tolerated).then_some(since..now)
    }

    pub fn count(&self, now: Time) -> usize {
        self.past.len() + usize::from(self.current(now).is_some())
    }

    /// All freezes. A call that never showed a frame was frozen throughout.
    pub fn finish(mut self, end: Time) -> Vec<Range<Time>> {
        self.last_shown.get_or_insert(self.start);
        self.shown(end);
        self.past.retain(|freeze| freeze.start < end);
        self.past.into_iter().map(|freeze| freeze.start..freeze.end.min(end)).collect()
    }
}
