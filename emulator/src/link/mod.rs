//! The link model: a state machine with no clock and no I/O.
//!
//! Each direction passes a packet through these stages, any of which may be absent:
//!
//! ```text
//! MTU -> loss -> duplication -> policer -> queue -> bottleneck -> corruption -> slots -> delay
//! ```
//!
//! [`LinkSettings`] turns users' text into a [`PathConfig`], and a [`Path`] runs it. A [`Monitor`]
//! reads the counters while it runs, and an [`Observer`] is told of every packet.

mod bottleneck;
mod change;
mod config;
mod dead;
mod delay;
mod direction;
mod effects;
mod event;
mod jitter;
mod loss;
mod packet;
mod path;
mod policer;
mod queue;
mod settings;
mod slot;
mod stats;
mod store;

pub use bottleneck::OPPORTUNITY_OVERHEAD;
pub use change::LinkChange;
pub use config::{LinkConfig, PathConfig};
pub use dead::DeadLink;
pub use direction::{Delivery, HELD_BYTES_CAP, HELD_PACKETS_CAP, Link};
pub use effects::USUAL_MTU;
pub use event::{Departure, DropCause, DropReason, Event, Observer};
pub use jitter::{Jitter, JitterShape};
pub use loss::{GilbertElliott, Loss, OnOff};
pub use packet::{Addresses, Leg, Packet};
pub use path::{Direction, Monitor, Path, Taps};
pub use policer::Policer;
pub use queue::{Entry, Fifo, Queue, QueueActions, QueueConfig, QueueLimit};
pub use settings::{Key, LinkSettings, SettingError};
pub use stats::{DelayStats, EndToEnd, FlowStats, LinkStats, PathStats, Traffic};

pub(crate) use direction::earliest;
pub(crate) use packet::flip_bit;
pub(crate) use path::lock;
