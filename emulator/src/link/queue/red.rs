//! RED (Floyd and Jacobson, 1993): drops arrivals at random, by the queue's average length.

use std::sync::Arc;
use std::time::Duration;

use base::{DataSize, SeededRng, Spec, SpecError, Time};
use rand::RngExt;

use super::fifo::Fifo;
use super::{Entry, FULL_PACKET, Queue, QueueActions, QueueLimit, Start};
use crate::link::{DropCause, DropReason};

pub(super) const SUMMARY: &str =
    "Random Early Detection (min, max, probability, weight, gentle, ecn and a limit)";

/// A larger bare number was most likely meant as bytes, which is how `tc` reads it.
const MOST_PACKETS: u32 = 10_000;

#[derive(Clone, Copy)]
struct Settings {
    /// The thresholds, in bytes or in packets.
    min: f64,
    max: f64,
    in_bytes: bool,
    /// The chance at `max`.
    probability: f64,
    weight: f64,
    gentle: bool,
    ecn: bool,
}

struct Red {
    settings: Settings,
    fifo: Fifo,
    rng: SeededRng,
    average: f64,
    /// Arrivals since the last signal, while the average was above `min`.
    count: u32,
    /// The last packet to leave: when, and its cost if another was waiting behind it.
    left_at: Time,
    left_cost: Option<u32>,
    /// What a full-size packet takes, as last seen. It ages the average while the link is idle.
    packet_time: Duration,
}

pub(super) fn configure(spec: &mut Spec) -> Result<Start, SpecError> {
    let (min, max) = (spec.take_with("min", threshold)?, spec.take_with("max", threshold)?);
    let in_bytes = min.or(max).is_some_and(|(_, in_bytes)| in_bytes);
    if max.is_some_and(|(_, max_in_bytes)| max_in_bytes != in_bytes) {
        return Err(spec.invalid("max", "give min and max both in packets, or both as sizes"));
    }
    let min = min.map(|(min, _)| min).or(max.map(|(max, _)| max / 3.0)).unwrap_or(5.0);
    let settings = Settings {
        min,
        max: max.map_or(3.0 * min, |(max, _)| max),
        in_bytes,
        probability: spec.take_fraction("probability")?.unwrap_or(0.1),
        weight: spec.take_in("weight", 1e-6..=1.0)?.unwrap_or(0.002),
        gentle: spec.take("gentle")?.unwrap_or(false),
        ecn: spec.take("ecn")?.unwrap_or(false),
    };
    if settings.max <= settings.min {
        return Err(spec.invalid("max", "it must be above min, as in min=5,max=15"));
    }
    Ok(Arc::new(move |seed| {
        Box::new(Red {
            settings,
            fifo: Fifo::default(),
            rng: seed.rng(),
            average: 0.0,
            count: 0,
            left_at: Time::ZERO,
            left_cost: None,
            packet_time: Duration::from_millis(1),
        })
    }))
}

/// A length, and whether it is in bytes.
fn threshold(text: &str) -> Result<(f64, bool), String> {
    let length = match text.parse::<f64>() {
        Ok(count) => (0.0..=MOST_PACKETS.into()).contains(&count).then_some((count, false)),
        Err(_) => text.parse::<DataSize>().ok().map(|size| (size.bytes() as f64, true)),
    };
    length.ok_or_else(|| {
        format!("{text:?} is neither up to {MOST_PACKETS} packets nor a size such as 30kB")
    })
}

impl Red {
    fn update_average(&mut self, now: Time) {
        let Settings { weight, in_bytes, .. } = self.settings;
        if self.fifo.packets() == 0 {
            let idle_for = (now - self.left_at).div_duration_f64(self.packet_time) - 1.0;
            self.average *= (1.0 - weight).powf(idle_for.max(0.0));
            // An arrival that is dropped leaves the link idle, and that time has been counted.
            self.left_at = self.left_at.max(now - self.packet_time);
        }
        let length = if in_bytes { self.fifo.bytes() as f64 } else { self.fifo.packets() as f64 };
        self.average += weight * (length - self.average);
    }

    /// The paper's p_b.
    fn chance(&self) -> f64 {
        let Settings { min, max, probability, gentle, .. } = self.settings;
        if self.average < max {
            probability * (self.average - min) / (max - min)
        } else if gentle {
            probability + (1.0 - probability) * (self.average - max) / max
        } else {
            1.0
        }
    }

    /// The chance grows with each packet that passes, so the gaps between signals are uniform.
    fn should_signal(&mut self) -> bool {
        let chance = self.chance();
        let is_due = chance > 0.0
            && self.rng.random::<f64>() * (1.0 - f64::from(self.count) * chance) < chance;
        self.count = if is_due || chance <= 0.0 { 0 } else { self.count.saturating_add(1) };
        is_due
    }
}

impl Queue for Red {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        self.update_average(entry.arrived);
        if !self.fifo.has_room(limit, entry) {
            return actions.discard(entry.arrived, entry, DropCause::QueueFull);
        }
        let may_mark = self.settings.ecn && self.average < self.settings.max;
        if self.should_signal() && !(may_mark && actions.mark(entry)) {
            return actions.discard_for(entry.arrived, entry, DropReason::Red);
        }
        self.fifo.push(entry);
    }

    fn dequeue(&mut self, now: Time, _: &mut dyn QueueActions) -> Option<Entry> {
        let entry = self.fifo.pop()?;
        if let Some(cost) = self.left_cost.filter(|_| now > self.left_at) {
            let seen = (now - self.left_at).mul_f64(FULL_PACKET as f64 / f64::from(cost.max(1)));
            self.packet_time = seen.max(Duration::from_nanos(1));
        }
        (self.left_at, self.left_cost) = (now, (self.fifo.packets() > 0).then_some(entry.cost));
        Some(entry)
    }
}
