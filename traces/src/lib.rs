//! Bandwidth traces.
//!
//! - [`Trace`] is what a link replays: a capacity, and perhaps a delay and a loss [`Schedule`].
//! - [`open`] turns whatever a user may write for a link into a trace: a rate, a schedule, a
//!   synthetic model, a file in any known format, or a public data set.

mod compat;
pub mod datasets;
mod edit;
mod formats;
mod generate;
mod schedule;
mod source;
mod statistics;
mod trace;
pub mod write;

pub use compat::*;
pub use edit::{EditError, Edits};
pub use generate::builtins;
pub use schedule::{ParseScheduleError, Schedule, ScheduleError};
pub use source::{
    OpenError, Opened, expand, files_of, locate, open, open_all, open_seeded, split_options,
};
pub use statistics::Statistics;
pub use trace::{Capacity, OPPORTUNITY_BYTES, OpportunityTrace, RateTrace, Trace, TraceError};
