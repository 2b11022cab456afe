//! The link, and the two packet-level networks built on it.
//!
//! - [`link`] is the model: loss, a queue, a bottleneck and a delay, with no clock and no I/O.
//! - [`host`] is what a flow sees of either network, so that flows are written once.
//! - [`kernel`] joins network namespaces by the link, in real time.
//! - [`virtual_net`] joins two in-memory hosts by the link, on a virtual clock.
//! - [`socket`] makes a host's TCP streams of the operating system's sockets.
//! - [`capture`] writes what crosses a link to files.

pub mod capture;
mod compat;
pub mod host;
#[cfg(feature = "kernel")]
pub mod kernel;
pub mod link;
pub mod network;
pub mod socket;
pub mod virtual_net;
