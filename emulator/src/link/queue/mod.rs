//! Queue disciplines. A new one is a file here and a line in [`DISCIPLINES`], or a call of
//! [`QueueConfig::register`] from another crate.

mod codel;
mod dualpi2;
mod fifo;
mod fq_codel;
mod limit;
mod pie;
mod red;

use std::fmt;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use base::{Bitrate, Registry, Seed, Spec, SpecError, Time};

pub use self::fifo::Fifo;
pub use self::limit::QueueLimit;
use self::limit::Rule;
use super::effects::Effects;
use super::{DropCause, DropReason, lock};

/// The IP length of a full-size packet.
pub const FULL_PACKET: u64 = 1500;

static DISCIPLINES: LazyLock<Mutex<Registry<Discipline>>> = LazyLock::new(|| {
    let mut all = Registry::new("queue");
    for (name, description, discipline) in [
        ("infinite", "has no limit of its own", fifo::drop_tail(Rule::Never)),
        ("droptail", fifo::DROP_TAIL, fifo::drop_tail(Rule::Required)),
        ("drophead", fifo::DROP_HEAD, Discipline::new(Rule::Required, fifo::drop_head)),
        ("codel", codel::SUMMARY, Discipline::new(Rule::Optional, codel::configure)),
        ("pie", pie::SUMMARY, Discipline::new(Rule::Optional, pie::configure)),
        ("fq-codel", fq_codel::SUMMARY, Discipline::new(Rule::Optional, fq_codel::configure)),
        ("red", red::SUMMARY, Discipline::new(Rule::Optional, red::configure)),
        ("dualpi2", dualpi2::SUMMARY, Discipline::new(Rule::Optional, dualpi2::configure)),
    ] {
        all.add(name, description, Arc::new(discipline));
    }
    Mutex::new(all)
});

/// A discipline with its settings.
#[derive(Clone)]
pub struct QueueConfig {
    name: &'static str,
    limit: QueueLimit,
    start: Start,
    is_drop_tail: bool,
    /// For a limit in BDPs, that many round trips.
    bdp_span: Option<Duration>,
    /// The part of the flows' round trip that is not this link's own delay.
    pub(super) rtt_beyond: Duration,
    /// Not the queue's own: see [`effects`](super::effects).
    pub(super) effects: Effects,
}

/// Holds entries until the bottleneck is free. Each is in the end either returned or discarded.
pub trait Queue: Send {
    /// The time is that of the entry's arrival.
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, actions: &mut dyn QueueActions);
    /// `None` only if the queue is empty afterwards.
    fn dequeue(&mut self, now: Time, actions: &mut dyn QueueActions) -> Option<Entry>;
}

/// A packet, as a queue sees it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Entry {
    pub(super) slot: usize,
    /// The bytes that it counts for.
    pub cost: u32,
    /// The same for all packets of a connection.
    pub flow_hash: u32,
    pub arrived: Time,
}

/// What a queue can do to a packet.
pub trait QueueActions {
    fn discard_for(&mut self, now: Time, entry: Entry, reason: DropReason);
    fn discard(&mut self, now: Time, entry: Entry, cause: DropCause) {
        self.discard_for(now, entry, cause.into());
    }
    /// Gives it an ECN mark, unless its sender would not understand one.
    fn mark(&mut self, entry: Entry) -> bool;
    /// Whether it carries ECT(1) or a mark.
    fn is_l4s(&self, _entry: Entry) -> bool {
        false
    }
    /// Notes how long a packet that leaves a queue for L4S has waited.
    fn count_l4s_wait(&mut self, _waited: Duration) {}
}

type Start = Arc<dyn Fn(Seed) -> Box<dyn Queue> + Send + Sync>;
type Configure = dyn Fn(&mut Spec) -> Result<Start, SpecError> + Send + Sync;

struct Discipline {
    limit: Rule,
    /// Takes the settings other than the limit.
    configure: Box<Configure>,
    is_drop_tail: bool,
}

impl Discipline {
    fn new(
        limit: Rule,
        configure: impl Fn(&mut Spec) -> Result<Start, SpecError> + Send + Sync + 'static,
    ) -> Discipline {
        Discipline { limit, configure: Box::new(configure), is_drop_tail: false }
    }
}

impl QueueConfig {
    /// Each discipline's name and what it does.
    pub fn catalogue() -> impl Iterator<Item = (&'static str, &'static str)> {
        let all = lock(&DISCIPLINES).entries().to_vec();
        all.into_iter().map(|entry| (entry.name, entry.description))
    }

    /// Adds a discipline that every link of this process can then name as its `queue`.
    ///
    /// `configure` takes its own settings, and returns what makes a queue from a seed. The limit
    /// (`packets`, `bytes`, `bdp` or `delay`, by default 10,240 packets) is taken for it.
    pub fn register<Q: Queue + 'static, S: Fn(Seed) -> Q + Send + Sync + 'static>(
        name: &'static str,
        description: &'static str,
        configure: impl Fn(&mut Spec) -> Result<S, SpecError> + Send + Sync + 'static,
    ) {
        let discipline = Discipline::new(Rule::Optional, move |spec| {
            let start = configure(spec)?;
            Ok(Arc::new(move |seed| Box::new(start(seed))))
        });
        lock(&DISCIPLINES).add(name, description, Arc::new(discipline));
    }

    /// Reads a queue such as `droptail:packets=100`. A limit in BDPs or in time is worked out from
    /// the bottleneck's mean `rate`, if there is a bottleneck, and the path's `rtt`.
    pub fn parse(
        text: &str,
        rate: Option<Bitrate>,
        rtt: Duration,
    ) -> Result<QueueConfig, SpecError> {
        let mut spec: Spec = text.parse()?;
        let found = lock(&DISCIPLINES).find(spec.name())?.clone();
        let Discipline { limit, configure, is_drop_tail } = &*found.builder;
        let (given, bdp_span) = limit.take(&mut spec, rate, rtt)?;
        let start = configure(&mut spec)?;
        spec.finish()?;
        Ok(QueueConfig {
            name: found.name,
            limit: limit.settle(&spec, given)?,
            start,
            is_drop_tail: *is_drop_tail,
            bdp_span,
            rtt_beyond: Duration::ZERO,
            effects: Effects::default(),
        })
    }

    pub fn droptail(limit: QueueLimit) -> QueueConfig {
        QueueConfig {
            name: "droptail",
            limit,
            start: Arc::new(fifo::start_drop_tail),
            is_drop_tail: true,
            bdp_span: None,
            rtt_beyond: Duration::ZERO,
            effects: Effects::default(),
        }
    }

    /// The discipline: `infinite`, `droptail`, `codel` and so on.
    pub fn name(&self) -> &'static str {
        self.name
    }

    #[inline]
    pub fn limit(&self) -> QueueLimit {
        self.limit
    }

    /// Whether it is first in, first out and drops nothing but arrivals at its limit.
    pub fn is_drop_tail(&self) -> bool {
        self.is_drop_tail
    }

    /// The same queue before a bottleneck of another mean `rate`.
    pub(super) fn sized_for(&self, rate: Bitrate) -> QueueConfig {
        let size = self.bdp_span.or(self.limit.drain).map(|span| limit::sent_in(span, rate));
        let limit = QueueLimit { size: size.or(self.limit.size), ..self.limit };
        QueueConfig { limit, ..self.clone() }
    }

    pub(super) fn start(&self, seed: Seed) -> Box<dyn Queue> {
        (self.start)(seed)
    }
}

impl Default for QueueConfig {
    fn default() -> QueueConfig {
        QueueConfig { name: "infinite", ..QueueConfig::droptail(QueueLimit::NONE) }
    }
}

impl fmt::Debug for QueueConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("QueueConfig");
        fields.field("name", &self.name).field("limit", &self.limit).finish_non_exhaustive()
    }
}

/// Moves all that `queue` holds to `into`, oldest first, and lets it drop and mark none.
pub(super) fn drain(queue: &mut dyn Queue, now: Time, into: &mut Fifo) {
    struct Keep(Vec<Entry>);

    impl QueueActions for Keep {
        fn discard_for(&mut self, _: Time, entry: Entry, _: DropReason) {
            self.0.push(entry);
        }

        fn mark(&mut self, _: Entry) -> bool {
            true
        }
    }

    let mut kept = Keep(Vec::new());
    while let Some(entry) = queue.dequeue(now, &mut kept) {
        kept.0.push(entry);
    }
    kept.0.sort_by_key(|entry| entry.arrived);
    kept.0.into_iter().for_each(|entry| into.push(entry));
}

/// Takes a span that must be above zero.
fn take_span(spec: &mut Spec, key: &'static str, default_ms: u64) -> Result<Duration, SpecError> {
    match spec.take_duration(key)? {
        Some(Duration::ZERO) => {
            Err(spec.invalid(key, format!("it must be above zero, such as {default_ms}ms")))
        }
        given => Ok(given.unwrap_or(Duration::from_millis(default_ms))),
    }
}
