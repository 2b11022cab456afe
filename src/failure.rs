//! How a command ends.

use std::process::ExitCode;

pub use study::Failure;

/// The exit status when the work was done, but an expectation or a comparison failed.
pub const UNMET: u8 = 3;

/// What every command returns.
pub type Outcome = Result<ExitCode, Failure>;
