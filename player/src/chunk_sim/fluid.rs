//! The model of the ABR literature, as Pensieve's simulator defines it.

use std::sync::Arc;
use std::time::Duration;

use traces::{DataSize, RateTrace, Schedule, Time};
use transport::TransportStats;

use super::Network;
use super::arrivals::{Arrivals, Mark};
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
    /// The share of `rtt` that lies towards the client.
    pub(super) down: Duration,
    /// The delay each way, in place of `rtt`, where the trace has its own.
    delays: Option<Arc<[Schedule<Duration>; 2]>>,
    offset: Duration,
    /// How far the trace has fallen behind the clock: it stands still during the round trips.
    lag: Duration,
}

impl Fluid {
    pub fn new(rates: RateTrace, rtt: Duration) -> Fluid {
        let (capacity, cursor) = (Arc::new(Capacity::new(&rates)), Cursor::default());
        let (offset, lag) = Default::default();
        Fluid { capacity, cursor, rtt, down: rtt / 2, delays: None, offset, lag }
    }

    pub(super) fn replay_delays(&mut self, delays: [Schedule<Duration>; 2]) {
        self.delays = Some(Arc::new(delays));
    }

    /// [`fetch`](Network::fetch), with the course of the download.
    pub(super) fn trace(&mut self, now: Time, size: DataSize) -> Arrivals {
        let (from, lag) = ((now + self.offset - self.lag).as_secs_f64(), self.lag);
        let end = self.fetch(now, size).as_secs_f64();
        let first = (now + (self.lag - lag)).as_secs_f64();
        let mut arrivals = self.arrivals(first - from, 0.0);
        arrivals.push(Mark { sent: first, arrived: first, bytes: 0.0 });
        arrivals.push(Mark { sent: end, arrived: end, bytes: size.bytes() as f64 });
        arrivals
    }

    /// A response that exists in `parts`. The trace keeps time, as a live edge or a second stream
    /// needs it to.
    pub(super) fn respond(&mut self, now: Time, parts: &[(Time, DataSize)]) -> Arrivals {
        let usual = [self.down, self.rtt.saturating_sub(self.down)];
        let at =
            |delays: &[Schedule<Duration>; 2]| delays.each_ref().map(|it| it.at(now + self.offset));
        let [down, up] = self.delays.as_deref().map_or(usual, at).map(|it| it.as_secs_f64());
        let offset = self.offset.as_secs_f64();
        let mut arrivals = self.arrivals(down - offset, down);
        let (mut sent, mut bytes) = (now.as_secs_f64() + up, 0.0);
        for (made_at, size) in parts {
            sent = sent.max(made_at.as_secs_f64());
            arrivals.push(Mark { sent, arrived: sent + down, bytes });
            let packets = (size.bytes() as f64 - bytes) / (PAYLOAD_SHARE * PACKET_BYTES);
            let total = self.cursor.total_at(&self.capacity, sent + offset) + packets;
            (sent, bytes) =
                (self.cursor.time_of(&self.capacity, total) - offset, size.bytes() as f64);
            arrivals.push(Mark { sent, arrived: sent + down, bytes });
        }
        arrivals
    }

    fn arrivals(&self, shift: f64, down: f64) -> Arrivals {
        Arrivals::new(self.capacity.clone(), self.cursor, PAYLOAD_SHARE * PACKET_BYTES, shift, down)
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
