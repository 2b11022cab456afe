//! The model of the ABR literature, as Pensieve's simulator defines it.

use std::sync::Arc;
use std::time::Duration;

use traces::{DataSize, RateTrace, Schedule, Time};
use transport::TransportStats;

use super::Network;
use super::capacity::{Capacity, Cursor, PACKET_BYTES};
use crate::playback::ChunkRecord;

/// The share of the link's rate that is taken to be payload.
const PAYLOAD_SHARE: f64 = 0.95;

/// A chunk drains at 95 % of the trace's rate, and then one round trip is added.
#[derive(Debug, Clone)]
pub struct Fluid {
    capacity: Arc<Capacity>,
    cursor: Cursor,
    rtt: Duration,
    /// The delay each way, in place of `rtt`, where the trace has its own.
    delays: Option<Arc<[Schedule<Duration>; 2]>>,
    offset: Duration,
    /// How far the trace has fallen behind the clock: it stands still during the round trips.
    lag: Duration,
}

impl Fluid {
    pub fn new(rates: RateTrace, rtt: Duration) -> Fluid {
        let (capacity, cursor) = (Arc::new(Capacity::new(&rates)), Cursor::default());
        Fluid { capacity, cursor, rtt, delays: None, offset: Duration::ZERO, lag: Duration::ZERO }
    }

    pub(super) fn replay_delays(&mut self, delays: [Schedule<Duration>; 2]) {
        self.delays = Some(Arc::new(delays));
    }
}

impl Network for Fluid {
    #[inline]
    fn fetch(&mut self, now: Time, size: DataSize) -> Time {
        let from = now + self.offset - self.lag;
        let packets = size.bytes() as f64 / (PAYLOAD_SHARE * PACKET_BYTES);
        let total = self.cursor.total_at(&self.capacity, from.as_secs_f64()) + packets;
        let until = Time::from_secs_f64(self.cursor.time_of(&self.capacity, total));
        let rtt = self.delays.as_deref().map_or(self.rtt, |[down, up]| down.at(from) + up.at(from));
        self.lag += rtt;
        now + (until - from) + rtt
    }

    #[inline]
    fn stats(&self) -> Option<TransportStats> {
        None
    }

    fn starting_at(&self, offset: Duration) -> Fluid {
        Fluid { offset, lag: Duration::ZERO, ..self.clone() }
    }

    fn replay(&mut self, record: &ChunkRecord) -> Duration {
        self.lag = Duration::ZERO;
        self.fetch(record.start, record.size) - record.start
    }
}
