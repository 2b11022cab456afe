//! A client and its origin, over HTTP/1.1 on TCP or HTTP/3 on QUIC.
//!
//! [`Client::open`] starts both, at the two ends of a [`Flow`](crate::Flow). The origin answers
//! each path with a [`Body`], and [`Counters`] can be read while a download is under way.

mod body;
mod client;
mod http1;
mod http3;
mod origin;
mod quic_streams;

pub use body::Body;
pub use client::{Client, Counters};
pub(crate) use origin::zeros_path;
