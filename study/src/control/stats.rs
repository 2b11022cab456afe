//! A link's counters as JSON.

use std::time::Duration;

use base::Time;
use emulator::link::{DelayStats, Direction, DropReason, LinkStats, Monitor};
use serde_json::{Map, Value, json};

use super::link::LinkState;

/// One direction, as `lab shell --stats` and `lab ctl stats` give it.
pub fn counters(stats: &LinkStats) -> Value {
    let drops: Map<_, _> = DropReason::ALL
        .iter()
        .map(|reason| (reason.name(), stats.dropped_for(*reason).packets))
        .filter(|(_, packets)| *packets > 0)
        .map(|(name, packets)| (name.to_owned(), packets.into()))
        .collect();
    let waited = |waits: &DelayStats| json!({ "p50": millis(waits.quantile(0.5)), "p99": millis(waits.quantile(0.99)) });
    let mut counters = json!({
        "offered": stats.offered.packets,
        "duplicated": stats.duplicated.packets,
        "delivered": stats.delivered.packets,
        "delivered_bytes": stats.delivered.size.bytes(),
        "dropped": stats.dropped().packets,
        "drops": drops,
        "held": stats.held.packets,
        "marked": stats.marked,
        "queue_delay_ms": waited(&stats.queue_delay),
    });
    if let Some(waits) = stats.l4s_queue_delay() {
        counters["l4s_queue_delay_ms"] = waited(waits);
    }
    if stats.corrupted > 0 {
        counters["corrupted"] = stats.corrupted.into();
    }
    counters
}

/// The counters, and the link as it is `now`.
pub(super) fn of_link(link: &LinkState, changes: usize, monitor: &Monitor, now: Time) -> Value {
    let stats = monitor.stats();
    let side = |direction, stats: &LinkStats| {
        let mut side = counters(stats);
        side["queued"] = stats.queued.packets.into();
        side["capacity_kbps"] = link.rate_at(direction, now).map(|rate| rate.kbps()).into();
        side["delay_ms"] = millis(link.delay_at(direction, now)).into();
        side
    };
    json!({
        "changes": changes,
        "outage": link.outage,
        "down": side(Direction::Down, &stats.down),
        "up": side(Direction::Up, &stats.up),
    })
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
