//! Queue disciplines. A new one is a file here and a line in [`DISCIPLINES`].

mod codel;
mod drop_head;
mod drop_tail;
mod fifo;
mod fq_codel;
mod limit;
mod pie;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use limit::QueueLimit;
use traces::spec::choose;
use traces::{Bitrate, Seed, Spec, SpecError, Time};

use super::DropCause;

/// The IP length of a full-size packet.
pub const FULL_PACKET: u64 = 1500;

const DISCIPLINES: &[(&str, Discipline)] = &[
    ("infinite", drop_tail::INFINITE),
    ("droptail", drop_tail::DISCIPLINE),
    ("drophead", drop_head::DISCIPLINE),
    ("codel", codel::DISCIPLINE),
    ("pie", pie::DISCIPLINE),
    ("fq-codel", fq_codel::DISCIPLINE),
];

/// A discipline with its settings.
#[derive(Clone)]
pub struct QueueConfig {
    name: &'static str,
    limit: QueueLimit,
    start: Start,
}

/// Holds entries until the bottleneck is free. Each is in the end either returned or discarded.
pub trait Queue: Send {
    /// The time is that of the entry's arrival.
    fn enqueue(&mut self, entry: Entry, limit: QueueLimit, verdicts: &mut dyn Verdicts);
    /// `None` only if the queue is empty afterwards.
    fn dequeue(&mut self, now: Time, verdicts: &mut dyn Verdicts) -> Option<Entry>;
}

/// A packet, as a queue sees it.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub slot: usize,
    /// The bytes that it counts for.
    pub cost: u32,
    pub flow_hash: u32,
    pub arrived: Time,
}

/// What a queue can do to a packet.
pub trait Verdicts {
    fn discard(&mut self, now: Time, entry: Entry, cause: DropCause);
    /// Gives it an ECN mark, unless its sender would not understand one.
    fn mark(&mut self, entry: Entry) -> bool;
}

type Start = Arc<dyn Fn(Seed) -> Box<dyn Queue> + Send + Sync>;

struct Discipline {
    summary: &'static str,
    limit: limit::Rule,
    /// Takes the settings other than the limit.
    configure: fn(&mut Spec) -> Result<Start, SpecError>,
}

impl QueueConfig {
    /// Each discipline's name and what it does.
    pub fn catalogue() -> impl Iterator<Item = (&'static str, &'static str)> {
        DISCIPLINES.iter().map(|(name, discipline)| (*name, discipline.summary))
    }

    /// Reads a queue such as `droptail:packets=100`. A limit in BDPs or in time is worked out from
    /// the bottleneck's mean `rate`, if there is a bottleneck, and the path's `rtt`.
    pub fn parse(
        text: &str,
        rate: Option<Bitrate>,
        rtt: Duration,
    ) -> Result<QueueConfig, SpecError> {
        let mut spec: Spec = text.parse()?;
        let named: Vec<_> = DISCIPLINES.iter().map(|entry| (entry.0, entry)).collect();
        let (name, discipline) = choose("queue", spec.name(), &named)?;
        let given = discipline.limit.take(&mut spec, rate, rtt)?;
        let start = (discipline.configure)(&mut spec)?;
        spec.finish()?;
        Ok(QueueConfig { name, limit: discipline.limit.settle(&spec, given)?, start })
    }

    pub fn droptail(limit: QueueLimit) -> QueueConfig {
        QueueConfig { name: "droptail", limit, start: Arc::new(drop_tail::start) }
    }

    /// The discipline: `infinite`, `droptail`, `codel` and so on.
    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn limit(&self) -> QueueLimit {
        self.limit
    }

    /// Whether it is first in, first out and drops nothing but arrivals at its limit.
    pub fn is_drop_tail(&self) -> bool {
        matches!(self.name, "infinite" | "droptail")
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

/// Takes a span that must be above zero.
fn take_span(spec: &mut Spec, key: &'static str, default_ms: u64) -> Result<Duration, SpecError> {
    match spec.take_duration(key)? {
        Some(Duration::ZERO) => {
            Err(spec.invalid(key, format!("it must be above zero, such as {default_ms}ms")))
        }
        given => Ok(given.unwrap_or(Duration::from_millis(default_ms))),
    }
}
