//! PIE (RFC 8033): drops arrivals at random, with a chance steered by the queueing delay.
//!
//! The delay is read from timestamps, which the RFC allows, and so stays right in an outage. Of the
//! optional parts it has ECN (5.1), derandomisation (5.4) and the cap on each step (5.5).

use std::sync::Arc;
use std::time::Duration;

use base::{SeededRng, Spec, SpecError, Time};
use rand::RngExt;

use super::fifo::Fifo;
use super::{Entry, FULL_PACKET, Queue, QueueActions, QueueLimit, Start, take_span};
use crate::link::DropCause;

pub(super) const SUMMARY: &str =
    "PIE, RFC 8033 (target, update, burst, alpha, beta, ecn and a limit)";

/// Above this chance, packets are dropped even if they could be marked.
const MARKING_LIMIT: f64 = 0.1;
/// A queue left alone has settled after this many updates, so earlier ones are skipped.
const UPDATES_TO_SETTLE: u32 = 2000;
/// Below each chance, a step is divided by the number beside it.
const STEP_SCALES: [(f64, f64); 6] =
    [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (1e-2, 8.0), (1e-1, 2.0)];

#[derive(Clone, Copy)]
struct Settings {
    target: Duration,
    update: Duration,
    burst: Duration,
    alpha: f64,
    beta: f64,
    ecn: bool,
}

struct Pie {
    settings: Settings,
    fifo: Fifo,
    rng: SeededRng,
    chance: f64,
    /// The chances of all arrivals since the last drop.
    accumulated: f64,
    previous_delay: Duration,
    burst_left: Duration,
    next_update: Time,
}

pub(super) fn configure(spec: &mut Spec) -> Result<Start, SpecError> {
    let settings = Settings {
        target: take_span(spec, "target", 15)?,
        update: take_span(spec, "update", 15)?,
        burst: spec.take_duration("burst")?.unwrap_or(Duration::from_millis(150)),
        alpha: spec.take_in("alpha", 0.0..=1000.0)?.unwrap_or(0.125),
        beta: spec.take_in("beta", 0.0..=1000.0)?.unwrap_or(1.25),
        ecn: spec.take("ecn")?.unwrap_or(false),
    };
    Ok(Arc::new(move |seed| {
        Box::new(Pie {
            settings,
            fifo: Fifo::default(),
            rng: seed.rng(),
            chance: 0.0,
            accumulated: 0.0,
            previous_delay: Duration::ZERO,
            burst_left: settings.burst,
            next_update: Time::ZERO + settings.update,
        })
    }))
}

impl Pie {
    /// Runs the periodic updates that were due by `now`. The queue has not changed meanwhile.
    fn catch_up(&mut self, now: Time) {
        self.next_update = self.next_update.max(now - self.settings.update * UPDATES_TO_SETTLE);
        while self.next_update < now {
            let oldest = self.fifo.front().map_or(self.next_update, |entry| entry.arrived);
            self.update(self.next_update - oldest);
            self.next_update += self.settings.update;
        }
    }

    fn update(&mut self, delay: Duration) {
        let Settings { target, alpha, beta, .. } = self.settings;
        let error = delay.as_secs_f64() - target.as_secs_f64();
        let trend = delay.as_secs_f64() - self.previous_delay.as_secs_f64();
        let scale = STEP_SCALES.iter().find(|(below, _)| self.chance < *below);
        let step = (alpha * error + beta * trend) / scale.map_or(1.0, |(_, scale)| *scale);
        self.chance += if self.chance >= 0.1 { step.min(0.02) } else { step };
        if delay.is_zero() && self.previous_delay.is_zero() {
            self.chance *= 0.98;
        }
        self.chance = self.chance.clamp(0.0, 1.0);
        let is_uncongested = self.chance == 0.0 && delay.max(self.previous_delay) < target / 2;
        self.burst_left = if is_uncongested {
            self.settings.burst
        } else {
            self.burst_left.saturating_sub(self.settings.update)
        };
        self.previous_delay = delay;
    }

    fn should_signal(&mut self) -> bool {
        if self.chance == 0.0 {
            self.accumulated = 0.0;
        }
        let is_light = self.previous_delay < self.settings.target / 2 && self.chance < 0.2;
        if !self.burst_left.is_zero() || is_light || self.fifo.bytes() <= 2 * FULL_PACKET {
            return false;
        }
        self.accumulated += self.chance;
        self.accumulated >= 8.5
            || (self.accumulated >= 0.85 && self.rng.random::<f64>() < self.chance)
    }
}

impl Queue for Pie {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        self.catch_up(entry.arrived);
        if !self.fifo.has_room(limit, entry) {
            self.accumulated = 0.0;
            return actions.discard(entry.arrived, entry, DropCause::QueueFull);
        }
        if self.should_signal() {
            self.accumulated = 0.0;
            if !(self.settings.ecn && self.chance < MARKING_LIMIT && actions.mark(entry)) {
                return actions.discard(entry.arrived, entry, DropCause::Pie);
            }
        }
        self.fifo.push(entry);
    }

    fn dequeue(&mut self, now: Time, _: &mut dyn QueueActions) -> Option<Entry> {
        self.catch_up(now);
        self.fifo.pop()
    }
}
