//! Freezes, as WebRTC's statistics define them, with the nominal frame time as the mean.

use std::ops::Range;
use std::time::Duration;

use traces::Time;

#[derive(Debug, Clone)]
pub struct Freezes {
    /// The longest gap between frames that is not a freeze.
    tolerated: Duration,
    last_shown: Option<Time>,
    past: Vec<Range<Time>>,
}

impl Freezes {
    pub fn new(fps: f64) -> Freezes {
        let frame_time = Duration::from_secs_f64(1.0 / fps);
        let tolerated = (3 * frame_time).max(frame_time + Duration::from_millis(150));
        Freezes { tolerated, last_shown: None, past: Vec::new() }
    }

    pub fn shown(&mut self, at: Time) {
        self.past.extend(self.current(at));
        self.last_shown = Some(at);
    }

    /// The freeze that is going on, if any. The wait for the first frame is none.
    pub fn current(&self, now: Time) -> Option<Range<Time>> {
        self.last_shown.filter(|last| now - *last > self.tolerated).map(|last| last..now)
    }

    pub fn count(&self, now: Time) -> usize {
        self.past.len() + usize::from(self.current(now).is_some())
    }

    /// All freezes. A call that never showed a frame was frozen throughout.
    pub fn finish(mut self, call: Range<Time>) -> Vec<Range<Time>> {
        self.last_shown.get_or_insert(call.start);
        self.shown(call.end);
        self.past.retain(|freeze| freeze.start < call.end);
        self.past.into_iter().map(|freeze| freeze.start..freeze.end.min(call.end)).collect()
    }
}
