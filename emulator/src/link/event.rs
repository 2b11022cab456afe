//! What a link tells logs and captures.

use std::fmt;
use std::time::Duration;

use base::Time;
use traces::Capacity;

use super::Packet;

/// Follows one direction of a link. Times are the scheduled ones, whenever the driver woke.
pub trait Observer: Send {
    fn record(&mut self, at: Time, event: Event<'_>);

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

/// Why the link dropped a packet.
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
