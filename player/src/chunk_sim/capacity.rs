//! The bottleneck's running total, read near where it was last read.

use std::ops::Range;

use traces::RateTrace;

/// Amounts are counted in packets of this IP length, and times in seconds.
pub const PACKET_BYTES: f64 = 1500.0;
/// A read is mostly within this many steps of the last.
const NEARBY_STEPS: usize = 10;

/// One pass of a trace. A last, empty step marks its end.
#[derive(Debug)]
pub struct Capacity(Vec<Step>);

#[derive(Debug, Clone, Copy)]
struct Step {
    start: f64,
    /// The packets carried before this step.
    total: f64,
    rate: f64,
}

/// The step that was last read, placed in its pass.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cursor {
    index: usize,
    pass: f64,
    start: f64,
    end: f64,
    first: f64,
    last: f64,
    rate: f64,
    packet_time: f64,
}

impl Capacity {
    pub fn new(rates: &RateTrace) -> Capacity {
        let (mut start, mut total) = (0.0, 0.0);
        let mut steps = Vec::with_capacity(rates.schedule().values().len() + 1);
        for (span, rate) in rates.schedule().steps() {
            let rate = rate.bps() / (8.0 * PACKET_BYTES);
            steps.push(Step { start, total, rate });
            start += span.as_secs_f64();
            total += rate * span.as_secs_f64();
        }
        steps.push(Step { start, total, rate: 0.0 });
        Capacity(steps)
    }
}

impl Cursor {
    /// The packets that can cross from time zero until `time`.
    #[inline]
    pub fn total_at(&mut self, capacity: &Capacity, time: f64) -> f64 {
        if !(self.start..self.end).contains(&time) {
            self.seek(capacity, time, |step| step.start);
        }
        self.first + (time - self.start) * self.rate
    }

    /// When `total` packets can have crossed.
    #[inline]
    pub fn time_of(&mut self, capacity: &Capacity, total: f64) -> f64 {
        if !(self.first..self.last).contains(&total) {
            self.seek(capacity, total, |step| step.total);
        }
        self.start + (total - self.first) * self.packet_time
    }

    /// The step that was last read: from when to when, and how long a packet takes in it.
    #[inline]
    pub fn step(&self) -> (Range<f64>, f64) {
        (self.start..self.end, self.packet_time)
    }

    /// Moves to the step in which `key`, which never falls, passes `value`.
    #[inline(never)]
    fn seek(&mut self, Capacity(steps): &Capacity, value: f64, key: impl Fn(&Step) -> f64) {
        let whole = steps[steps.len() - 1];
        let mut within = value - self.pass * key(&whole);
        if !(0.0..key(&whole)).contains(&within) {
            self.pass = (value / key(&whole)).floor();
            within = (value - self.pass * key(&whole)).clamp(0.0, key(&whole).next_down());
        }
        let from = self.index.saturating_sub(1);
        let passed = steps[from..].iter().take(NEARBY_STEPS).position(|step| key(step) > within);
        self.index = match passed {
            Some(passed) if passed > 0 => from + passed - 1,
            _ => steps.partition_point(|step| key(step) <= within) - 1,
        };
        let (step, next) = (steps[self.index], steps[self.index + 1]);
        let (time, total) = (self.pass * whole.start, self.pass * whole.total);
        (self.start, self.end) = (time + step.start, time + next.start);
        (self.first, self.last) = (total + step.total, total + next.total);
        (self.rate, self.packet_time) = (step.rate, step.rate.recip());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::RngExt;
    use traces::{Bitrate, Seed, Time};

    use super::*;

    #[test]
    fn agrees_with_the_trace_wherever_it_jumps() {
        let steps = [0.0, 12.0, 0.0, 0.0, 3.0, 40.0, 1.0, 0.0];
        let steps = steps.map(|mbps| (Duration::from_millis(700), Bitrate::from_mbps(mbps)));
        let rates = RateTrace::new(steps).unwrap();
        let (capacity, mut cursor, mut rng) =
            (Capacity::new(&rates), Cursor::default(), Seed(1).rng());
        for _ in 0..2000 {
            let (time, total) = (rng.random_range(0.0..20.0), rng.random_range(0.0..1e4));
            let expected = rates.bits_until(Time::from_secs_f64(time)) / 12_000.0;
            assert!((cursor.total_at(&capacity, time) - expected).abs() < 1e-4);
            let expected = rates.time_when(total * 12_000.0).as_secs_f64();
            assert!((cursor.time_of(&capacity, total) - expected).abs() < 1e-6);
        }
    }
}
