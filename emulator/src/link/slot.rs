//! Sending in bursts, as a station does that must wait for its turn on the air.

use std::time::Duration;

use base::{Seed, Time};

/// After so many slots without a packet, when the next comes no longer depends on the last.
const SLOTS_TO_FORGET: u32 = 100;

/// The gap between slots is uniform from `min` to `max`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
    pub min: Duration,
    pub max: Duration,
    /// The most that one slot takes. It always takes one packet.
    pub packets: u64,
    pub bytes: u64,
}

/// The slot that is being filled.
#[derive(Clone, Copy)]
pub(super) struct Slots {
    slot: Slot,
    seed: Seed,
    number: u64,
    opens: Time,
    packets: u64,
    bytes: u64,
}

impl Slots {
    pub fn new(slot: Slot, seed: Seed, origin: Time) -> Slots {
        let mut slots = Slots { slot, seed, number: 0, opens: origin, packets: 0, bytes: 0 };
        slots.next();
        slots
    }

    /// When a packet that is `ready` then is sent. If it finds a slot full, also when that one opens.
    pub fn take(&mut self, ready: Time, size: u32) -> (Time, Option<Time>) {
        let Slot { min, max, packets, bytes } = self.slot;
        if min == max && self.opens < ready {
            let behind = (ready - self.opens).as_nanos() - 1;
            self.opens += Duration::from_nanos((behind - behind % max.as_nanos()) as u64);
        } else {
            self.opens = self.opens.max(ready - max * SLOTS_TO_FORGET);
        }
        while self.opens < ready {
            self.next();
        }
        let is_full = self.packets >= packets || self.bytes + u64::from(size) > bytes;
        let full = (is_full && self.packets > 0).then_some(self.opens);
        if full.is_some() {
            self.next();
        }
        self.packets += 1;
        self.bytes += u64::from(size);
        (self.opens, full)
    }

    fn next(&mut self) {
        let share = self.seed.nth(self.number).0 as f64 / u64::MAX as f64;
        self.opens += self.slot.min + (self.slot.max - self.slot.min).mul_f64(share);
        (self.number, self.packets, self.bytes) = (self.number + 1, 0, 0);
    }
}
