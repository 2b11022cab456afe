//! A full queue drops what arrives.

use std::sync::Arc;

use traces::{Seed, Time};

use super::fifo::Fifo;
use super::limit::Rule;
use super::{Discipline, Entry, Queue, QueueLimit, Verdicts};

pub(super) const DISCIPLINE: Discipline = Discipline {
    summary: "drops arrivals when full (packets, bytes, bdp, delay)",
    limit: Rule::Required,
    configure: |_| Ok(Arc::new(start)),
};

pub(super) const INFINITE: Discipline =
    Discipline { summary: "has no limit of its own", limit: Rule::Never, ..DISCIPLINE };

struct DropTail {
    fifo: Fifo,
}

pub(super) fn start(_: Seed) -> Box<dyn Queue> {
    Box::new(DropTail { fifo: Fifo::default() })
}

impl Queue for DropTail {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, verdicts: &mut dyn Verdicts) {
        self.fifo.push_within(limit, entry, verdicts);
    }

    fn dequeue(&mut self, _: Time, _: &mut dyn Verdicts) -> Option<Entry> {
        self.fifo.pop()
    }
}
