//! The store that every discipline is built on.

use std::collections::VecDeque;

use super::{Entry, QueueLimit, Verdicts};
use crate::link::DropCause;

#[derive(Default)]
pub struct Fifo {
    entries: VecDeque<Entry>,
    bytes: u64,
}

impl Fifo {
    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.bytes += u64::from(entry.cost);
        self.entries.push_back(entry);
    }

    /// Drops the entry if it does not fit.
    #[inline]
    pub fn push_within(&mut self, limit: QueueLimit, entry: Entry, verdicts: &mut dyn Verdicts) {
        if self.has_room(limit, entry) {
            self.push(entry);
        } else {
            verdicts.discard(entry.arrived, entry, DropCause::QueueFull);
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

    pub fn packets(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}
