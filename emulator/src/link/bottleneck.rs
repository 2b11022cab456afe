//! When each packet is sent, at a rate or in Mahimahi's opportunities.

use std::time::Duration;

use base::{DataSize, Time};
use traces::{Capacity, OPPORTUNITY_BYTES, OpportunityTrace, RateTrace};

use super::change::Origin;

/// What Mahimahi adds to every packet and every opportunity. On an opportunity trace, byte limits
/// count it too.
pub const OPPORTUNITY_OVERHEAD: u32 = 4;
const OPPORTUNITY_ROOM: u32 = OPPORTUNITY_BYTES + OPPORTUNITY_OVERHEAD;

/// Sends one packet at a time. Its position is kept in the trace's own terms, so that rounding
/// times to nanoseconds never adds up.
pub struct Bottleneck {
    position: Position,
    origin: Origin,
    free_at: Time,
}

enum Position {
    Rates { trace: RateTrace, bits: f64 },
    Opportunities { trace: OpportunityTrace, index: u64, used: u32 },
}

impl Bottleneck {
    pub fn new(capacity: &Capacity, origin: Time) -> Bottleneck {
        let position = match capacity.clone() {
            Capacity::Rates(trace) => Position::Rates { trace, bits: 0.0 },
            Capacity::Opportunities(trace) => Position::Opportunities { trace, index: 0, used: 0 },
        };
        Bottleneck { position, origin: Origin(origin), free_at: Time::ZERO }
    }

    /// What a packet costs beyond its IP length.
    #[inline]
    pub fn overhead(&self) -> u32 {
        match self.position {
            Position::Rates { .. } => 0,
            Position::Opportunities { .. } => OPPORTUNITY_OVERHEAD,
        }
    }

    /// What it can send in `span` from `now`, in the bytes that packets cost.
    pub fn sends_in(&self, now: Time, span: Duration) -> DataSize {
        let now = self.origin.to_own(now);
        match &self.position {
            Position::Rates { trace, .. } => {
                let bytes = (trace.bits_until(now + span) - trace.bits_until(now)) / 8.0;
                // At a steady rate, rounding in the totals must not move the limit by a byte.
                let steady = trace.rate_at(now).over(span);
                let is_steady = (bytes - steady.bytes() as f64).abs() < 2.0;
                if is_steady { steady } else { DataSize::from_bytes(bytes.round() as u64) }
            }
            Position::Opportunities { trace, .. } => {
                let count = trace.count_until(now + span) - trace.count_until(now);
                DataSize::from_bytes(count.saturating_mul(OPPORTUNITY_ROOM.into()))
            }
        }
    }

    /// How much of the last packet, of `size` bytes, is still to be sent at `now`.
    pub fn unsent(&self, now: Time, size: u32) -> u32 {
        let now = self.origin.to_own(now);
        let bytes = match &self.position {
            Position::Rates { trace, bits } => {
                ((bits - trace.bits_until(now)) / 8.0).round() as u64
            }
            Position::Opportunities { trace, index, used } => {
                let room = u64::from(OPPORTUNITY_ROOM);
                (index * room + u64::from(*used)).saturating_sub(trace.count_until(now) * room)
            }
        };
        bytes.clamp(1, size.max(1).into()) as u32
    }

    /// When it can begin the next packet.
    #[inline]
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    /// Gives up the capacity that went unused until `now`.
    #[inline]
    pub fn idle_until(&mut self, now: Time) {
        if self.free_at > now {
            return;
        }
        self.free_at = match &mut self.position {
            Position::Rates { trace, bits } => {
                *bits = bits.max(trace.bits_until(self.origin.to_own(now)));
                now
            }
            Position::Opportunities { trace, index, used } => {
                (*index, *used) = (trace.count_until(self.origin.to_own(now)), 0);
                self.origin.to_link(trace.time_of(*index))
            }
        };
    }

    /// Sends `cost` bytes. Returns when the last one leaves, and in which opportunity.
    #[inline]
    pub fn transmit(&mut self, cost: u32) -> (Time, Option<u64>) {
        match &mut self.position {
            Position::Rates { trace, bits } => {
                *bits += f64::from(cost) * 8.0;
                self.free_at = self.free_at.max(self.origin.to_link(trace.time_when(*bits)));
                (self.free_at, None)
            }
            Position::Opportunities { trace, index, used } => {
                let end = *used + cost;
                let last = *index + u64::from((end - 1) / OPPORTUNITY_ROOM);
                let leaves = if last == *index {
                    self.free_at
                } else {
                    self.origin.to_link(trace.time_of(last))
                };
                *index += u64::from(end / OPPORTUNITY_ROOM);
                *used = end % OPPORTUNITY_ROOM;
                self.free_at = if *index == last {
                    leaves
                } else {
                    self.origin.to_link(trace.time_of(*index))
                };
                (leaves, Some(last))
            }
        }
    }
}
