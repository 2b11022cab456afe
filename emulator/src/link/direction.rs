//! One direction of a link: the stages joined together.

use std::sync::{Arc, Mutex};

use rand::RngExt;
use traces::{DataSize, Seed, SeededRng, Time};

use super::bottleneck::Bottleneck;
use super::delay::DelayLine;
use super::ledger::{Ledger, OpenLedger};
use super::loss::LossProcess;
use super::policer::TokenBucket;
use super::queue::{Entry, Queue, QueueLimit};
use super::{Departure, DropCause, Event, LinkConfig, LinkStats, Observer, Packet};

/// The most that one direction holds, queued and delayed together, whatever its queue's limit.
pub const HELD_BYTES_CAP: DataSize = DataSize::from_bytes(512_000_000);
/// As [`HELD_BYTES_CAP`], in packets.
pub const HELD_PACKETS_CAP: u64 = 1_000_000;

/// One direction of a link.
///
/// Each call first works out what happened since the last one, at the times it was due. So the
/// outcome depends on when packets were sent and not on when, or how often, the link was polled.
pub struct Link<P> {
    ledger: Ledger<P>,
    stages: Stages,
}

/// A packet that has crossed the link.
#[derive(Debug)]
pub struct Delivery<P> {
    /// When it was due, which a late driver finds in the past.
    pub at: Time,
    pub packet: P,
}

struct Stages {
    clock: Time,
    loss: LossProcess,
    duplicate: Option<(f64, SeededRng)>,
    policer: Option<TokenBucket>,
    queue: Box<dyn Queue>,
    limit: QueueLimit,
    /// Whether the queue holds a packet.
    backlog: bool,
    bottleneck: Option<Bottleneck>,
    /// The packet being sent is already in the delay line; observers hear of it when it leaves.
    untold: Option<(Time, Departure)>,
    line: DelayLine,
}

impl<P: Packet + Clone> Link<P> {
    pub fn new(config: &LinkConfig, seed: Seed) -> Link<P> {
        Link::tapped(config, seed, Arc::default(), Vec::new())
    }

    pub(super) fn tapped(
        config: &LinkConfig,
        seed: Seed,
        stats: Arc<Mutex<LinkStats>>,
        observers: Vec<Box<dyn Observer>>,
    ) -> Link<P> {
        let stages = Stages {
            clock: Time::ZERO,
            loss: LossProcess::new(&config.loss, seed.derive("loss")),
            duplicate: (config.duplicate > 0.0)
                .then(|| (config.duplicate, seed.derive("duplicate").rng())),
            policer: config.policer.map(TokenBucket::new),
            queue: config.queue.start(seed.derive("queue")),
            limit: config.queue.limit(),
            backlog: false,
            bottleneck: config.capacity.as_ref().map(Bottleneck::new),
            untold: None,
            line: DelayLine::new(config, seed.derive("jitter")),
        };
        Link { ledger: Ledger::new(stats, observers), stages }
    }

    /// Offers a packet to the link. It may be queued, marked or dropped. A `now` before that of
    /// an earlier call counts as that one.
    pub fn send(&mut self, now: Time, packet: P) {
        let (stages, ledger) = (&mut self.stages, &mut self.ledger.open());
        stages.advance(now, ledger);
        let now = stages.clock;
        ledger.offer(now, &packet);
        if let Some(cause) = stages.loss.loses(now) {
            return ledger.refuse(now, packet, cause);
        }
        if stages.duplicate.as_mut().is_some_and(|(chance, rng)| rng.random::<f64>() < *chance) {
            ledger.stats.duplicated.add(packet.size());
            stages.admit(packet.clone(), ledger);
        }
        stages.admit(packet, ledger);
    }

    /// The next packet that has crossed the link by `now`.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Option<Delivery<P>> {
        let stages = &mut self.stages;
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        if !is_due(stages.line.next_due()) && !is_due(stages.next_start()) {
            return None;
        }
        let ledger = &mut self.ledger.open();
        stages.advance(now, ledger);
        let (at, slot) = stages.line.pop(now)?;
        Some(Delivery { at, packet: ledger.deliver(at, slot) })
    }

    /// When to poll next, or `None` while the link is empty. It is never after the next delivery,
    /// and is before it only while the fate of the next packet is still open.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        let line = &self.stages.line;
        earliest(line.next_due(), self.stages.next_start().map(|start| line.soonest_due(start)))
    }

    /// The counters as of the last call.
    pub fn stats(&self) -> LinkStats {
        self.ledger.stats()
    }

    /// Brings the counters up to `now` and lets the observers go.
    pub(super) fn finish(&mut self, now: Time) -> LinkStats {
        self.stages.advance(now, &mut self.ledger.open());
        self.ledger.finish(self.stages.clock);
        self.stats()
    }
}

impl Stages {
    /// When the bottleneck takes the next packet from the queue.
    #[inline]
    fn next_start(&self) -> Option<Time> {
        self.bottleneck.as_ref().filter(|_| self.backlog).map(Bottleneck::free_at)
    }

    fn admit<P: Packet>(&mut self, packet: P, ledger: &mut OpenLedger<'_, P>) {
        let (now, size, held) = (self.clock, packet.size(), ledger.stats.held);
        if self.policer.as_mut().is_some_and(|bucket| !bucket.admits(now, size)) {
            return ledger.refuse(now, packet, DropCause::Policer);
        }
        let size_after = held.size + DataSize::from_bytes(size.into());
        if held.packets >= HELD_PACKETS_CAP || size_after > HELD_BYTES_CAP {
            return ledger.refuse(now, packet, DropCause::Cap);
        }
        let flow_hash = packet.flow_hash();
        let slot = ledger.hold(packet);
        let Some(bottleneck) = &mut self.bottleneck else {
            let departure = Departure { size, waited: Default::default(), opportunity: None };
            ledger.tell(now, Event::Departure(departure));
            return self.line.push(now, slot, &ledger.packets[slot]);
        };
        if !self.backlog {
            bottleneck.idle_until(now);
        }
        ledger.stats.queued.add(size);
        let entry = Entry { slot, cost: size + bottleneck.overhead(), flow_hash, arrived: now };
        self.queue.enqueue(entry, self.limit.at(|span| bottleneck.sends_in(now, span)), ledger);
        self.backlog = ledger.stats.queued.packets > 0;
        self.advance(now, ledger);
    }

    /// Begins every packet whose turn has come by `now`.
    #[inline]
    fn advance<P: Packet>(&mut self, now: Time, ledger: &mut OpenLedger<'_, P>) {
        self.clock = self.clock.max(now);
        let Some(bottleneck) = &mut self.bottleneck else { return };
        loop {
            if let Some((at, departure)) = self.untold.take_if(|(at, _)| *at <= self.clock) {
                ledger.tell(at, Event::Departure(departure));
            }
            let start = bottleneck.free_at();
            if !self.backlog || start > self.clock {
                return;
            }
            if let Some(entry) = self.queue.dequeue(start, ledger) {
                let size = entry.cost - bottleneck.overhead();
                ledger.stats.queued.remove(size);
                ledger.stats.queue_delay.record(start - entry.arrived);
                let (leaves, opportunity) = bottleneck.transmit(entry.cost);
                self.line.push(leaves, entry.slot, &ledger.packets[entry.slot]);
                if ledger.is_observed() {
                    let waited = leaves - entry.arrived;
                    self.untold = Some((leaves, Departure { size, waited, opportunity }));
                }
            }
            self.backlog = ledger.stats.queued.packets > 0;
        }
    }
}

#[inline]
pub(crate) fn earliest(a: Option<Time>, b: Option<Time>) -> Option<Time> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}
