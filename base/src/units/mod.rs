//! Typed quantities. An instant is a [`Time`]; a span is a [`std::time::Duration`].

mod parse;
mod quantities;

pub use parse::{MAX_DURATION, UnitError, parse_duration, parse_fraction};
pub use quantities::{Bitrate, DataSize, Time};
