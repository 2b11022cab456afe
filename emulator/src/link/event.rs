//! What a link tells logs and captures.

use std::fmt;
use std::time::Duration;

use base::Time;
use traces::Capacity;

use super::Packet;

/// Follows one direction of a link. Times are the scheduled ones, whenever the driver woke.
pub trait Observer: Send {
    fn record(&mut self, at: Time, event: Event<'_>);

    /// Every drop comes here first. Replace it to tell apart the reasons that share a cause.
    fn record_drop(&mut self, at: Time, packet: &dyn Packet, reason: DropReason) {
        self.record(at, Event::Drop(packet, reason.cause()));
    }

    /// From now on the bottleneck follows `capacity`, whose own time zero is `origin`.
    fn capacity_changed(&mut self, _at: Time, _capacity: Option<&Capacity>, _origin: Time) {}

    /// Nothing more will happen.
    fn finish(&mut self, _at: Time) {}
}

/// Arrivals, departures and drops come in order of time, and so do deliveries.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// The packet was offered to the link.
    Arrival(&'a dyn Packet),
    /// A packet's last byte left the bottleneck.
    Departure(Departure),
    Drop(&'a dyn Packet, DropCause),
    /// The packet reached the far end.
    Delivery(&'a dyn Packet),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    /// IP bytes.
    pub size: u32,
    /// The time since it arrived.
    pub waited: Duration,
    /// On an opportunity trace, the index of the opportunity that carried its last byte.
    pub opportunity: Option<u64>,
}

/// Why the link dropped a packet. [`DropReason`] is more exact.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum DropCause {
    /// Random or Gilbert-Elliott loss.
    Loss,
    /// The link was in an off period.
    Outage,
    Policer,
    /// The queue was at its limit.
    QueueFull,
    /// CoDel's control law, alone or inside FQ-CoDel.
    Codel,
    Pie,
    /// The link held as much as any link may.
    Cap,
}

/// Why the link dropped a packet, with the reasons that have no [`DropCause`] of their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DropReason {
    Plain(DropCause),
    Red,
    DualPi2,
    /// It was larger than the MTU.
    Mtu,
}

impl DropReason {
    pub const ALL: &[DropReason] = {
        use DropCause::{Cap, Codel, Loss, Outage, Pie, Policer, QueueFull};
        use DropReason::*;
        &[
            Plain(Loss),
            Plain(Outage),
            Plain(Policer),
            Plain(QueueFull),
            Plain(Codel),
            Plain(Pie),
            Plain(Cap),
            Red,
            DualPi2,
            Mtu,
        ]
    };

    /// The nearest cause. That of every early drop at random is PIE's.
    pub fn cause(self) -> DropCause {
        match self {
            DropReason::Plain(cause) => cause,
            DropReason::Red | DropReason::DualPi2 => DropCause::Pie,
            DropReason::Mtu => DropCause::Loss,
        }
    }

    /// The name used in logs and results.
    pub fn name(self) -> &'static str {
        match self {
            DropReason::Plain(cause) => cause.name(),
            DropReason::Red => "red",
            DropReason::DualPi2 => "dualpi2",
            DropReason::Mtu => "mtu",
        }
    }

    /// Its place in [`ALL`](Self::ALL).
    pub(super) fn index(self) -> usize {
        match self {
            DropReason::Plain(cause) => cause as usize,
            DropReason::Red => DropCause::ALL.len(),
            DropReason::DualPi2 => DropCause::ALL.len() + 1,
            DropReason::Mtu => DropCause::ALL.len() + 2,
        }
    }
}

impl From<DropCause> for DropReason {
    fn from(cause: DropCause) -> DropReason {
        DropReason::Plain(cause)
    }
}

impl DropCause {
    pub const ALL: [DropCause; 7] = {
        use DropCause::*;
        [Loss, Outage, Policer, QueueFull, Codel, Pie, Cap]
    };

    /// The name used in logs and results.
    pub fn name(self) -> &'static str {
        match self {
            DropCause::Loss => "loss",
            DropCause::Outage => "outage",
            DropCause::Policer => "policer",
            DropCause::QueueFull => "queue-full",
            DropCause::Codel => "codel",
            DropCause::Pie => "pie",
            DropCause::Cap => "cap",
        }
    }
}

impl fmt::Display for DropCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
