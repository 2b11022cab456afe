//! First in, first out: the store that every discipline is built on, and the two plain ones.

use std::collections::VecDeque;
use std::sync::Arc;

use base::{Seed, Spec, SpecError, Time};

use super::{Discipline, Entry, Queue, QueueActions, QueueLimit, Rule, Start};
use crate::link::DropCause;

pub(super) const DROP_TAIL: &str = "drops arrivals when full (packets, bytes, bdp, delay)";
pub(super) const DROP_HEAD: &str =
    "drops the oldest packets when full (packets, bytes, bdp, delay)";

/// Entries in order of arrival. As a [`Queue`], it drops what arrives when it is full.
#[derive(Debug, Default)]
pub struct Fifo {
    entries: VecDeque<Entry>,
    bytes: u64,
}

struct DropHead {
    fifo: Fifo,
}

impl Fifo {
    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.bytes += u64::from(entry.cost);
        self.entries.push_back(entry);
    }

    /// Drops the entry if it does not fit.
    #[inline]
    pub fn push_within(&mut self, limit: QueueLimit, entry: Entry, actions: &mut dyn QueueActions) {
        if self.has_room(limit, entry) {
            self.push(entry);
        } else {
            actions.discard(entry.arrived, entry, DropCause::QueueFull);
        }
    }

    #[inline]
    pub fn has_room(&self, limit: QueueLimit, entry: Entry) -> bool {
        limit.allows(self.entries.len() + 1, self.bytes + u64::from(entry.cost))
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Entry> {
        self.entries.pop_front().inspect(|entry| self.bytes -= u64::from(entry.cost))
    }

    pub fn front(&self) -> Option<&Entry> {
        self.entries.front()
    }

    #[inline]
    pub fn packets(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Queue for Fifo {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        self.push_within(limit, entry, actions);
    }

    fn dequeue(&mut self, _: Time, _: &mut dyn QueueActions) -> Option<Entry> {
        self.pop()
    }
}

impl Queue for DropHead {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        // Nothing is given up for a packet that even an empty queue could not take.
        while limit.allows(1, entry.cost.into())
            && !self.fifo.has_room(limit, entry)
            && let Some(oldest) = self.fifo.pop()
        {
            actions.discard(entry.arrived, oldest, DropCause::QueueFull);
        }
        self.fifo.push_within(limit, entry, actions);
    }

    fn dequeue(&mut self, _: Time, _: &mut dyn QueueActions) -> Option<Entry> {
        self.fifo.pop()
    }
}

pub(super) fn drop_tail(limit: Rule) -> Discipline {
    Discipline { is_drop_tail: true, ..Discipline::new(limit, |_| Ok(Arc::new(start_drop_tail))) }
}

pub(super) fn start_drop_tail(_: Seed) -> Box<dyn Queue> {
    Box::new(Fifo::default())
}

pub(super) fn drop_head(_: &mut Spec) -> Result<Start, SpecError> {
    Ok(Arc::new(|_| Box::new(DropHead { fifo: Fifo::default() })))
}
