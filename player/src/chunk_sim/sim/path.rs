//! The link as flights meet it: random loss, a droptail queue, the bottleneck and the delays.

use std::sync::Arc;
use std::time::Duration;

use emulator::link::{Loss, PathConfig};
use rand::RngExt;
use rand_distr::Exp1;
use traces::{Schedule, Seed, SeededRng, Time};
use transport::Protocol;

use super::flight::{Backlog, Flight, Round, SteadyState};
use crate::chunk_sim::capacity::{Capacity, Cursor, PACKET_BYTES};
use crate::chunk_sim::link::{delay_of, rates_of};

/// What the two hosts add to a round trip.
pub const HOST_DELAY: f64 = 0.000_6;
/// Offloads hand the link this much of a steady flight at once, up to the largest segment.
const OFFLOAD_TIME: f64 = 0.000_3;
const MAX_OFFLOAD_PACKETS: f64 = 45.0;
/// Our QUIC client acknowledges after ten packets or 4 ms. A packet waits half of that on average.
const QUIC_ACK_WAIT_PACKETS: f64 = 5.0;
const QUIC_ACK_WAIT: f64 = 0.002;
/// A shorter steady state is not worth passing over.
const MIN_STEADY_ROUNDS: f64 = 3.0;
/// A stretch of total loss still lets the odd packet through, so that every download ends.
const WORST_LOSS: f64 = 0.95;

#[derive(Debug)]
pub struct Path {
    pub capacity: Arc<Capacity>,
    /// The packets that the queue and the bottleneck hold.
    buffer: f64,
    /// Where the queue is limited in time on a changing link: that time. `buffer` is a ceiling.
    longest_wait: Option<f64>,
    down: Schedule<Duration>,
    up: Schedule<Duration>,
    loss: Schedule<f64>,
    is_constant: bool,
    longest_ack_wait: f64,
}

#[derive(Debug, Clone)]
pub struct PathState {
    pub cursor: Cursor,
    /// When the last flight had left the bottleneck.
    free_at: f64,
    up_delay: f64,
    rtt: f64,
    /// Losses are a Poisson process: each packet takes `loss_rate` off an exponential draw.
    loss_rate: f64,
    until_loss: f64,
    rng: SeededRng,
}

impl Path {
    pub fn new(config: &PathConfig, protocol: Protocol) -> Path {
        let (rates, mut limit) = (rates_of(&config.down), config.down.queue.limit());
        let longest_wait = limit.drain.filter(|_| rates.schedule().values().len() > 1);
        limit.size = limit.size.filter(|_| longest_wait.is_none());
        let loss = match &config.down.loss {
            Loss::Random(chances) => chances.clone(),
            other => Schedule::constant(other.mean()),
        };
        let (down, up) = (delay_of(&config.down), delay_of(&config.up));
        Path {
            capacity: Arc::new(Capacity::new(&rates)),
            longest_wait: longest_wait.map(|wait| wait.as_secs_f64()),
            buffer: limit
                .full_size()
                .map_or(f64::INFINITY, |size| (size.bytes() as f64 / PACKET_BYTES).floor() + 1.0),
            is_constant: down.values().len().max(up.values().len()).max(loss.values().len()) == 1,
            longest_ack_wait: if protocol == Protocol::Quic { QUIC_ACK_WAIT } else { 0.0 },
            down,
            up,
            loss,
        }
    }

    /// The packets that the queue and the bottleneck hold at `time`, which is near `cursor`.
    #[inline]
    fn buffer_at(&self, mut cursor: Cursor, time: f64) -> f64 {
        let Some(wait) = self.longest_wait else { return self.buffer };
        let before = cursor.total_at(&self.capacity, time);
        let sent = cursor.total_at(&self.capacity, time + wait) - before;
        self.buffer.min(sent.round().max(1.0) + 1.0)
    }

    /// How much of `flight` fits in `room`, when it comes in offload bursts.
    fn buffer_for(room: f64, flight: &Flight) -> f64 {
        let span = flight.end - flight.start;
        let burst =
            if span > 3.0 * OFFLOAD_TIME { flight.packets * OFFLOAD_TIME / span } else { 0.0 };
        (room - burst.min(MAX_OFFLOAD_PACKETS)).max(room / 2.0)
    }
}

impl PathState {
    pub fn new(path: &Path, seed: Seed) -> PathState {
        let mut rng = seed.rng();
        let (cursor, until_loss) = (Cursor::default(), rng.sample(Exp1));
        let mut state = PathState {
            cursor,
            free_at: 0.0,
            up_delay: 0.0,
            rtt: 0.0,
            loss_rate: 0.0,
            until_loss,
            rng,
        };
        state.read_conditions(path, 0.0);
        state
    }

    #[inline]
    pub fn up_delay(&self) -> f64 {
        self.up_delay
    }

    /// Others' packets hold the bottleneck until `time`.
    pub fn queue_until(&mut self, time: f64) {
        self.free_at = self.free_at.max(time);
    }

    pub fn down_delay(&self) -> f64 {
        self.rtt - self.up_delay
    }

    /// When the last flight had reached the client.
    #[inline]
    pub fn last_arrival(&self) -> f64 {
        self.free_at + self.rtt - self.up_delay
    }

    /// When a request sent at `now` reaches the server, which finds the link empty.
    #[inline]
    pub fn request(&mut self, path: &Path, now: f64) -> f64 {
        if !path.is_constant {
            self.read_conditions(path, now);
        }
        self.free_at = now - self.rtt;
        now + self.up_delay + HOST_DELAY
    }

    /// The round trip of the server's answer to a new connection, sent at `now`.
    pub fn handshake(&mut self, path: &Path, now: f64) -> f64 {
        let total = self.cursor.total_at(&path.capacity, now);
        self.cursor.time_of(&path.capacity, total + 60.0 / PACKET_BYTES) - now + self.rtt
    }

    #[inline(always)]
    pub fn carry(&mut self, path: &Path, flight: Flight) -> Round {
        if !path.is_constant {
            self.read_conditions(path, flight.start);
        }
        let (capacity, packets) = (&*path.capacity, flight.packets);
        let (mut lost, mut before_loss) = self.lose_at_random(packets);
        let before = self.cursor.total_at(capacity, flight.start.max(self.free_at));
        let first_out = self.cursor.time_of(capacity, before + packets.min(1.0));
        let by_end = self.cursor.total_at(capacity, flight.end);
        let queued = before + packets - lost - by_end;
        let room = path.buffer_at(self.cursor, flight.end);
        let room = if queued + MAX_OFFLOAD_PACKETS < room {
            room
        } else {
            Path::buffer_for(room, &flight)
        };
        if queued >= room + 1.0 {
            // The queue grew evenly while the flight arrived, and dropped from when it was full.
            let at_start = (before - self.cursor.total_at(capacity, flight.start)).min(room);
            before_loss = before_loss.min(packets * (room - at_start) / (queued - at_start));
            lost = packets.min(lost + (queued - room).floor());
        }
        let delivered = packets - lost;
        let last_total = (before + delivered).max(by_end + delivered.min(1.0));
        let last_out = self.cursor.time_of(capacity, last_total).max(first_out);
        let back =
            self.rtt + path.longest_ack_wait.min(QUIC_ACK_WAIT_PACKETS * self.cursor.step().1);
        let since = (std::mem::replace(&mut self.free_at, last_out) + back).max(flight.start);
        let (first_ack, last_ack) = (first_out + back, last_out + back);
        Round {
            flight,
            delivered,
            lost,
            before_loss: before_loss.min(delivered),
            since,
            first_ack,
            last_ack,
        }
    }

    /// The steady state that begins with `next`, if that is much like the flight of `round`. It ends before
    /// the capacity changes, a packet is lost or the response runs out.
    #[inline]
    pub fn steady_state(
        &self,
        path: &Path,
        round: &Round,
        next: &Flight,
        backlog: Backlog,
    ) -> Option<SteadyState> {
        let (last, (step, packet_time)) = (&round.flight, self.cursor.step());
        let period = next.end - last.end;
        let is_steady = next.end + MIN_STEADY_ROUNDS * period < step.end
            && last.start >= step.start
            && (next.packets - last.packets).abs() <= 0.02 * last.packets
            && (next.start - last.start - period).abs() < 0.05 * period
            && round.lost + next.resent + backlog.lost == 0.0
            && path.is_constant;
        if !is_steady {
            return None;
        }
        let queued = next.packets - (next.end - next.start).min(self.rtt) / packet_time;
        let room = Path::buffer_for(path.buffer_at(self.cursor, next.end), next);
        let headroom = (0.5 * (room - queued.max(0.0))).min(0.1 * next.packets);
        let packets = backlog.unsent.min(self.until_loss / self.loss_rate) / (1.1 * next.packets);
        // A limit in time begins to change that long before the capacity does.
        let end = step.end - path.longest_wait.unwrap_or(0.0);
        let rounds = ((end - next.end) / (1.05 * period)).min(packets - 1.0);
        (rounds >= MIN_STEADY_ROUNDS && headroom > 0.0).then_some(SteadyState {
            rounds,
            period,
            headroom,
        })
    }

    /// Moves `flight` on by `rounds` of a steady state, and returns the packets sent in them.
    #[inline]
    pub fn skip(&mut self, flight: &mut Flight, period: f64, rounds: f64, growth: f64) -> f64 {
        let sent = rounds * flight.packets + 0.5 * (rounds - 1.0) * growth;
        let time = (rounds * period).max(sent * self.cursor.step().1);
        (flight.start, flight.end) = (flight.start + time, flight.end + time);
        flight.packets += growth;
        self.free_at += time;
        self.until_loss -= sent * self.loss_rate;
        sent
    }

    /// How many of `packets` are lost, and how many go before the first of those.
    #[inline]
    fn lose_at_random(&mut self, packets: f64) -> (f64, f64) {
        self.until_loss -= packets * self.loss_rate;
        if self.until_loss >= 0.0 {
            return (0.0, packets);
        }
        let (mut lost, before_loss) = (0.0, packets + self.until_loss / self.loss_rate);
        while self.until_loss < 0.0 {
            lost += 1.0;
            self.until_loss += self.rng.sample::<f64, _>(Exp1);
        }
        (packets.min(lost), before_loss.max(0.0))
    }

    fn read_conditions(&mut self, path: &Path, now: f64) {
        let now = Time::from_secs_f64(now);
        self.up_delay = path.up.at(now).as_secs_f64();
        self.rtt = path.down.at(now).as_secs_f64() + self.up_delay + HOST_DELAY;
        self.loss_rate = path.loss.at(now).min(WORST_LOSS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_in_time_holds_what_the_link_will_send_in_that_time() {
        let down = ("down", "12Mbit for 1s, 0Mbit for 200ms, 24Mbit for 1s");
        let config = PathConfig::from_settings(&[down, ("queue", "droptail:delay=300ms")]).unwrap();
        let path = Path::new(&config, Protocol::Quic);
        let room = [0.0, 1.0, 1.5].map(|time| path.buffer_at(Cursor::default(), time));
        assert_eq!(room, [301.0, 201.0, 601.0]);
    }
}
