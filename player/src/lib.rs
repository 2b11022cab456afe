//! Adaptive video, from the chunks to the wire.
//!
//! - [`video`] is what is streamed, and [`qoe`] scores how it went.
//! - [`playback`] is the buffer and the session around it; it reads no clock.
//! - [`abr`] holds the agents that pick each chunk's level.
//! - [`transport`] says how chunks are carried, and what a sender knows about its connection.
//! - [`chunk_sim`] plays a session against a model of the network: `fluid` and `sim`.
//! - [`net`] plays it over real HTTP on TCP or QUIC, and has the origin and bulk flows.

pub mod abr;
mod agent;
pub mod chunk_sim;
pub mod net;
pub mod playback;
pub mod qoe;
pub mod transport;
pub mod video;
