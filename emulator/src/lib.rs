//! The link, and the two packet-level networks built on it.
//!
//! - [`link`] is the model: loss, a queue, a bottleneck and a delay, with no clock and no I/O.
//! - [`host`] is what a flow sees of either network, so that flows are written once.
//! - [`kernel`] joins network namespaces by the link, in real time.
//! - [`virtual_net`] joins two in-memory hosts by the link, on a virtual clock.
//! - [`capture`] writes what crosses a link to files.

pub mod capture;
pub mod host;
pub mod kernel;
pub mod link;
pub mod virtual_net;
