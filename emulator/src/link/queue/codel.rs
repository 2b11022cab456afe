//! CoDel (RFC 8289): drops at a rising rate while packets wait longer than a target.

use std::sync::Arc;
use std::time::Duration;

use base::{Spec, SpecError, Time};

use super::fifo::Fifo;
use super::{Entry, FULL_PACKET, Queue, QueueActions, QueueLimit, Start, take_span};
use crate::link::{DropCause, OPPORTUNITY_OVERHEAD};

pub(super) const SUMMARY: &str =
    "CoDel, RFC 8289 (target, interval, ecn, ce_threshold, l4s and a limit)";

/// A backlog of one packet is what keeps a slow link busy, and is never dropped from.
const ONE_PACKET: u64 = FULL_PACKET + OPPORTUNITY_OVERHEAD as u64;
/// A drop rate that worked within this many intervals is taken up again.
const INTERVALS_REMEMBERED: u32 = 16;

#[derive(Clone, Copy)]
pub struct Settings {
    target: Duration,
    interval: Duration,
    ecn: bool,
    /// Packets that waited longer are marked, apart from the control law.
    ce_threshold: Option<Duration>,
    /// Whether that threshold is for L4S packets only.
    l4s: bool,
}

/// A queue under the control law.
#[derive(Default)]
pub struct Controlled {
    pub fifo: Fifo,
    /// When the delay will have been above the target for a whole interval.
    persistent_at: Option<Time>,
    dropping: bool,
    next_drop: Time,
    count: u32,
    count_at_start: u32,
}

struct Codel {
    queue: Controlled,
    settings: Settings,
}

impl Settings {
    pub fn take(spec: &mut Spec, ecn_by_default: bool) -> Result<Settings, SpecError> {
        let settings = Settings {
            target: take_span(spec, "target", 5)?,
            interval: take_span(spec, "interval", 100)?,
            ecn: spec.take("ecn")?.unwrap_or(ecn_by_default),
            ce_threshold: spec.take_duration("ce_threshold")?,
            l4s: spec.take("l4s")?.unwrap_or(false),
        };
        if settings.l4s && settings.ce_threshold.is_none() {
            return Err(spec.invalid("l4s", "it needs a threshold; add ce_threshold=1ms"));
        }
        Ok(settings)
    }

    /// For a packet that the control law lets pass.
    #[inline]
    fn pass(self, now: Time, entry: Entry, actions: &mut dyn QueueActions) -> Entry {
        if self.ce_threshold.is_some_and(|threshold| now - entry.arrived > threshold)
            && (!self.l4s || actions.is_l4s(entry))
        {
            actions.mark(entry);
        }
        entry
    }

    fn spacing(self, count: u32) -> Duration {
        self.interval.div_f64(f64::from(count).sqrt())
    }
}

impl Controlled {
    /// `elsewhere` is the backlog of other queues that share the link.
    pub fn dequeue(
        &mut self,
        now: Time,
        settings: Settings,
        elsewhere: u64,
        actions: &mut dyn QueueActions,
    ) -> Option<Entry> {
        let mut began = false;
        loop {
            let Some(entry) = self.fifo.pop() else {
                (self.persistent_at, self.dropping) = (None, false);
                return None;
            };
            let persistent = self.is_persistent(now, entry, settings, elsewhere);
            if began {
                return Some(settings.pass(now, entry, actions));
            }
            if !persistent || (self.dropping && now < self.next_drop) {
                self.dropping &= persistent;
                return Some(settings.pass(now, entry, actions));
            }
            if self.dropping {
                self.count = self.count.saturating_add(1);
                self.next_drop += settings.spacing(self.count);
            } else {
                self.begin_dropping(now, settings);
                began = true;
            }
            if settings.ecn && actions.mark(entry) {
                return Some(entry);
            }
            actions.discard(now, entry, DropCause::Codel);
        }
    }

    fn is_persistent(&mut self, now: Time, entry: Entry, settings: Settings, more: u64) -> bool {
        if now - entry.arrived < settings.target || self.fifo.bytes() + more <= ONE_PACKET {
            self.persistent_at = None;
            return false;
        }
        now >= *self.persistent_at.get_or_insert(now + settings.interval)
    }

    fn begin_dropping(&mut self, now: Time, settings: Settings) {
        let needed_last_time = self.count - self.count_at_start;
        let is_recent = now - self.next_drop < settings.interval * INTERVALS_REMEMBERED;
        self.count = if is_recent { needed_last_time.max(1) } else { 1 };
        self.count_at_start = self.count;
        self.next_drop = now + settings.spacing(self.count);
        self.dropping = true;
    }
}

pub(super) fn configure(spec: &mut Spec) -> Result<Start, SpecError> {
    let settings = Settings::take(spec, false)?;
    Ok(Arc::new(move |_| Box::new(Codel { queue: Controlled::default(), settings })))
}

impl Queue for Codel {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        self.queue.fifo.push_within(limit, entry, actions);
    }

    fn dequeue(&mut self, now: Time, actions: &mut dyn QueueActions) -> Option<Entry> {
        self.queue.dequeue(now, self.settings, 0, actions)
    }
}
