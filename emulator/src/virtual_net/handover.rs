//! When TCP segments that have crossed the network are handed to their connections.
//!
//! Real hosts take a stream of packets in batches, and so does the kernel engine. Offload joins
//! what comes together, which decides how many segments an ACK covers. The batches' times are
//! seeded and uneven: on an exact clock, flows lock into phases that no real run keeps.

use std::time::Duration;

use base::{Seed, Time};

use crate::host::Segment;
use crate::network::Topology;
use crate::network::sizing::batch_for;

/// Batches go on for this long after a large segment. Small messages alone are never kept waiting.
const STREAM_LIFE: Duration = Duration::from_secs(1);
const LARGE_PAYLOAD: usize = 512;
/// Batches are closer on a short path, where the wait would be much of the delay.
const LEAST_PER_ROUND_TRIP: u32 = 16;

pub struct Handover {
    /// The mean time between batches, in nanoseconds.
    period: u64,
    seed: Seed,
    streams_until: Time,
}

impl Handover {
    pub fn new(topology: &Topology) -> Handover {
        let routes = topology.ends().flat_map(|ends| topology.interfaces(ends));
        let rtts = routes.map(|it| {
            let hops = topology.route_of(it).hops().iter();
            hops.map(|hop| topology.link(hop.link).config.mean_rtt()).sum::<Duration>()
        });
        let period = batch_for(topology).min(rtts.min().unwrap_or_default() / LEAST_PER_ROUND_TRIP);
        let seed = topology.links().next().map_or(Seed(0), |(_, link)| link.seed);
        let seed = seed.derive("batches");
        Handover { period: (period.as_nanos() as u64).max(1), seed, streams_until: Time::ZERO }
    }

    #[inline]
    pub fn on_arrival(&mut self, at: Time, segment: &Segment) {
        if segment.payload.len() >= LARGE_PAYLOAD {
            self.streams_until = at + STREAM_LIFE;
        }
    }

    /// When a segment that arrives `at` is handed over.
    #[inline]
    pub fn time_for(&self, at: Time) -> Time {
        if at >= self.streams_until {
            return at;
        }
        let slot = at.as_nanos() / self.period;
        Some(self.batch_in(slot)).filter(|it| *it >= at).unwrap_or_else(|| self.batch_in(slot + 1))
    }

    /// Each slot of one period has a batch, somewhere in its first half.
    #[inline]
    fn batch_in(&self, slot: u64) -> Time {
        let offset = ((self.seed.nth(slot).0 >> 32) * self.period) >> 33;
        Time::from_nanos(slot.saturating_mul(self.period).saturating_add(offset))
    }
}
