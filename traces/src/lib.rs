//! What a link replays: its capacity over time, and sometimes its delay and loss.
//!
//! Each layer uses only those above it:
//!
//! | Layer | Holds |
//! |---|---|
//! | Values | [`Schedule`], a value that changes in steps, and [`Trace`]: a [`Capacity`], as rates or as Mahimahi's delivery opportunities, with schedules of round trips and loss |
//! | Operations | [`Edits`] to cut, average and scale; [`Statistics`]; the [`overlap`] of traces |
//! | Origins | The readers of file formats, which recognise a file by its content; the synthetic models ([`builtins`]); the public [`datasets`] |
//! | Sources | [`open`], from whatever a user writes for a link to a trace with its warnings; [`open_for`], which reads the part of a file that one setting needs; [`write`](mod@write), back to a file |
//!
//! A reader never guesses in silence. A unit that a file states is used or refused, and a reading
//! that may be wrong comes with a warning that names the option which settles it.
//!
//! ```
//! use std::time::Duration;
//!
//! use base::{Seed, Time};
//! use traces::{Direction, Purpose};
//!
//! let folder = tempfile::tempdir()?;
//! let table = "time_s,dl_mbps,ul_mbps,rtt_ms\n0,0,0,40\n1,30,4,40\n2,10,2,60\n";
//! std::fs::write(folder.path().join("drive.csv"), table)?;
//!
//! // A row's values hold until its time.
//! let down = traces::open("drive.csv:scale=2", folder.path())?.trace;
//! assert_eq!(down.capacity.mean().mbps(), 40.0);
//! assert_eq!(down.rtt.unwrap().at(Time::from_millis(1500)), Duration::from_millis(60));
//!
//! let up = traces::open_for(Purpose::Rate(Direction::Up), "drive.csv", folder.path(), Seed(1))?;
//! assert_eq!(up.trace.capacity.mean().mbps(), 3.0);
//! assert!(up.warnings.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod compat;
pub mod datasets;
mod edit;
mod formats;
mod generate;
pub mod overlap;
mod purpose;
mod schedule;
mod source;
mod statistics;
mod trace;
pub mod write;

pub use compat::*;
pub use edit::{EditError, Edits};
pub use generate::builtins;
pub use purpose::{Direction, Purpose};
pub use schedule::{ParseScheduleError, Schedule, ScheduleError};
pub use source::{
    OpenError, Opened, expand, files_of, locate, open, open_all, open_for, open_seeded,
    split_options,
};
pub use statistics::Statistics;
pub use trace::{Capacity, OPPORTUNITY_BYTES, OpportunityTrace, RateTrace, Trace, TraceError};
