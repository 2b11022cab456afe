//! Bytes across an emulated network: congestion control, QUIC, HTTP and the flows made of them.
//!
//! ```text
//! bulk, replay            constant_rate       folder
//! http: a client and its origin   |           an origin alone, on the
//! HTTP/1.1   HTTP/3               |           system's own network
//!   tcp      quic - congestion    |
//!   TCP      UDP                 UDP          of an emulator::host::Host
//! ```
//!
//! - A [`Flow`] says between which hosts something runs and how it is carried. It knows the
//!   network only as [`Ends`](emulator::host::Ends), so the same code runs on real packets and on
//!   virtual ones.
//! - [`bulk`] downloads as fast as it can, [`replay`] repeats recorded requests and
//!   [`constant_rate`] sends UDP whatever happens to it.
//! - [`http`] fetches one object after another; a video player is built on it.
//! - [`tcp`] is the host's own TCP, or on a virtual host a model of Linux's.
//! - `quic` drives quinn's protocol core, and `congestion` is Reno, Cubic and BBR with its
//!   delivery-rate sampler and pacer. That has no clock and no socket.
//! - [`folder`] serves files to other people's players.
//!
//! A megabyte over QUIC with BBR, on virtual time:
//!
//! ```
//! use emulator::host::{Ends, FlowId, Stop};
//! use emulator::{link::PathConfig, virtual_net};
//! use base::{DataSize, Seed};
//! use transport::{BulkSettings, Cca, Flow, Protocol, TransportSettings};
//!
//! let link = PathConfig::from_settings(&[("down", "8Mbit"), ("delay", "10ms")])?;
//! let quic = TransportSettings { protocol: Protocol::Quic, cca: Cca::Bbr, ..Default::default() };
//! let size = DataSize::from_bytes(1_000_000);
//! let settings = BulkSettings { size: Some(size..=size), ..Default::default() };
//!
//! let download = async |ends: Ends, _| {
//!     let stop = Stop::default();
//!     let flow = Flow::new(&ends, FlowId(0), Seed(1), &stop).over(&quic);
//!     transport::bulk(flow, &settings, |_progress| {}).await
//! };
//! let (log, _) = virtual_net::run(&link, Seed(1), Default::default(), download)?;
//! assert!((6.5..8.0).contains(&log?.goodput().mbps()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bulk;
mod congestion;
mod error;
mod flow;
pub mod folder;
pub mod http;
mod quic;
mod settings;
mod task;
pub mod tcp;
mod udp;
mod zeros;

pub use bulk::{BulkLog, BulkSecond, BulkSettings, bulk, replay};
pub use emulator::host::TransportStats;
pub use error::Error;
pub use flow::{Flow, Progress, Ticker};
pub use settings::{Cca, Protocol, Stack, TransportSettings, check};
pub use udp::{UdpLog, UdpSecond, UdpSettings, UdpSettingsError, constant_rate};

/// The origin's name in requests and in its certificate. It is never looked up.
const ORIGIN_NAME: &str = "origin.invalid";
