//! The course of one download that has the link to itself. Times are seconds.

use std::sync::Arc;

use super::capacity::{Capacity, Cursor};

/// A point in a response: when it left the sender, when it arrived, and the bytes before it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Mark {
    pub sent: f64,
    pub arrived: f64,
    pub bytes: f64,
}

/// Between two marks, bytes arrive in step with the link's capacity.
#[derive(Debug)]
pub struct Arrivals {
    marks: Vec<Mark>,
    capacity: Arc<Capacity>,
    cursor: Cursor,
    payload_bytes: f64,
    /// From a place in the trace to the arrival of what crosses there.
    shift: f64,
    /// From the sender to the client, past an empty queue.
    delay: f64,
}

impl Arrivals {
    pub fn new(
        capacity: Arc<Capacity>,
        cursor: Cursor,
        payload_bytes: f64,
        shift: f64,
        delay: f64,
    ) -> Arrivals {
        Arrivals { marks: Vec::new(), capacity, cursor, payload_bytes, shift, delay }
    }

    /// No mark comes before the last in any respect.
    pub fn push(&mut self, mark: Mark) {
        let last = self.marks.last().copied().unwrap_or_default();
        self.marks.push(Mark {
            sent: mark.sent.max(last.sent),
            arrived: mark.arrived.max(last.arrived),
            bytes: mark.bytes.max(last.bytes),
        });
    }

    pub fn end(&self) -> f64 {
        self.marks.last().map_or(0.0, |mark| mark.arrived)
    }

    /// The payload that the link could have delivered by `time`.
    pub fn carried(&mut self, time: f64) -> f64 {
        self.cursor.total_at(&self.capacity, (time - self.shift).max(0.0)) * self.payload_bytes
    }

    /// The inverse of [`carried`](Self::carried).
    pub fn time_to_carry(&mut self, bytes: f64) -> f64 {
        self.cursor.time_of(&self.capacity, bytes / self.payload_bytes) + self.shift
    }

    pub fn bytes_at(&mut self, time: f64) -> f64 {
        let (before, after) = self.around(|mark| mark.arrived <= time);
        if before.bytes == after.bytes {
            return before.bytes;
        }
        let [from, now, to] = [before.arrived, time, after.arrived].map(|it| self.carried(it));
        before.bytes + share(from, now, to) * (after.bytes - before.bytes)
    }

    pub fn time_of(&mut self, bytes: f64) -> f64 {
        let (before, after) = self.around(|mark| mark.bytes < bytes);
        if after.bytes <= bytes {
            return after.arrived;
        }
        let [from, to] = [before.arrived, after.arrived].map(|it| self.carried(it));
        let carried = from + share(before.bytes, bytes, after.bytes) * (to - from);
        self.time_to_carry(carried).clamp(before.arrived, after.arrived)
    }

    /// When the bottleneck has passed on all that was sent by `time`.
    pub fn cleared_at(&self, time: f64) -> f64 {
        let (before, after) = self.around(|mark| mark.sent <= time);
        if before.sent > time {
            return time;
        }
        let later = share(before.sent, time, after.sent) * (after.arrived - before.arrived);
        let later = if after.bytes > before.bytes { later } else { 0.0 };
        (before.arrived + later - self.delay).max(time)
    }

    /// The last mark that `is_past` and the next. Beyond either end, that end twice.
    fn around(&self, is_past: impl Fn(&Mark) -> bool) -> (Mark, Mark) {
        let next = self.marks.partition_point(is_past);
        (self.marks[next.saturating_sub(1)], self.marks[next.min(self.marks.len() - 1)])
    }
}

fn share(from: f64, value: f64, to: f64) -> f64 {
    if to > from { ((value - from) / (to - from)).clamp(0.0, 1.0) } else { 0.0 }
}
