//! QUIC, from quinn's protocol core and a host's clock and socket.
//!
//! An [`Endpoint`] moves packets, and a [`Connection`] is what it shares with the tasks above it.

mod ack_frame;
pub mod config;
mod congestion;
mod connection;
mod endpoint;
mod l4s;
mod reassembly;
mod tls;

pub use congestion::SenderHandle;
pub use connection::{Connection, StreamError};
pub use endpoint::{Endpoint, no_error, varint};
