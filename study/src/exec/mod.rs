//! Agents and controllers that are other programs. Each request is one line of JSON on the
//! program's standard input, and its answer one line on its standard output.

mod abr;
mod controller;
mod keeper;
mod program;

pub use abr::ExecAgent;
pub use controller::ExecController;
pub use program::{CommandLine, Launch};

/// Sent with every request. Fields may be added without changing it.
const PROTOCOL_VERSION: u32 = 1;
