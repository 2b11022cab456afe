//! Adaptive video, from the chunks to the wire.
//!
//! ```text
//! chunk_sim (a model of the network)     http (packets, by the transport crate)
//!                      playback  <->  an agent from abr
//!                        video, qoe
//! ```
//!
//! - [`video`] is what is streamed, and [`qoe`] scores how it went.
//! - [`playback`] is the buffer and the session around it. It reads no clock: a driver tells it
//!   when each chunk was requested and when it came.
//! - [`abr`] holds the agents that pick each chunk's level. They see only the playback, so one
//!   agent runs under every driver.
//! - [`chunk_sim`] drives a session with a model of the network, `fluid` or `sim`, and [`http`]
//!   with real requests over TCP or QUIC.
//!
//! An agent of your own, added as a closure and played on `sim`:
//!
//! ```
//! use base::Seed;
//! use emulator::link::PathConfig;
//! use player::abr::{Agent, AgentError, Context, Decision, Observation, Registry};
//! use player::chunk_sim::{ChunkSession, Model};
//! use player::playback::Playback;
//!
//! struct Always(usize);
//!
//! impl Agent for Always {
//!     fn decide(&mut self, _: &Observation) -> Result<Decision, AgentError> {
//!         Ok(Decision::level(self.0))
//!     }
//! }
//!
//! let level = 2;
//! let agents =
//!     Registry::default().with_fn("always", "one level", move |_, _| Ok(Box::new(Always(level))));
//!
//! let video = player::video::open("builtin:hd", "".as_ref(), None)?;
//! let playback = Playback::new(video, Default::default(), Default::default())?;
//! let mut agent = agents.build("always", &Context::new(&playback))?;
//! let link = PathConfig::from_settings(&[("down", "10Mbit"), ("delay", "20ms")])?;
//! let network = Model::sim(&link, &Default::default(), Seed(1))?;
//!
//! let (chunks, summary) = ChunkSession::new(playback, network).play(&mut *agent)?;
//! assert_eq!((chunks[1].level, summary.stall_s), (2, 0.0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod abr;
mod agent;
pub mod chunk_sim;
mod compat;
pub mod http;
pub mod layout;
pub mod playback;
pub mod qoe;
pub mod session;
pub mod video;

pub use compat::{net, transport};
