//! What arrival times say of the bottleneck. Times are in seconds and rates in bit/s.
//!
//! A packet kept the bottleneck busy from when it could first have arrived, or from the arrival of
//! the packet before if that was later, until it did arrive. Bits over busy time are the capacity,
//! which so shows before any queue stands.

use std::collections::VecDeque;
use std::time::Duration;

use crate::controller::PacketReport;
use crate::controller::one_way::BaseDelay;

/// Short, so that a drifting clock or a longer route is soon absorbed.
const BASE_HISTORY: Duration = Duration::from_secs(10);
/// The time constant of the sums, without jitter.
const MEMORY: f64 = 0.105;
const GROUPS_KEPT: usize = 90;
const LONGEST_GROUP: f64 = 0.1;
/// The allowance for jitter is this many times the median bend, less what uneven frames cause.
const JITTER_GAIN: f64 = 2.6;
const OWN_BEND: f64 = 0.0025;
const REORDERING_MEMORY: f64 = 5.0;

/// The packets sent in one frame time.
#[derive(Debug, Clone, Copy)]
pub struct Group {
    pub sent: f64,
    /// That of the quickest, which did not wait behind its own frame.
    pub transit: f64,
    /// The second difference of the transit times. A queue that grows or drains steadily has none.
    bend: f64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sums {
    bits: f64,
    busy: f64,
    elapsed: f64,
}

#[derive(Debug, Clone)]
pub struct Meter {
    base: BaseDelay,
    group_span: f64,
    last_arrival: Option<f64>,
    sums: Sums,
    /// The latest last, and still open.
    groups: VecDeque<Group>,
    jitter: f64,
    /// The most that a packet has lately been overtaken by, which no queue causes.
    reordering: f64,
}

impl Meter {
    pub fn new(frame_time: f64) -> Meter {
        Meter {
            base: BaseDelay::new(BASE_HISTORY),
            // A little short, so that the next frame's first packet opens the next group.
            group_span: frame_time.min(LONGEST_GROUP) * 0.99,
            last_arrival: None,
            sums: Sums::default(),
            groups: VecDeque::new(),
            jitter: 0.0,
            reordering: 0.0,
        }
    }

    /// Takes one feedback's packets. A transit time up to `tolerated` is not the bottleneck's work.
    /// Returns their least round trip without the queue, or `None` if they measure nothing.
    pub fn record(&mut self, packets: &[PacketReport], tolerated: f64) -> Option<f64> {
        let (mut new, mut empty_rtt) = (Sums::default(), f64::INFINITY);
        for packet in packets {
            let Some(transit) = self.base.record(packet) else { continue };
            let sent = packet.sent.time.as_secs_f64();
            let arrival = sent + transit;
            let before = self.last_arrival.unwrap_or(arrival);
            if self.last_arrival.replace(before.max(arrival)).is_none() {
                continue;
            }
            self.reordering = self.reordering.max(before - arrival);
            new.bits += packet.sent.size.bits();
            new.busy += (arrival - before.max(sent + self.quiet().max(tolerated))).max(0.0);
            new.elapsed += (arrival - before).max(0.0);
            if let Some(rtt) = packet.rtt {
                empty_rtt = empty_rtt.min(rtt.as_secs_f64() - (transit - self.base.least()));
            }
            self.group(sent, transit);
        }
        if new.bits == 0.0 {
            return None;
        }
        self.reordering *= (-new.elapsed / REORDERING_MEMORY).exp();
        self.update_jitter();
        let kept = (-new.elapsed / (MEMORY + 2.0 * self.jitter)).exp();
        self.sums.bits = self.sums.bits * kept + new.bits;
        self.sums.busy = self.sums.busy * kept + new.busy;
        self.sums.elapsed = self.sums.elapsed * kept + new.elapsed;
        empty_rtt.is_finite().then_some(empty_rtt.max(0.0))
    }

    pub fn forget_busy_time(&mut self) {
        self.sums.busy = 0.0;
    }

    pub fn delivered(&self) -> f64 {
        self.sums.bits / self.sums.elapsed.max(1e-3)
    }

    /// Huge on a link that was never busy.
    pub fn capacity(&self) -> f64 {
        self.sums.bits / self.sums.busy.max(1e-6)
    }

    pub fn busy_share(&self) -> f64 {
        self.sums.busy / self.sums.elapsed.max(1e-3)
    }

    /// The transit time of an empty path.
    pub fn least(&self) -> f64 {
        self.base.least()
    }

    pub fn jitter(&self) -> f64 {
        self.jitter
    }

    /// The longest transit time that jitter explains.
    pub fn quiet(&self) -> f64 {
        self.least() + self.jitter
    }

    /// The transit time that all the latest packets had at least.
    pub fn standing(&self) -> f64 {
        self.groups().take(2).map(|it| it.transit).reduce(f64::min).unwrap_or(self.least())
    }

    /// The latest first.
    pub fn groups(&self) -> impl Iterator<Item = &Group> + Clone {
        self.groups.iter().rev()
    }

    fn group(&mut self, sent: f64, transit: f64) {
        if let Some(open) = self.groups.back_mut().filter(|it| sent - it.sent < self.group_span) {
            open.transit = open.transit.min(transit);
            return;
        }
        if let Some(last) = self.groups.len().checked_sub(1).filter(|last| *last >= 2) {
            let [a, b, c] = [last - 2, last - 1, last].map(|at| self.groups[at].transit);
            self.groups[last].bend = (a - 2.0 * b + c).abs();
        }
        if self.groups.len() > GROUPS_KEPT {
            self.groups.pop_front();
        }
        self.groups.push_back(Group { sent, transit, bend: 0.0 });
    }

    fn update_jitter(&mut self) {
        let mut bends: Vec<_> = self.groups().skip(1).map(|it| it.bend).collect();
        if bends.len() > 4 {
            let middle = bends.len() / 2;
            let median = *bends.select_nth_unstable_by(middle, f64::total_cmp).1;
            self.jitter = (JITTER_GAIN * (median - OWN_BEND)).max(self.reordering);
        }
    }
}
