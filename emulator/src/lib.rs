//! Emulated networks, from one link up to real packets.
//!
//! | Layer | Is |
//! |---|---|
//! | [`link`] | One link: loss, a queue, a bottleneck and a delay. No clock and no I/O. |
//! | [`network`] | Named hosts joined by links: routes, forwarding and changes. No clock and no I/O. |
//! | [`capture`] | Files of what crosses a link. |
//! | [`virtual_net`] | An engine: drives a network on a virtual clock, between hosts in memory. |
//! | `kernel` | An engine: drives it in real time, between Linux network namespaces. |
//!
//! Flows are written once, against [`host`], and run on either engine. [`socket`] is the operating
//! system's side of those traits. The default feature `kernel` holds all that needs Linux.
//!
//! ```
//! use std::future::poll_fn;
//!
//! use base::Seed;
//! use emulator::link::PathConfig;
//! use emulator::network::Topology;
//! use emulator::virtual_net;
//!
//! let core = PathConfig::from_settings(&[("delay", "10ms")])?;
//! let radio = PathConfig::from_settings(&[("down", "12Mbit"), ("delay", "20ms")])?;
//! let mut topology = Topology::new();
//! topology.add_link("core", ["origin", "tower"], core, Seed(1))?;
//! topology.add_link("radio", ["tower", "phone"], radio, Seed(2))?;
//! let ends = topology.add_ends(&[topology.route("origin", "phone", &["radio"])?])?;
//!
//! let (arrived, _) = virtual_net::run_network(&topology, Default::default(), async |running| {
//!     let ends = running.ends(ends);
//!     let (origin, phone) = (ends.server.udp(0)?, ends.client.udp(0)?);
//!     origin.send(&[0; 1472], phone.local_address(), 0)?;
//!     poll_fn(|cx| phone.poll_receive(cx, &mut [0; 1500])).await?;
//!     std::io::Result::Ok(ends.client.now())
//! })?;
//! // Both delays, and 1 ms for 1500 bytes at 12 Mbit/s.
//! assert_eq!(arrived?.as_millis(), 31);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

pub mod capture;
mod compat;
pub mod host;
#[cfg(feature = "kernel")]
pub mod kernel;
pub mod link;
pub mod network;
pub mod socket;
pub mod virtual_net;
