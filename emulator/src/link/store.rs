//! The packets inside a link, and the record of what becomes of each.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use base::Time;
use slab::Slab;
use traces::Capacity;

use super::queue::{Entry, QueueActions};
use super::{DropReason, Event, LinkStats, Observer, Packet, lock};

/// A packet stays in one slot from arrival to delivery; the stages pass the slot's number along.
pub struct PacketStore<P> {
    stats: Arc<Mutex<LinkStats>>,
    packets: Slab<P>,
    observers: Vec<Box<dyn Observer>>,
}

/// A store with its counters locked, so that readers see them only between calls to the link.
pub struct LockedStore<'a, P> {
    pub stats: MutexGuard<'a, LinkStats>,
    pub packets: &'a mut Slab<P>,
    observers: &'a mut [Box<dyn Observer>],
}

impl<P> PacketStore<P> {
    pub fn new(stats: Arc<Mutex<LinkStats>>, observers: Vec<Box<dyn Observer>>) -> PacketStore<P> {
        PacketStore { stats, packets: Slab::new(), observers }
    }

    #[inline]
    pub fn lock(&mut self) -> LockedStore<'_, P> {
        let PacketStore { stats, packets, observers } = self;
        LockedStore { stats: lock(stats), packets, observers }
    }

    pub fn stats(&self) -> LinkStats {
        lock(&self.stats).clone()
    }

    pub fn finish(&mut self, now: Time) {
        for mut observer in self.observers.drain(..) {
            observer.finish(now);
        }
    }
}

impl<P: Packet> LockedStore<'_, P> {
    #[inline]
    pub fn is_observed(&self) -> bool {
        !self.observers.is_empty()
    }

    #[inline]
    pub fn notify(&mut self, at: Time, event: Event<'_>) {
        for observer in self.observers.iter_mut() {
            observer.record(at, event);
        }
    }

    #[inline]
    pub fn offer(&mut self, now: Time, packet: &P) {
        self.stats.offered.add(packet.size());
        if let Some(flow) = packet.flow() {
            self.stats.flow_mut(flow).offered.add(packet.size());
            if let Some(leg) = packet.leg().filter(|leg| leg.is_first) {
                self.stats.end_to_end_mut(flow, leg.direction).sent.add(packet.size());
            }
        }
        self.notify(now, Event::Arrival(packet));
    }

    /// Drops a packet that is not held.
    pub fn refuse(&mut self, now: Time, packet: P, reason: impl Into<DropReason>) {
        let reason = reason.into();
        self.stats.count_drop(reason, packet.size());
        if let Some(flow) = packet.flow() {
            self.stats.flow_mut(flow).dropped.add(packet.size());
            if let Some(leg) = packet.leg() {
                self.stats.end_to_end_mut(flow, leg.direction).dropped.add(packet.size());
            }
        }
        for observer in self.observers.iter_mut() {
            observer.record_drop(now, &packet, reason);
        }
    }

    #[inline]
    pub fn hold(&mut self, packet: P) -> usize {
        self.stats.held.add(packet.size());
        self.packets.insert(packet)
    }

    /// Counts a packet out of the queue at `now`, and returns its size.
    #[inline]
    pub fn dequeue(&mut self, now: Time, entry: Entry) -> u32 {
        let (packet, waited) = (&self.packets[entry.slot], now - entry.arrived);
        self.stats.queued.remove(packet.size());
        self.stats.queue_delay.record(waited);
        if let Some((flow, leg)) = packet.flow().zip(packet.leg()) {
            let total = self.stats.end_to_end_mut(flow, leg.direction);
            total.queueing = total.queueing.saturating_add(waited);
            total.waits += 1;
        }
        packet.size()
    }

    pub fn change_capacity(&mut self, at: Time, capacity: Option<&Capacity>, origin: Time) {
        for observer in self.observers.iter_mut() {
            observer.capacity_changed(at, capacity, origin);
        }
    }

    #[inline]
    pub fn deliver(&mut self, at: Time, slot: usize) -> P {
        let packet = self.release(slot);
        self.stats.delivered.add(packet.size());
        if let Some(flow) = packet.flow() {
            self.stats.flow_mut(flow).delivered.add(packet.size());
            if let Some(leg) = packet.leg().filter(|leg| leg.is_last) {
                let total = self.stats.end_to_end_mut(flow, leg.direction);
                total.delivered.add(packet.size());
                total.one_way.record(at - leg.sent);
            }
        }
        self.notify(at, Event::Delivery(&packet));
        packet
    }

    #[inline]
    fn release(&mut self, slot: usize) -> P {
        let packet = self.packets.remove(slot);
        self.stats.held.remove(packet.size());
        packet
    }
}

impl<P: Packet> QueueActions for LockedStore<'_, P> {
    fn discard_for(&mut self, now: Time, entry: Entry, reason: DropReason) {
        let packet = self.release(entry.slot);
        self.stats.queued.remove(packet.size());
        self.refuse(now, packet, reason);
    }

    fn is_l4s(&self, entry: Entry) -> bool {
        self.packets[entry.slot].ecn() & 1 == 1
    }

    fn count_l4s_wait(&mut self, waited: Duration) {
        self.stats.count_l4s_wait(waited);
    }

    fn mark(&mut self, entry: Entry) -> bool {
        let packet = &mut self.packets[entry.slot];
        let marked = packet.mark_congestion();
        self.stats.marked += u64::from(marked);
        if let Some(flow) = packet.flow() {
            self.stats.flow_mut(flow).marked += u64::from(marked);
        }
        marked
    }
}
