//! FQ-CoDel (RFC 8290): a CoDel queue for each flow, served in turn, with new flows first.

use std::collections::VecDeque;
use std::sync::Arc;

use base::{Seed, Spec, SpecError, Time};

use super::codel::{Controlled, Settings};
use super::{Entry, Queue, QueueActions, QueueLimit, Start};
use crate::link::DropCause;

pub(super) const SUMMARY: &str =
    "FQ-CoDel, RFC 8290 (flows, quantum, target, interval, ecn, ce_threshold, l4s and a limit)";

struct FqCodel {
    settings: Settings,
    quantum: i64,
    salt: Seed,
    flows: Vec<Flow>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    packets: usize,
    bytes: u64,
}

#[derive(Default)]
struct Flow {
    queue: Controlled,
    /// The bytes that it may still send in this turn.
    credit: i64,
    /// Whether it is in the list of new or of old flows.
    listed: bool,
}

pub(super) fn configure(spec: &mut Spec) -> Result<Start, SpecError> {
    let flows = spec.take_in("flows", 1..=65_536)?.unwrap_or(1024);
    let quantum = spec.take_in("quantum", 64..=1_000_000)?.unwrap_or(1514);
    let settings = Settings::take(spec, true)?;
    Ok(Arc::new(move |salt| {
        Box::new(FqCodel {
            settings,
            quantum,
            salt,
            flows: std::iter::repeat_with(Flow::default).take(flows).collect(),
            new: VecDeque::new(),
            old: VecDeque::new(),
            packets: 0,
            bytes: 0,
        })
    }))
}

impl FqCodel {
    /// An idle link does not ask for packets, so the round that would unlist every flow is run here.
    fn retire_if_empty(&mut self) {
        if self.packets == 0 {
            for index in self.new.drain(..).chain(self.old.drain(..)) {
                self.flows[index].listed = false;
            }
        }
    }

    fn drop_from_longest(&mut self, now: Time, actions: &mut dyn QueueActions) {
        let listed = self.new.iter().chain(&self.old).copied();
        let longest = listed.max_by_key(|index| self.flows[*index].queue.fifo.bytes());
        let oldest = longest.and_then(|index| self.flows[index].queue.fifo.pop());
        let oldest = oldest.expect("a queue over its limit has a listed flow with a packet");
        self.packets -= 1;
        self.bytes -= u64::from(oldest.cost);
        actions.discard(now, oldest, DropCause::QueueFull);
    }
}

impl Queue for FqCodel {
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions) {
        let index = (self.salt.nth(entry.flow_hash.into()).0 % self.flows.len() as u64) as usize;
        let flow = &mut self.flows[index];
        flow.queue.fifo.push(entry);
        if !flow.listed {
            (flow.listed, flow.credit) = (true, self.quantum);
            self.new.push_back(index);
        }
        self.packets += 1;
        self.bytes += u64::from(entry.cost);
        while !limit.allows(self.packets, self.bytes) {
            self.drop_from_longest(entry.arrived, actions);
        }
    }

    fn dequeue(&mut self, now: Time, actions: &mut dyn QueueActions) -> Option<Entry> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let index = *list.front()?;
            let flow = &mut self.flows[index];
            if flow.credit <= 0 {
                flow.credit += self.quantum;
                list.pop_front();
                self.old.push_back(index);
                continue;
            }
            let other_packets = self.packets - flow.queue.fifo.packets();
            let other_bytes = self.bytes - flow.queue.fifo.bytes();
            let entry = flow.queue.dequeue(now, self.settings, other_bytes, actions);
            self.packets = other_packets + flow.queue.fifo.packets();
            self.bytes = other_bytes + flow.queue.fifo.bytes();
            if let Some(entry) = entry {
                flow.credit -= i64::from(entry.cost);
                self.retire_if_empty();
                return Some(entry);
            }
            list.pop_front();
            // A new flow that empties waits a round as an old one, so that it cannot starve others.
            if is_new {
                self.old.push_back(index);
            } else {
                flow.listed = false;
            }
        }
    }
}
