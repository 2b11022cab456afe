//! Why a video cannot be made.

use std::path::{Path, PathBuf};

use traces::SpecError;
use traces::datasets::DatasetError;
use traces::spec::UnknownName;
use traces::text::TextError;

#[derive(Debug, thiserror::Error)]
pub enum VideoError {
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(transparent)]
    Dataset(#[from] DatasetError),
    #[error("{}: {}{reason}", path.display(), at(*line))]
    File { path: PathBuf, line: Option<usize>, reason: String },
    #[error(
        "{}: this is a live stream ({sign}), and only on-demand videos can be played; record it \
         first, or make a ladder from a recording with `lab video encode`",
        path.display()
    )]
    Live { path: PathBuf, sign: &'static str },
    #[error(
        "{}: its media is not here ({missing} is the first that is missing), so the chunks' sizes \
         are unknown; put the media beside it, or add \":sizes=nominal\" to give every chunk its \
         level's stated rate",
        path.display()
    )]
    NoMedia { path: PathBuf, missing: String },
    #[error("the ladder has {given} rates but the video has {levels} levels; give one for each")]
    LadderLength { given: usize, levels: usize },
    #[error(
        "the video states its own rates and has no level of {kbps} kbit/s; leave the ladder out, \
         or choose among {stated}"
    )]
    NoSuchLevel { kbps: f64, stated: String },
    #[error("the ladder must have at least one rate, all above zero and in rising order")]
    LadderOrder,
    #[error("a video needs at least one chunk, and chunks must last some time")]
    Empty,
    #[error("chunk {0} needs one size above zero, and any quality as a number, at every level")]
    Chunk(usize),
}

impl VideoError {
    pub(super) fn file(path: &Path, reason: impl ToString) -> VideoError {
        VideoError::File { path: path.to_owned(), line: None, reason: reason.to_string() }
    }

    pub(super) fn line(path: &Path, line: usize, reason: impl ToString) -> VideoError {
        VideoError::File { path: path.to_owned(), line: Some(line), reason: reason.to_string() }
    }
}

fn at(line: Option<usize>) -> String {
    line.map(|line| format!("line {line}: ")).unwrap_or_default()
}
