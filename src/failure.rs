//! How a command ends.

use std::process::ExitCode;

pub use study::Failure;

/// What every command returns.
pub type Outcome = Result<ExitCode, Failure>;
