//! Changing links while they run, and playing those changes again.
//!
//! - [`LiveLinks`] changes a running network's links, for a key, a replay or `lab ctl`, and writes
//!   down each change.
//! - [`Changes`] is what was written down, read back to be replayed.
//! - An [`Endpoint`] offers a shell or a cell on its process's socket, and a [`Target`] is that
//!   shell or cell as another process sees it.

mod changes;
mod client;
mod link;
mod live;
mod log;
mod server;
mod socket;
mod stats;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use changes::{Changes, ChangesError};
pub use client::Target;
pub use link::{open_trace, portable};
pub use live::{LiveLinks, Plan, Steered};
pub use server::Endpoint;
pub use socket::{Action, Answer};
pub use stats::counters;

/// Tells a program which shell or cell it is in.
pub const VARIABLE: &str = "LAB_CONTROL";
/// Its value in one that has no socket, so that no other is taken for it.
pub const NOWHERE: &str = "none";

/// Nothing here is left half changed by a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
