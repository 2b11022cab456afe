//! Bandwidth traces, and the small vocabulary that every other crate is written in.
//!
//! - [`Time`], [`Bitrate`] and [`DataSize`] are the typed quantities; [`units`] parses them.
//! - [`Spec`] reads settings of the form `name:key=value`, and [`Seed`] hands out randomness.
//! - [`Trace`] is what a link replays: a capacity, and perhaps a delay and a loss [`Schedule`].

mod schedule;
mod seed;
pub mod spec;
mod trace;
pub mod units;

pub use schedule::{Schedule, ScheduleError};
pub use seed::{Seed, SeededRng};
pub use spec::{Spec, SpecError};
pub use trace::{Capacity, OPPORTUNITY_BYTES, OpportunityTrace, RateTrace, Trace, TraceError};
pub use units::{Bitrate, DataSize, Time, UnitError};
