//! Agents and controllers that run in other processes.
//!
//! - A `program` answers each line of JSON with a line, under a `keeper` that ends all it starts.
//! - `workers` keeps processes from cell to cell: `exec:` programs that ask for it, and a
//!   `fork_server` for each `python:` or `onnx:` file, which gives every flow a fresh copy.
//! - `onnx` turns a flow's state into a model's input, and its output into a decision.
//!
//! Also the shell commands that are the two ends of a `program` flow.

mod fork_server;
mod keeper;
pub mod onnx;
mod program;
mod script;
mod source;
mod workers;

pub use keeper::{Orphans, end, guard};
pub use program::{ExecError, Terms, quoted_end};
pub use script::{Process, STREAMS, Script};
pub use source::{Format, Source};
pub use workers::Workers;
