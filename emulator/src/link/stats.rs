//! A link's counters. All run from time zero, so two readings give the rates between them.

use std::time::Duration;

use base::DataSize;
use hdrhistogram::Histogram;

use super::{Direction, DropCause, DropReason};
use crate::host::FlowId;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct PathStats {
    pub down: LinkStats,
    pub up: LinkStats,
}

/// One direction. `offered + duplicated = delivered + dropped() + held`.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LinkStats {
    pub offered: Traffic,
    pub duplicated: Traffic,
    pub delivered: Traffic,
    /// Inside the link now: queued, being sent or being delayed.
    pub held: Traffic,
    /// Waiting for the bottleneck now.
    pub queued: Traffic,
    /// Packets given an ECN mark in place of a drop.
    pub marked: u64,
    /// How long packets waited before the bottleneck began to send them.
    pub queue_delay: DelayStats,
    /// Packets that were sent on with a flipped bit. They count as delivered.
    pub corrupted: u64,
    l4s_queue_delay: Option<Box<DelayStats>>,
    drops: [Traffic; DropReason::ALL.len()],
    flows: Vec<FlowStats>,
    /// This link's part in each flow's figures, by flow and then by the flow's own direction.
    end_to_end: Vec<[Option<Box<EndToEnd>>; 2]>,
}

/// One direction of a flow, across all its links.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct EndToEnd {
    pub sent: Traffic,
    /// Duplicates count too.
    pub delivered: Traffic,
    /// By any link on the way.
    pub dropped: Traffic,
    /// From entering the first link to leaving the last, on the model's times.
    pub one_way: DelayStats,
    /// The time that its packets have waited for bottlenecks, all added up.
    pub queueing: Duration,
    /// How many waits that is: one for each packet and bottleneck.
    pub waits: u64,
}

/// A number of packets and their IP bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    pub packets: u64,
    pub size: DataSize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowStats {
    pub offered: Traffic,
    pub delivered: Traffic,
    pub dropped: Traffic,
    pub marked: u64,
}

/// A distribution of delays, in constant memory.
#[derive(Debug, Clone, PartialEq)]
pub struct DelayStats {
    micros: Histogram<u64>,
    total: Duration,
    latest: Duration,
}

impl LinkStats {
    pub fn dropped(&self) -> Traffic {
        self.drops.iter().fold(Traffic::default(), |sum, drops| sum.plus(*drops))
    }

    pub fn dropped_by(&self, cause: DropCause) -> Traffic {
        let reasons = DropReason::ALL.iter().filter(|reason| reason.cause() == cause);
        reasons.fold(Traffic::default(), |sum, reason| sum.plus(self.dropped_for(*reason)))
    }

    pub fn dropped_for(&self, reason: DropReason) -> Traffic {
        self.drops[reason.index()]
    }

    /// The part of [`queue_delay`](Self::queue_delay) that is a dual queue's L4S side, once a packet
    /// has left that.
    pub fn l4s_queue_delay(&self) -> Option<&DelayStats> {
        self.l4s_queue_delay.as_deref()
    }

    pub fn flow(&self, flow: FlowId) -> FlowStats {
        self.flows.get(usize::from(flow.0)).copied().unwrap_or_default()
    }

    /// How long the packets that `flow` sent its own `direction` have waited here, and how many did.
    pub fn waits_of(&self, flow: FlowId, direction: Direction) -> (Duration, u64) {
        let both = self.end_to_end.get(usize::from(flow.0));
        let part = both.and_then(|both| both[direction as usize].as_ref());
        part.map_or((Duration::ZERO, 0), |part| (part.queueing, part.waits))
    }

    /// What has happened since the `earlier` reading. What is held and queued is as of this one.
    pub fn since(&self, earlier: &LinkStats) -> LinkStats {
        let flow = |(index, now): (u16, &FlowStats)| {
            let before = earlier.flow(FlowId(index));
            FlowStats {
                offered: now.offered.less(before.offered),
                delivered: now.delivered.less(before.delivered),
                dropped: now.dropped.less(before.dropped),
                marked: now.marked - before.marked,
            }
        };
        let mut end_to_end = self.end_to_end.clone();
        for (now, before) in
            end_to_end.iter_mut().flatten().zip(earlier.end_to_end.iter().flatten())
        {
            if let (Some(now), Some(before)) = (now, before) {
                **now = now.since(before);
            }
        }
        LinkStats {
            offered: self.offered.less(earlier.offered),
            duplicated: self.duplicated.less(earlier.duplicated),
            delivered: self.delivered.less(earlier.delivered),
            held: self.held,
            queued: self.queued,
            marked: self.marked - earlier.marked,
            queue_delay: self.queue_delay.since(&earlier.queue_delay),
            corrupted: self.corrupted - earlier.corrupted,
            l4s_queue_delay: self.l4s_queue_delay().map(|now| {
                Box::new(earlier.l4s_queue_delay().map_or_else(|| now.clone(), |it| now.since(it)))
            }),
            drops: std::array::from_fn(|cause| self.drops[cause].less(earlier.drops[cause])),
            flows: (0..).zip(&self.flows).map(flow).collect(),
            end_to_end,
        }
    }

    pub(crate) fn add_end_to_end(&self, flow: FlowId, direction: Direction, total: &mut EndToEnd) {
        let both = self.end_to_end.get(usize::from(flow.0));
        let Some(part) = both.and_then(|both| both[direction as usize].as_ref()) else { return };
        total.sent = total.sent.plus(part.sent);
        total.delivered = total.delivered.plus(part.delivered);
        total.dropped = total.dropped.plus(part.dropped);
        total.queueing = total.queueing.saturating_add(part.queueing);
        total.waits += part.waits;
        total.one_way.merge(&part.one_way);
    }

    #[inline]
    pub(super) fn end_to_end_mut(&mut self, flow: FlowId, direction: Direction) -> &mut EndToEnd {
        let index = usize::from(flow.0);
        if index >= self.end_to_end.len() {
            self.end_to_end.resize(index + 1, [None, None]);
        }
        self.end_to_end[index][direction as usize].get_or_insert_default()
    }

    pub(super) fn count_drop(&mut self, reason: DropReason, size: u32) {
        self.drops[reason.index()].add(size);
    }

    pub(super) fn count_l4s_wait(&mut self, waited: Duration) {
        self.l4s_queue_delay.get_or_insert_default().record(waited);
    }

    #[inline]
    pub(super) fn flow_mut(&mut self, flow: FlowId) -> &mut FlowStats {
        let index = usize::from(flow.0);
        if index >= self.flows.len() {
            self.flows.resize(index + 1, FlowStats::default());
        }
        &mut self.flows[index]
    }
}

impl EndToEnd {
    /// What has happened since the `earlier` reading.
    pub fn since(&self, earlier: &EndToEnd) -> EndToEnd {
        EndToEnd {
            sent: self.sent.less(earlier.sent),
            delivered: self.delivered.less(earlier.delivered),
            dropped: self.dropped.less(earlier.dropped),
            one_way: self.one_way.since(&earlier.one_way),
            queueing: self.queueing.saturating_sub(earlier.queueing),
            waits: self.waits - earlier.waits,
        }
    }
}

impl Traffic {
    fn less(self, other: Traffic) -> Traffic {
        Traffic { packets: self.packets - other.packets, size: self.size - other.size }
    }

    fn plus(self, other: Traffic) -> Traffic {
        Traffic { packets: self.packets + other.packets, size: self.size + other.size }
    }

    #[inline]
    pub(super) fn add(&mut self, size: u32) {
        self.packets += 1;
        self.size += DataSize::from_bytes(size.into());
    }

    #[inline]
    pub(super) fn remove(&mut self, size: u32) {
        self.packets -= 1;
        self.size = self.size - DataSize::from_bytes(size.into());
    }
}

impl DelayStats {
    pub fn count(&self) -> u64 {
        self.micros.len()
    }

    /// The sum of all delays. With [`count`](Self::count), it gives the mean between two readings.
    pub fn total(&self) -> Duration {
        self.total
    }

    pub fn latest(&self) -> Duration {
        self.latest
    }

    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.count().max(1) as f64)
    }

    /// The delay that the fraction `share` of packets did not exceed, to within 1 %.
    pub fn quantile(&self, share: f64) -> Duration {
        Duration::from_micros(self.micros.value_at_quantile(share))
    }

    fn since(&self, earlier: &DelayStats) -> DelayStats {
        let mut since =
            DelayStats { total: self.total.saturating_sub(earlier.total), ..self.clone() };
        since
            .micros
            .subtract(&earlier.micros)
            .expect("an earlier reading has no more of any delay");
        since
    }

    fn merge(&mut self, other: &DelayStats) {
        self.micros.add(&other.micros).expect("the histogram grows to fit");
        self.total = self.total.saturating_add(other.total);
        self.latest = self.latest.max(other.latest);
    }

    #[inline]
    pub fn record(&mut self, delay: Duration) {
        let micros = delay.as_secs() * 1_000_000 + u64::from(delay.subsec_micros());
        self.micros.record(micros).expect("the histogram grows to fit");
        self.total = self.total.saturating_add(delay);
        self.latest = delay;
    }
}

impl Default for DelayStats {
    fn default() -> DelayStats {
        let micros = Histogram::new(2).expect("two digits are a valid precision");
        DelayStats { micros, total: Duration::ZERO, latest: Duration::ZERO }
    }
}
