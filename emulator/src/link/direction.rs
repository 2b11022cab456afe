//! One direction of a link: the stages joined together.

use std::sync::{Arc, Mutex};

use base::{DataSize, Seed, SeededRng, Time};
use rand::RngExt;

use super::bottleneck::Bottleneck;
use super::delay::DelayLine;
use super::loss::{LossProcess, PortLosses};
use super::policer::TokenBucket;
use super::queue::{self, Entry, Fifo, Queue, QueueConfig};
use super::slot::Slots;
use super::store::{LockedStore, PacketStore};
use super::{
    Departure, DropCause, DropReason, Event, LinkChange, LinkConfig, LinkStats, Observer, Packet,
};

/// The most that one direction holds, queued and delayed together, whatever its queue's limit.
pub const HELD_BYTES_CAP: DataSize = DataSize::from_bytes(512_000_000);
/// As [`HELD_BYTES_CAP`], in packets.
pub const HELD_PACKETS_CAP: u64 = 1_000_000;

/// One direction of a link.
///
/// Each call first works out what happened since the last one, at the times it was due. So the
/// outcome depends on when packets were sent and not on when, or how often, the link was polled.
pub struct Link<P> {
    store: PacketStore<P>,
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
    seed: Seed,
    mtu: Option<u16>,
    loss: LossProcess,
    port_losses: PortLosses,
    duplicate: Option<(f64, SeededRng)>,
    policer: Option<TokenBucket>,
    queue: Box<dyn Queue>,
    queue_config: QueueConfig,
    /// What was queued when the queue last changed. It goes first.
    inherited: Fifo,
    /// Whether a packet is waiting.
    backlog: bool,
    bottleneck: Option<Bottleneck>,
    in_service: Option<InService>,
    corrupt: Option<(f64, SeededRng)>,
    slots: Option<Slots>,
    /// As they were before the packet being sent took its place.
    slots_before: Option<Slots>,
    line: DelayLine,
}

/// The packet being sent. It is already in the delay line; observers hear of it when it leaves.
#[derive(Clone, Copy)]
struct InService {
    entry: Entry,
    size: u32,
    leaves: Time,
    opportunity: Option<u64>,
    /// If it found a slot full, when that opens. The bottleneck rests until then, so that the excess
    /// stays in the queue.
    rests_until: Option<Time>,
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
        let effects = config.effects();
        let stages = Stages {
            clock: Time::ZERO,
            seed,
            loss: LossProcess::new(&config.loss, seed.derive("loss"), Time::ZERO),
            mtu: effects.mtu,
            port_losses: PortLosses::new(&effects.port_losses, seed, Time::ZERO),
            duplicate: lottery(config.duplicate, seed.derive("duplicate")),
            policer: config
                .policer
                .map(|it| TokenBucket::new(it, effects.policer.as_ref(), Time::ZERO)),
            queue: config.queue.start(seed.derive("queue")),
            queue_config: config.queue.clone(),
            inherited: Fifo::default(),
            backlog: false,
            bottleneck: config.capacity.as_ref().map(|it| Bottleneck::new(it, Time::ZERO)),
            in_service: None,
            corrupt: lottery(effects.corrupt, seed.derive("corrupt")),
            slots: effects.slot.map(|slot| Slots::new(slot, seed.derive("slot"), Time::ZERO)),
            slots_before: None,
            line: DelayLine::new(config, seed.derive("jitter")),
        };
        Link { store: PacketStore::new(stats, observers), stages }
    }

    /// Offers a packet to the link. It may be queued, marked or dropped. A `now` before that of
    /// an earlier call counts as that one.
    pub fn send(&mut self, now: Time, packet: P) {
        let (stages, store) = (&mut self.stages, &mut self.store.lock());
        stages.advance(now, store);
        let now = stages.clock;
        store.offer(now, &packet);
        if stages.mtu.is_some_and(|mtu| packet.size() > mtu.into()) {
            return store.refuse(now, packet, DropReason::Mtu);
        }
        if let Some(cause) =
            stages.loss.loses(now).or_else(|| stages.port_losses.loses(now, &packet))
        {
            return store.refuse(now, packet, cause);
        }
        if stages.duplicate.as_mut().is_some_and(|(chance, rng)| rng.random::<f64>() < *chance) {
            store.stats.duplicated.add(packet.size());
            stages.admit(packet.clone(), store);
        }
        stages.admit(packet, store);
    }

    /// The next packet that has crossed the link by `now`.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Option<Delivery<P>> {
        let stages = &mut self.stages;
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        if !is_due(stages.line.next_due()) && !is_due(stages.next_start()) {
            return None;
        }
        let store = &mut self.store.lock();
        stages.advance(now, store);
        let (at, slot) = stages.line.pop(now)?;
        Some(Delivery { at, packet: store.deliver(at, slot) })
    }

    /// When to poll next, or `None` while the link is empty. It is never after the next delivery,
    /// and is before it only while the fate of the next packet is still open.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        let line = &self.stages.line;
        earliest(line.next_due(), self.stages.next_start().map(|start| line.soonest_due(start)))
    }

    /// Changes the link at `now`, by the rules of [`LinkChange`].
    pub fn apply(&mut self, now: Time, change: &LinkChange) {
        let store = &mut self.store.lock();
        self.stages.advance(now, store);
        self.stages.apply(change, store);
    }

    /// The counters as of the last call.
    pub fn stats(&self) -> LinkStats {
        self.store.stats()
    }

    /// Brings the counters up to `now` and lets the observers go.
    pub(crate) fn finish(&mut self, now: Time) -> LinkStats {
        self.stages.advance(now, &mut self.store.lock());
        self.store.finish(self.stages.clock);
        self.stats()
    }
}

impl Stages {
    /// When the bottleneck takes the next packet from the queue.
    #[inline]
    fn next_start(&self) -> Option<Time> {
        self.bottleneck.as_ref().filter(|_| self.backlog).map(Bottleneck::free_at)
    }

    fn admit<P: Packet>(&mut self, packet: P, store: &mut LockedStore<'_, P>) {
        let (now, size, held) = (self.clock, packet.size(), store.stats.held);
        if self.policer.as_mut().is_some_and(|bucket| !bucket.admits(now, size)) {
            return store.refuse(now, packet, DropCause::Policer);
        }
        let size_after = held.size + DataSize::from_bytes(size.into());
        if held.packets >= HELD_PACKETS_CAP || size_after > HELD_BYTES_CAP {
            return store.refuse(now, packet, DropCause::Cap);
        }
        let flow_hash = packet.flow_hash();
        let slot = store.hold(packet);
        let Some(bottleneck) = &mut self.bottleneck else {
            return self.begin(Entry { slot, cost: size, flow_hash, arrived: now }, size, store);
        };
        if !self.backlog {
            bottleneck.idle_until(now);
        }
        store.stats.queued.add(size);
        let entry = Entry { slot, cost: size + bottleneck.overhead(), flow_hash, arrived: now };
        let mut limit = self.queue_config.limit().at(|span| bottleneck.sends_in(now, span));
        if self.inherited.packets() > 0 {
            limit = limit.less(&self.inherited);
        }
        self.queue.enqueue(entry, limit, store);
        self.backlog = store.stats.queued.packets > 0;
        self.advance(now, store);
    }

    /// Begins every packet whose turn has come by `now`.
    #[inline]
    fn advance<P: Packet>(&mut self, now: Time, store: &mut LockedStore<'_, P>) {
        self.clock = self.clock.max(now);
        while let Some(bottleneck) = &mut self.bottleneck {
            if let Some(sent) = self.in_service.take_if(|sent| sent.leaves <= self.clock) {
                let InService { entry, size, leaves, opportunity, rests_until } = sent;
                if store.is_observed() {
                    let departure = Departure { size, waited: leaves - entry.arrived, opportunity };
                    store.notify(leaves, Event::Departure(departure));
                }
                if let Some(until) = rests_until {
                    bottleneck.idle_until(until);
                }
            }
            let start = bottleneck.free_at();
            if !self.backlog || start > self.clock {
                return;
            }
            match self.inherited.pop().or_else(|| self.queue.dequeue(start, store)) {
                Some(entry) => {
                    let size = store.dequeue(start, entry);
                    self.begin(entry, size, store);
                }
                None => assert!(store.stats.queued.packets == 0, "a queue lost track of a packet"),
            }
            self.backlog = store.stats.queued.packets > 0;
        }
    }

    /// Sends a whole packet, which may be corrupted on the way.
    #[inline(always)]
    fn begin<P: Packet>(&mut self, entry: Entry, size: u32, store: &mut LockedStore<'_, P>) {
        if let Some((chance, rng)) = &mut self.corrupt
            && rng.random::<f64>() < *chance
        {
            store.packets[entry.slot].corrupt(rng.random());
            store.stats.corrupted += 1;
        }
        self.transmit(entry, size, store);
    }

    /// Puts a packet that `leaves` the bottleneck in its slot and in the delay line. Returns when the
    /// slot that it found full opens, if it did.
    #[inline(always)]
    fn launch(&mut self, mut leaves: Time, entry: Entry, packet: &impl Packet) -> Option<Time> {
        let mut full = None;
        if let Some(slots) = &mut self.slots {
            self.slots_before = Some(*slots);
            (leaves, full) = slots.take(leaves, packet.size());
        }
        self.line.push(leaves, entry.slot, packet);
        full
    }

    /// Sends the last `bytes` of a packet, and puts it in the delay line.
    #[inline(always)]
    fn transmit<P: Packet>(&mut self, entry: Entry, bytes: u32, store: &mut LockedStore<'_, P>) {
        let packet = &store.packets[entry.slot];
        let size = packet.size();
        let Some(bottleneck) = &mut self.bottleneck else {
            self.launch(self.clock, entry, packet);
            let waited = self.clock - entry.arrived;
            let departure = Departure { size, waited, opportunity: None };
            return store.notify(self.clock, Event::Departure(departure));
        };
        let (leaves, opportunity) = bottleneck.transmit(bytes + bottleneck.overhead());
        let rests_until = self.launch(leaves, entry, packet);
        self.in_service = Some(InService { entry, size, leaves, opportunity, rests_until });
    }

    fn apply<P: Packet>(&mut self, change: &LinkChange, store: &mut LockedStore<'_, P>) {
        let now = self.clock;
        // A stage that starts again must not draw the same numbers again.
        self.seed = self.seed.derive("change");
        if let Some(loss) = &change.loss {
            self.loss = LossProcess::new(loss, self.seed.derive("loss"), now);
        }
        if let Some(chance) = change.duplicate {
            self.duplicate = lottery(chance, self.seed.derive("duplicate"));
        }
        if let Some(chance) = change.effects.corrupt {
            self.corrupt = lottery(chance, self.seed.derive("corrupt"));
        }
        if let Some(losses) = &change.effects.port_losses {
            self.port_losses = PortLosses::new(losses, self.seed, now);
        }
        self.mtu = change.effects.mtu.unwrap_or(self.mtu);
        if let Some(policer) = change.policer {
            self.policer =
                policer.map(|it| TokenBucket::new(it, change.effects.policer.as_ref(), now));
        }
        let moves_limit =
            |capacity: &Option<_>| capacity.is_none() || self.queue_config.limit().drain.is_some();
        if change.queue.is_some() || change.capacity.as_ref().is_some_and(moves_limit) {
            queue::drain(&mut *self.queue, now, &mut self.inherited);
            self.queue_config = change.queue.as_ref().unwrap_or(&self.queue_config).clone();
            self.queue = self.queue_config.start(self.seed.derive("queue"));
        }
        self.retime(change, store);
    }

    /// Changes the bottleneck and the delay, and with them the times of the packet being sent.
    fn retime<P: Packet>(&mut self, change: &LinkChange, store: &mut LockedStore<'_, P>) {
        let (now, origin) = (self.clock, change.origin(self.clock));
        if self.in_service.is_some() {
            self.line.withdraw();
            self.slots = self.slots.and(self.slots_before);
        }
        if let Some(slot) = change.effects.slot {
            self.slots = slot.map(|slot| Slots::new(slot, self.seed.derive("slot"), now));
        }
        self.line.apply(change, now);
        let Some(capacity) = &change.capacity else {
            if let Some(sent @ InService { entry, leaves, .. }) = self.in_service {
                let rests_until = self.launch(leaves, entry, &store.packets[entry.slot]);
                self.in_service = Some(InService { rests_until, ..sent });
            }
            return;
        };
        store.change_capacity(now, capacity.as_ref(), origin);
        let new = capacity.as_ref().map(|capacity| Bottleneck::new(capacity, origin));
        let old = std::mem::replace(&mut self.bottleneck, new);
        self.bottleneck.iter_mut().for_each(|bottleneck| bottleneck.idle_until(now));
        if let Some((sent, old)) = self.in_service.take().zip(old) {
            self.transmit(sent.entry, old.unsent(now, sent.size), store);
        }
        while self.bottleneck.is_none()
            && let Some(entry) = self.inherited.pop()
        {
            let size = store.dequeue(now, entry);
            self.begin(entry, size, store);
        }
        self.backlog = store.stats.queued.packets > 0;
        self.advance(now, store);
    }
}

fn lottery(chance: f64, seed: Seed) -> Option<(f64, SeededRng)> {
    (chance > 0.0).then(|| (chance, seed.rng()))
}

#[inline]
pub(crate) fn earliest(a: Option<Time>, b: Option<Time>) -> Option<Time> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}
