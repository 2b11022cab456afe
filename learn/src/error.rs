//! Why training or loading a model failed.

use std::path::{Path, PathBuf};

use base::SpecError;
use base::spec::UnknownName;
use player::abr::AgentError;

use crate::weights::WeightsError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Setting(#[from] SpecError),
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error(transparent)]
    Weights(#[from] WeightsError),
    /// Traces, videos, recorded runs or options that cannot be used.
    #[error("{0}")]
    Input(Box<dyn std::error::Error + Send + Sync>),
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: std::io::Error },
    #[error("training diverged: a gradient is not a number; lower the learning rate (lr)")]
    Diverged,
    #[error("a tensor operation failed: {0}")]
    Tensor(#[from] candle_core::Error),
}

impl Error {
    pub fn input(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        Error::Input(cause.into())
    }

    /// Whether the user can fix it by changing an argument or a file.
    pub fn is_bad_input(&self) -> bool {
        !matches!(self, Error::Write { .. } | Error::Diverged | Error::Tensor(_))
    }

    pub(crate) fn writing(path: &Path) -> impl FnOnce(std::io::Error) -> Error {
        move |cause| Error::Write { path: path.to_owned(), cause }
    }
}

impl From<Error> for AgentError {
    fn from(error: Error) -> AgentError {
        match error {
            Error::Setting(error) => AgentError::Spec(error),
            other => AgentError::failed(other),
        }
    }
}
