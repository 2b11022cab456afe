//! Bandwidth traces, and the small vocabulary that every other crate is written in.
//!
//! - [`Time`], [`Bitrate`] and [`DataSize`] are the typed quantities; [`units`] parses them.
//! - [`Spec`] reads settings of the form `name:key=value`, and [`Seed`] hands out randomness.
//! - [`Trace`] is what a link replays: a capacity, and perhaps a delay and a loss [`Schedule`].
//! - [`open`] turns whatever a user may write for a link into a trace: a rate, a schedule, a
//!   synthetic model, a file in any known format, or a public data set.

pub mod datasets;
mod edit;
pub mod file;
pub mod folder;
mod formats;
mod generate;
mod schedule;
mod seed;
mod source;
pub mod spec;
mod statistics;
pub mod text;
mod trace;
pub mod units;
pub mod write;

pub use edit::{EditError, Edits};
pub use generate::builtins;
pub use schedule::{ParseScheduleError, Schedule, ScheduleError};
pub use seed::{Seed, SeededRng};
pub use source::{OpenError, Opened, expand, locate, open, open_all, open_seeded, split_options};
pub use spec::{Spec, SpecError};
pub use statistics::Statistics;
pub use trace::{Capacity, OPPORTUNITY_BYTES, OpportunityTrace, RateTrace, Trace, TraceError};
pub use units::{Bitrate, DataSize, Time, UnitError};
