//! When a worker wakes: on time for sparse packets, and once for several when they are dense.
//!
//! A wake-up costs many times more than a packet, so wake-ups are rationed by a token bucket.

use std::time::Duration;

use traces::{DataSize, Time};

use crate::network::Topology;

/// A batch is about this much, so that it is small beside any usual queue.
const BATCH_SIZE: DataSize = DataSize::from_bytes(6 * 1500);
const SHORTEST_BATCH: Duration = Duration::from_micros(250);
const LONGEST_BATCH: Duration = Duration::from_micros(600);
/// How many wake-ups may come in quick succession before batching sets in.
const BURST: u32 = 16;
/// Waking from a long sleep takes about this long, so the alarm is set that much early.
const HEAD_START: Duration = Duration::from_micros(60);
const LONG_SLEEP: Duration = Duration::from_millis(2);
/// How long before a departure the precise mode stops sleeping.
const SPIN: Duration = Duration::from_micros(300);

pub(super) struct Cadence {
    precise: bool,
    /// When the bucket next holds a token. It is full when this lies a burst in the past.
    next_token: Time,
    /// The departure that the alarm was set early for.
    awaited: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rest {
    /// Look for work again at once.
    None,
    /// Sleep until then, whatever arrives.
    Deaf(Time),
    /// Sleep until something arrives, or until the time if there is one.
    Alert(Option<Time>),
}

/// The longest that packets of `topology` may be kept waiting for others.
pub(super) fn batch_for(topology: &Topology) -> Duration {
    let hops = topology.links().flat_map(|(_, link)| [&link.config.down, &link.config.up]);
    let capacities = hops.flat_map(|link| &link.capacity);
    let spans = capacities.map(|capacity| capacity.mean().time_for(BATCH_SIZE));
    spans.min().unwrap_or_default().clamp(SHORTEST_BATCH, LONGEST_BATCH)
}

impl Cadence {
    pub fn new(precise: bool) -> Cadence {
        Cadence { precise, next_token: Time::ZERO, awaited: None }
    }

    /// What to do at `now`, after a round that served all that was due when it `began`, or as
    /// much as a round may.
    pub fn rest(&mut self, began: Time, now: Time, due: Option<Time>, batch: Duration) -> Rest {
        let Some(due) = due else { return Rest::Alert(None) };
        if self.precise {
            return if due <= now + SPIN { Rest::None } else { Rest::Alert(Some(due - SPIN)) };
        }
        if due <= began || (self.awaited == Some(due) && due <= now + HEAD_START) {
            return Rest::None;
        }
        self.next_token = (self.next_token.max(began - batch * BURST) + batch).min(began + batch);
        if due < self.next_token {
            return Rest::Deaf(self.next_token);
        }
        self.awaited = (due > now + LONG_SLEEP).then_some(due);
        Rest::Alert(Some(self.awaited.map_or(due, |due| due - HEAD_START)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wake-ups, and the worst lateness, for a second of packets that are `gap` apart.
    fn serve(gap: Duration, precise: bool) -> (u32, Duration) {
        let (mut cadence, mut now) = (Cadence::new(precise), Time::from_secs(1));
        let (mut due, mut wakes, mut worst) = (now + gap, 0, Duration::ZERO);
        while now < Time::from_secs(2) {
            match cadence.rest(now, now, Some(due), LONGEST_BATCH) {
                Rest::None => now += Duration::from_micros(1),
                Rest::Deaf(until) | Rest::Alert(Some(until)) => (now, wakes) = (until, wakes + 1),
                Rest::Alert(None) => panic!("a packet is waiting"),
            }
            while due <= now {
                (worst, due) = (worst.max(now - due), due + gap);
            }
        }
        (wakes, worst)
    }

    #[test]
    fn sparse_packets_leave_on_time() {
        assert_eq!(serve(Duration::from_millis(1), false), (1000, Duration::ZERO));
        assert_eq!(serve(Duration::from_millis(10), false), (100, Duration::ZERO));
    }

    #[test]
    fn dense_packets_share_wake_ups_unless_the_mode_is_precise() {
        let (wakes, worst) = serve(Duration::from_micros(100), false);
        assert!(wakes < 1700 && worst < LONGEST_BATCH, "{wakes} {worst:?}");
        assert_eq!(serve(Duration::from_micros(100), true), (0, Duration::ZERO));
    }

    #[test]
    fn a_short_delay_on_a_quiet_link_is_not_rounded_up() {
        let (mut cadence, mut now) = (Cadence::new(false), Time::from_secs(1));
        for _ in 0..4 {
            let due = now + Duration::from_micros(50);
            assert_eq!(cadence.rest(now, now, Some(due), LONGEST_BATCH), Rest::Alert(Some(due)));
            now = due;
        }
    }

    #[test]
    fn an_idle_link_sets_no_alarm() {
        for precise in [false, true] {
            let rest = Cadence::new(precise).rest(Time::ZERO, Time::ZERO, None, LONGEST_BATCH);
            assert_eq!(rest, Rest::Alert(None));
        }
    }
}
