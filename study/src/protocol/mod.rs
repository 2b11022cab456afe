//! What the lab asks of an agent or a controller that lives outside it, and what the answers mean.
//!
//! The protocol is JSON over a [`Channel`]. `exec:` and `python:` are channels to processes, and
//! [`Agents::with_channel`](crate::Agents::with_channel) adds any other.
//!
//! ```
//! use serde_json::{Value, json};
//! use study::protocol::Channel;
//! use study::run::{CellError, CellOptions, run_cell};
//! use study::scenario::{Engine, Scenario, Source};
//!
//! struct Lowest;
//!
//! impl Channel for Lowest {
//!     fn ask(&mut self, request: &Value) -> Result<Value, CellError> {
//!         Ok(json!({ "level": 0, "seen_s": request["buffer_s"] }))
//!     }
//! }
//!
//! let agents = study::Agents::default().with_channel("lowest", |_| Ok(Box::new(Lowest)));
//! let text = "link.down = '2Mbit'\nflow.movie = { kind = 'video', abr = 'lowest' }";
//! let scenario = Scenario::load(Source::from_text("example", text), &[], None)?;
//! let result = run_cell(&scenario.cell(0)?, &CellOptions::new(Engine::Sim, &agents), &())?;
//!
//! let series = String::from_utf8(result.flows[0].series())?;
//! assert!(series.lines().next().unwrap().ends_with(",seen_s"));
//! # Ok::<_, CellError>(())
//! ```

mod call;
mod columns;
mod conversation;
#[cfg(test)]
mod tests;
mod video;

use emulator::host::Stop;
use serde_json::Value;

pub(crate) use call::OutsideController;
pub(crate) use columns::{Columns, Notebook};
pub(crate) use conversation::shortened;
pub(crate) use video::OutsideAgent;
pub use video::video_request;

use crate::run::CellError;

/// Sent with every request. Fields may be added without changing it.
pub(crate) const VERSION: u32 = 1;

/// Carries one flow's requests, and is dropped when the flow ends.
pub trait Channel: Send {
    /// An error fails the cell.
    fn ask(&mut self, request: &Value) -> Result<Value, CellError>;

    /// The error for an answer that cannot be used. `problem` reads as "chose level 9, but...".
    fn blame(&mut self, problem: &str) -> CellError {
        format!("the agent {problem}").into()
    }
}

/// What a [`Channel`] is opened for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Opening {
    /// That of its requests: `video` or `rtc`.
    pub kind: &'static str,
    /// The one in its requests.
    pub seed: u32,
    /// Set when the run is to end, which a channel that waits should look out for.
    pub stop: Stop,
}
