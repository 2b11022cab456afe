//! DualPI2 (RFC 9332): a shallow queue for L4S beside a classic one, with coupled signals.
//!
//! It follows the RFC's appendix A.2, which handles overload. As in Linux, the scheduler is a weighted
//! round robin, chances are drawn at random, and a backlog under two packets gets no coupled signal.

use std::sync::Arc;
use std::time::Duration;

use base::{SeededRng, Spec, SpecError, Time};
use rand::RngExt;

use super::fifo::Fifo;
use super::{Entry, FULL_PACKET, Queue, QueueActions, QueueLimit, Start, take_span};
use crate::link::{DropCause, DropReason};

pub(super) const SUMMARY: &str = "DualPI2 for L4S, RFC 9332 (step, ramp, target, update, alpha, \
                                  beta, coupling, classic_share and a limit)";

/// A queue left alone has settled after this many updates, so earlier ones are skipped.
const UPDATES_TO_SETTLE: u32 = 2000;

#[derive(Clone, Copy)]
struct Settings {
    /// The wait at which half of the L4S packets are marked, and the width of the ramp around it.
    step: Duration,
    ramp: Duration,
    target: Duration,
    update: Duration,
    alpha: f64,
    beta: f64,
    coupling: f64,
    /// What the classic queue gets of the link while both have packets.
    classic_share: f64,
}

struct DualPi2 {
    settings: Settings,
    l4s: Fifo,
    classic: Fifo,
    rng: SeededRng,
    /// The RFC's p'. Its square is the classic chance, and a multiple of it the coupled one.
    base_chance: f64,
    previous_delay: Duration,
    next_update: Time,
    /// The bytes that the scheduler owes the classic queue.
    owed: f64,
}

pub(super) fn configure(spec: &mut Spec) -> Result<Start, SpecError> {
    let step = take_span(spec, "step", 1)?;
    let settings = Settings {
        step,
        ramp: spec.take_duration("ramp")?.unwrap_or(step * 2 / 5),
        target: take_span(spec, "target", 15)?,
        update: take_span(spec, "update", 16)?,
        alpha: spec.take_in("alpha", 0.0..=1000.0)?.unwrap_or(0.16),
        beta: spec.take_in("beta", 0.0..=1000.0)?.unwrap_or(3.2),
        coupling: spec.take_in("coupling", 1.0..=100.0)?.unwrap_or(2.0),
        classic_share: spec.take_fraction("classic_share")?.unwrap_or(0.1),
    };
    if settings.ramp > step * 2 {
        return Err(spec.invalid("ramp", "it lies around the step, so give at most twice that"));
    }
    Ok(Arc::new(move |seed| {
        Box::new(DualPi2 {
            settings,
            l4s: Fifo::default(),
            classic: Fifo::default(),
            rng: seed.rng(),
            base_chance: 0.0,
            previous_delay: Duration::ZERO,
            next_update: Time::ZERO + settings.update,
            owed: settings.owed_at_first(),
        })
    }))
}

impl Settings {
    /// L4S goes first, for as long as it would after a classic packet.
    fn owed_at_first(self) -> f64 {
        -(1.0 - self.classic_share) * FULL_PACKET as f64
    }

    /// The chance of a mark from the L4S queue's own delay.
    fn native_chance(self, waited: Duration) -> f64 {
        let into_ramp = waited.saturating_sub(self.step - self.ramp / 2);
        if into_ramp.is_zero() { 0.0 } else { into_ramp.div_duration_f64(self.ramp).min(1.0) }
    }
}

impl DualPi2 {
    /// Runs the periodic updates that were due by `now`. The queues have not changed meanwhile.
    fn catch_up(&mut self, now: Time) {
        let Settings { target, update, alpha, beta, .. } = self.settings;
        self.next_update = self.next_update.max(now - update * UPDATES_TO_SETTLE);
        while self.next_update < now {
            let heads = self.l4s.front().into_iter().chain(self.classic.front());
            let delay = heads.map(|head| self.next_update - head.arrived).max().unwrap_or_default();
            let error = delay.as_secs_f64() - target.as_secs_f64();
            let trend = delay.as_secs_f64() - self.previous_delay.as_secs_f64();
            self.base_chance = (self.base_chance + alpha * error + beta * trend).clamp(0.0, 1.0);
            self.previous_delay = delay;
            self.next_update += update;
        }
    }

    fn draw(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.random::<f64>() < chance
    }

    fn bytes(&self) -> u64 {
        self.l4s.bytes() + self.classic.bytes()
    }
}

impl Queue for DualPi2 {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        self.catch_up(entry.arrived);
        let packets = self.l4s.packets() + self.classic.packets();
        if packets == 0 {
            self.owed = self.settings.owed_at_first();
        }
        if !limit.allows(packets + 1, self.bytes() + u64::from(entry.cost)) {
            actions.discard(entry.arrived, entry, DropCause::QueueFull);
        } else if actions.is_l4s(entry) {
            self.l4s.push(entry);
        } else {
            self.classic.push(entry);
        }
    }

    fn dequeue(&mut self, now: Time, actions: &mut dyn QueueActions) -> Option<Entry> {
        self.catch_up(now);
        let Settings { coupling, classic_share, .. } = self.settings;
        loop {
            let is_contended = self.l4s.packets() > 0 && self.classic.packets() > 0;
            let is_l4s = if is_contended { self.owed <= 0.0 } else { self.l4s.packets() > 0 };
            let base = if self.bytes() < 2 * FULL_PACKET { 0.0 } else { self.base_chance };
            let entry = if is_l4s { self.l4s.pop() } else { self.classic.pop() }?;
            // Once every L4S packet is marked, marks can do no more, and both queues drop alike.
            let is_overloaded = base * coupling >= 1.0;
            if (is_overloaded || !is_l4s)
                && self.draw(base * base)
                && (is_overloaded || !actions.mark(entry))
            {
                actions.discard_for(now, entry, DropReason::DualPi2);
                continue;
            }
            if is_l4s {
                // On a slow link one packet takes longer than the step, and alone it is no queue.
                let (waited, is_alone) = (now - entry.arrived, self.l4s.packets() == 0);
                let native = if is_alone { 0.0 } else { self.settings.native_chance(waited) };
                if self.draw(native.max(base * coupling)) {
                    actions.mark(entry);
                }
                actions.count_l4s_wait(waited);
            }
            if is_contended {
                self.owed += f64::from(entry.cost) * (classic_share - f64::from(!is_l4s));
            }
            return Some(entry);
        }
    }
}
