//! A model of TCP and QUIC that moves a round trip at a time.
//!
//! A *flight* is what the sender sends until the flight before it has been acknowledged: a number
//! of packets, spread evenly between two instants. The [`path`] works out when it leaves the
//! bottleneck and how much of it overflows the queue. Its acknowledgements clock out the next
//! flight, whose size is the [`Sender`]'s choice. Slow start's bursts, the burst at the start of a
//! chunk and the overflow when capacity falls all follow from that. Rounds that would only
//! repeat the one before are passed over together, which is what keeps fast links cheap.
//!
//! Inside this module times are seconds on the trace's clock, and amounts are full-size packets.

mod bbr;
mod cubic;
mod flight;
mod path;
mod tracer;
mod window;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bbr::Bbr;
use emulator::link::PathConfig;
use flight::{Backlog, Flight, Round, Rtt, SteadyState};
use path::{HOST_DELAY, Path, PathState};
use tracer::{Tracer, Watcher};
use traces::{Bitrate, DataSize, Seed, Time};
use transport::{Cca, Protocol, TransportSettings, TransportStats};
use window::Window;

use super::arrivals::Arrivals;
use super::{ModelError, Network};
use crate::playback::ChunkRecord;

const INITIAL_WINDOW: f64 = 10.0;
/// About what the headers of a response take.
const RESPONSE_HEAD_BYTES: f64 = 100.0;
/// The time between timeouts stops doubling here.
const LONGEST_TIMEOUT: f64 = 120.0;

/// A connection over a path.
#[derive(Debug, Clone)]
pub struct Sim {
    setup: Arc<Setup>,
    offset: f64,
    path: PathState,
    connection: Option<Connection>,
}

#[derive(Debug)]
struct Setup {
    path: Path,
    seed: Seed,
    algorithm: Algorithm,
    payload_bytes: f64,
    connection_per_chunk: bool,
}

#[derive(Debug, Clone, Copy)]
struct Connection {
    algorithm: Algorithm,
    state: SenderState,
}

#[derive(Debug, Clone, Copy)]
enum Algorithm {
    Window(Window),
    Bbr(Bbr),
}

/// What every sender keeps, whatever its congestion control.
#[derive(Debug, Clone, Copy)]
struct SenderState {
    rtt: Rtt,
    last_send: f64,
    retransmissions: f64,
    delivery_rate: f64,
    in_flight: f64,
}

/// Congestion control, a flight at a time.
trait Sender {
    /// The first flight of a response, `idle` after the last packet of the one before.
    fn start(&mut self, now: f64, idle: f64, rtt: &Rtt, backlog: Backlog) -> Flight;
    /// The flight that the acknowledgements of `round` let out. It may be empty.
    fn next(&mut self, round: &Round, rtt: &Rtt, backlog: Backlog) -> Flight;
    /// Passes over as much of a steady state as it can foresee. Returns how many rounds that is, and how
    /// much larger the flight is after them.
    fn fast_forward(&mut self, round: &Round, rtt: &Rtt, steady: SteadyState) -> (f64, f64);
    /// A whole flight was lost.
    fn time_out(&mut self);
    fn window(&self) -> f64;
}

impl Sim {
    /// `seed` decides random losses.
    pub fn new(
        path: &PathConfig,
        transport: &TransportSettings,
        seed: Seed,
    ) -> Result<Sim, ModelError> {
        if path.down.loss.mean().max(path.up.loss.mean()) >= 1.0 {
            return Err(ModelError::TotalLoss);
        }
        let algorithm = match transport.cca {
            Cca::Reno | Cca::Cubic => Algorithm::Window(Window::new(transport)),
            Cca::Bbr => Algorithm::Bbr(Bbr::new()),
            Cca::Other(_) => return Err(ModelError::Cca(transport.cca.unknown())),
        };
        let payload_bytes = match transport.protocol {
            Protocol::Tcp => 1448.0,
            Protocol::Quic => 1439.0,
        };
        let connection_per_chunk = transport.connection_per_chunk;
        let setup = Setup {
            path: Path::new(path, transport.protocol),
            seed,
            algorithm,
            payload_bytes,
            connection_per_chunk,
        };
        Ok(Sim::unused(Arc::new(setup), Duration::ZERO))
    }

    fn unused(setup: Arc<Setup>, offset: Duration) -> Sim {
        let path = PathState::new(&setup.path, setup.seed.nth(offset.as_nanos() as u64));
        Sim { setup, offset: offset.as_secs_f64(), path, connection: None }
    }

    /// A response of which the origin has each size of `parts` from its time on. Each of its
    /// flights waits for what `other` has in the queue.
    pub(super) fn respond(
        &mut self,
        now: Time,
        parts: &[(Time, DataSize)],
        other: Option<&Arrivals>,
    ) -> Arrivals {
        let (setup, path, offset) = (&*self.setup, &mut self.path, self.offset);
        let (connection, mut at) =
            setup.request(&mut self.connection, path, now.as_secs_f64() + offset);
        let (down, payload) = (path.down_delay(), setup.payload_bytes);
        let capacity = setup.path.capacity.clone();
        let mut arrivals = Arrivals::new(capacity, path.cursor, payload, down - offset, down);
        // The hosts' delay is in every arrival, but a part that needs no request does not have it.
        let made_at = |part: usize| parts[part].0.as_secs_f64() + offset - HOST_DELAY;
        let (mut next, mut written) = (0, -RESPONSE_HEAD_BYTES);
        // When each earlier write is acknowledged, and its packets.
        let mut in_flight = VecDeque::<(f64, f64)>::new();
        while next < parts.len() {
            at = at.max(made_at(next));
            let wanted = (parts[next].1.bytes() as f64 - written) / payload;
            let mut room = connection.window() - in_flight.iter().map(|it| it.1).sum::<f64>();
            while let Some((acked, packets)) =
                in_flight.pop_front_if(|it| it.0 <= at || room < wanted)
            {
                (at, room) = (at.max(acked), room + packets);
            }
            next += 1 + (next + 1..parts.len()).take_while(|part| made_at(*part) <= at).count();
            let size = parts[next - 1].1.bytes() as f64;
            let packets = (size - std::mem::replace(&mut written, size)) / payload;
            let mut tracer = Tracer { arrivals: &mut arrivals, other, offset, size, payload };
            let arrived = connection.send(&setup.path, path, at, packets, &mut tracer);
            in_flight.push_back((arrived + path.up_delay(), packets.min(connection.window())));
            at = at.max(connection.state.last_send);
        }
        arrivals
    }

    pub(super) fn hang_up(&mut self) {
        self.connection = None;
    }

    /// The last response took this much longer, which must not pass for a pause: that would
    /// restart slow start.
    pub(super) fn prolong(&mut self, seconds: f64) {
        if let Some(connection) = &mut self.connection {
            connection.state.last_send += seconds;
        }
    }
}

impl Setup {
    /// The connection that answers a request sent at `now`, and when it can begin to.
    #[inline]
    fn request<'a>(
        &self,
        connection: &'a mut Option<Connection>,
        path: &mut PathState,
        now: f64,
    ) -> (&'a mut Connection, f64) {
        let mut at_server = path.request(&self.path, now);
        if self.connection_per_chunk {
            *connection = None;
        }
        let connection = connection.get_or_insert_with(|| {
            let handshake = path.handshake(&self.path, at_server);
            at_server += handshake;
            Connection { algorithm: self.algorithm, state: SenderState::new(handshake, at_server) }
        });
        (connection, at_server)
    }
}

impl Connection {
    /// See [`SenderState::send`].
    #[inline]
    fn send(
        &mut self,
        path: &Path,
        link: &mut PathState,
        now: f64,
        packets: f64,
        watcher: &mut impl Watcher,
    ) -> f64 {
        match &mut self.algorithm {
            Algorithm::Window(sender) => self.state.send(sender, path, link, now, packets, watcher),
            Algorithm::Bbr(sender) => self.state.send(sender, path, link, now, packets, watcher),
        }
    }

    #[inline]
    fn window(&self) -> f64 {
        match &self.algorithm {
            Algorithm::Window(sender) => sender.window(),
            Algorithm::Bbr(sender) => sender.window(),
        }
    }
}

impl Network for Sim {
    fn fetch(&mut self, now: Time, size: DataSize) -> Time {
        let (setup, path) = (&*self.setup, &mut self.path);
        let requested = now.as_secs_f64() + self.offset;
        let (connection, at_server) = setup.request(&mut self.connection, path, requested);
        let packets = (size.bytes() as f64 + RESPONSE_HEAD_BYTES) / setup.payload_bytes;
        let arrived = connection.send(&setup.path, path, at_server, packets, &mut ());
        now + Time::from_secs_f64(arrived - requested).since_start()
    }

    fn stats(&self) -> Option<TransportStats> {
        let connection = self.connection.as_ref()?;
        let (window, state) = (connection.window(), &connection.state);
        let payload = self.setup.payload_bytes;
        let size = |packets: f64| DataSize::from_bytes((packets + 0.5) as u64 * payload as u64);
        let span = |seconds| Time::from_secs_f64(seconds).since_start();
        Some(TransportStats {
            cwnd: size(window),
            in_flight: size(state.in_flight),
            min_rtt: span(state.rtt.min),
            smoothed_rtt: span(state.rtt.smoothed),
            delivery_rate: Bitrate::from_bps(state.delivery_rate * payload * 8.0),
            retransmissions: state.retransmissions as u64,
        })
    }

    fn starting_at(&self, offset: Duration) -> Sim {
        Sim::unused(self.setup.clone(), offset)
    }

    fn replay(&mut self, record: &ChunkRecord) -> Duration {
        let download = self.fetch(record.start, record.size) - record.start;
        self.prolong(record.download.as_secs_f64() - download.as_secs_f64());
        download
    }
}

impl SenderState {
    fn new(handshake: f64, now: f64) -> SenderState {
        let rtt = Rtt::new(handshake);
        SenderState {
            rtt,
            last_send: now,
            retransmissions: 0.0,
            delivery_rate: 0.0,
            in_flight: 0.0,
        }
    }

    /// Sends `packets` from `now` on, and returns when the client has them all.
    #[inline]
    fn send(
        &mut self,
        sender: &mut impl Sender,
        path: &Path,
        link: &mut PathState,
        now: f64,
        packets: f64,
        watcher: &mut impl Watcher,
    ) -> f64 {
        let mut backlog = Backlog { unsent: packets, lost: 0.0 };
        let mut flight = sender.start(now, (now - self.last_send).max(0.0), &self.rtt, backlog);
        let (mut backoff, mut earlier) = (1.0, (0.0, 1.0));
        loop {
            watcher.before(&flight, link, backlog);
            backlog.take(&flight);
            self.retransmissions += flight.resent;
            let round = link.carry(path, flight);
            backlog.lost += round.lost;
            if round.delivered <= 0.0 {
                sender.time_out();
                let wait = (self.rtt.timeout() * backoff).min(LONGEST_TIMEOUT);
                flight = Flight::probe(flight.end + wait, backlog);
                backoff *= 2.0;
                continue;
            }
            watcher.after(&flight, link, backlog);
            backoff = 1.0;
            self.rtt.update(&round);
            flight = sender.next(&round, &self.rtt, backlog);
            if backlog.is_empty() {
                self.finish(&round, earlier.0 / earlier.1, link.up_delay());
                return link.last_arrival();
            }
            earlier = (round.delivered, round.interval());
            if flight.packets <= 0.0 {
                // The tail was lost, and no later packet can show it.
                flight = Flight::probe(round.last_ack + self.rtt.probe_timeout(), backlog);
            } else if let Some(steady) = link.steady_state(path, &round, &flight, backlog) {
                let (rounds, growth) = sender.fast_forward(&round, &self.rtt, steady);
                backlog.unsent -= link.skip(&mut flight, steady.period, rounds, growth);
            }
        }
    }

    /// Notes what the sender knows when the last packet reaches the client.
    fn finish(&mut self, last: &Round, earlier_rate: f64, up_delay: f64) {
        self.last_send = last.flight.end;
        let interval = last.last_rtt();
        let before = earlier_rate * (interval - last.interval()).max(0.0);
        self.delivery_rate = earlier_rate.max((last.delivered + before) / interval);
        let train = last.last_ack - last.first_ack;
        self.in_flight = if train > up_delay {
            last.delivered * up_delay / train
        } else {
            last.delivered + earlier_rate * (up_delay - last.interval()).max(0.0)
        };
    }
}
