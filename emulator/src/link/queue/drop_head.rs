//! A full queue drops its oldest packets to make room.

use std::sync::Arc;

use traces::Time;

use super::fifo::Fifo;
use super::limit::Rule;
use super::{Discipline, Entry, Queue, QueueLimit, Verdicts};
use crate::link::DropCause;

pub(super) const DISCIPLINE: Discipline = Discipline {
    summary: "drops the oldest packets when full (packets, bytes, bdp, delay)",
    limit: Rule::Required,
    configure: |_| Ok(Arc::new(|_| Box::new(DropHead { fifo: Fifo::default() }))),
};

struct DropHead {
    fifo: Fifo,
}

impl Queue for DropHead {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, verdicts: &mut dyn Verdicts) {
        // Nothing is given up for a packet that even an empty queue could not take.
        while limit.allows(1, entry.cost.into())
            && !self.fifo.has_room(limit, entry)
            && let Some(oldest) = self.fifo.pop()
        {
            verdicts.discard(entry.arrived, oldest, DropCause::QueueFull);
        }
        self.fifo.push_within(limit, entry, verdicts);
    }

    fn dequeue(&mut self, _: Time, _: &mut dyn Verdicts) -> Option<Entry> {
        self.fifo.pop()
    }
}
