//! Why a source gives no trace.

use std::fmt;
use std::path::PathBuf;

use crate::datasets::DatasetError;
use crate::edit::EditError;
use crate::formats::ParseError;
use crate::generate::GenerateError;
use crate::spec::UnknownName;
use crate::text::TextError;
use crate::{ParseScheduleError, SpecError, TraceError};

/// A mistake in a source or in the file that it names. The message says where and what to do.
#[derive(Debug, thiserror::Error)]
pub struct OpenError {
    written: String,
    problem: Box<Problem>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{}: {error}", path.display())]
    Parse { path: PathBuf, error: ParseError },
    #[error(
        "there is no file {}{hint}. A link is a trace file, a rate with its unit such as \
         \"50Mbit\" (up to 1Tbit), \"builtin:5g\" or \"dataset:norway/test\"",
        path.display()
    )]
    Missing { path: PathBuf, hint: String },
    #[error("a rate takes no options; to give it a length, write \"{0} for 60s\"")]
    RateWithOptions(String),
    #[error("this is a folder; name a file in it, or put it under [matrix] to run every one")]
    Folder,
    #[error("the folder holds no trace files")]
    EmptyFolder,
    #[error(
        "the file holds {count} traces; add \":trace={first}\" to pick one, or put it under \
         [matrix] to run every one"
    )]
    Many { count: usize, first: String },
    #[error("there is no trace {name:?}; the file holds {count}, from {first:?} to {last:?}")]
    NoSuchTrace { name: String, count: usize, first: String, last: String },
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Schedule(#[from] ParseScheduleError),
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error(transparent)]
    Edit(#[from] EditError),
    #[error(transparent)]
    Generate(#[from] GenerateError),
    #[error(transparent)]
    Dataset(#[from] DatasetError),
}

impl OpenError {
    /// Whether the file is one of delays or losses, which [`open_for`](crate::open_for) reads.
    pub fn lacks_rates(&self) -> bool {
        matches!(&*self.problem, Problem::Parse { error, .. } if error.lacks_rates())
    }

    pub(super) fn new(written: &str, problem: Problem) -> OpenError {
        OpenError { written: written.to_owned(), problem: Box::new(problem) }
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self.problem {
            Problem::Text(_) | Problem::Parse { .. } | Problem::Missing { .. } => {
                self.problem.fmt(f)
            }
            _ => write!(f, "{}: {}", self.written, self.problem),
        }
    }
}
