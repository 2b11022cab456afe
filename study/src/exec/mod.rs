//! Agents and controllers that are other programs. Each request is one line of JSON on the
//! program's standard input, and its answer one line on its standard output.
//!
//! Also the shell commands that are the two ends of a `program` flow.

mod abr;
mod controller;
mod keeper;
mod program;
mod script;

pub use abr::ExecAgent;
pub use controller::ExecController;
pub use keeper::Orphans;
pub use program::{CommandLine, Launch};
pub use script::{Process, STREAMS, Script};

/// Sent with every request. Fields may be added without changing it.
const PROTOCOL_VERSION: u32 = 1;
