//! Why a job ended badly, and the exit status that says so.

use std::error::Error;
use std::process::ExitCode;

type Cause = Box<dyn Error + Send + Sync>;

/// Only the cause's own message is shown, so it must be complete.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The user can fix it by changing an argument or a file.
    #[error("{0}")]
    BadInput(Cause),
    /// The input was fine, but the work could not be done.
    #[error("{0}")]
    Failed(Cause),
}

impl From<base::file::SameFile> for Failure {
    fn from(error: base::file::SameFile) -> Failure {
        Failure::bad_input(error)
    }
}

impl Failure {
    pub fn bad_input(cause: impl Into<Cause>) -> Failure {
        Failure::BadInput(cause.into())
    }

    pub fn failed(cause: impl Into<Cause>) -> Failure {
        Failure::Failed(cause.into())
    }

    pub fn exit_code(&self) -> ExitCode {
        match self {
            Failure::BadInput(_) => ExitCode::from(2),
            Failure::Failed(_) => ExitCode::FAILURE,
        }
    }
}
