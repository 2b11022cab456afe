//! Sessions without packets: a [`Network`] says when each chunk arrives.
//!
//! [`play`] drives a [`Player`](crate::session::Player) with a [`Model`]. A [`ChunkSession`] steps
//! a plain session a chunk at a time, without allocating.

mod arrivals;
mod capacity;
mod driver;
mod fluid;
mod link;
mod model;
mod session;
mod sim;

use std::time::Duration;

pub use driver::play;
pub use fluid::Fluid;
pub use model::Model;
pub use session::ChunkSession;
pub use sim::Sim;
use traces::spec::UnknownName;
use traces::{DataSize, Time};
use transport::TransportStats;

pub use crate::compat::Session;
use crate::playback::ChunkRecord;

/// A model of one client's downloads, one after another. Neither a step nor a clone allocates.
pub trait Network: Clone + Send {
    /// Requests `size` bytes at `now`, and returns when the last of them arrives.
    fn fetch(&mut self, now: Time, size: DataSize) -> Time;

    /// The sender's state after the latest chunk, if the model has a sender.
    fn stats(&self) -> Option<TransportStats>;

    /// An unused copy, for which time zero is `offset` into the trace.
    fn starting_at(&self, offset: Duration) -> Self;

    /// The download time of a request recorded elsewhere. Call it for each of a session's chunks in
    /// order: each starts at its true place on the trace, and after the pause that it really had.
    fn replay(&mut self, record: &ChunkRecord) -> Duration;
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ModelError {
    #[error("sim: {0}; only the kernel engine runs others")]
    Cca(UnknownName),
    #[error("the link loses every packet, so no chunk could arrive; lower its loss")]
    TotalLoss,
}
