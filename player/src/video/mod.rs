//! What is streamed: a ladder of levels, and each chunk's size and quality at every level.

mod size_folder;
mod synthetic;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use synthetic::{BUILTIN, Builtin, synthetic};
use traces::spec::UnknownName;
use traces::{Bitrate, DataSize};

/// A video's description. Level 0 is the lowest. Clones share their data.
///
/// Chunk numbers past the end wrap round, so that looking ahead needs no care.
#[derive(Debug, Clone, PartialEq)]
pub struct Video(Arc<Tables>);

/// A measure of picture quality.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Metric {
    /// From 0 to 100.
    Vmaf,
    /// SSIM in decibels: -10 log10(1 - SSIM).
    SsimDb,
}

#[derive(Debug, thiserror::Error)]
pub enum VideoError {
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: std::io::Error },
    #[error("{}:{line}: {text:?} is not a chunk size; write one number of bytes a line", path.display())]
    Size { path: PathBuf, line: usize, text: String },
    #[error("{} has no video_size_0; name a folder of video_size_N files", .0.display())]
    NoSizes(PathBuf),
    #[error("the ladder has {given} rates but the video has {levels} levels; give one for each")]
    LadderLength { given: usize, levels: usize },
    #[error("the ladder must have at least one rate, all above zero and in rising order")]
    LadderOrder,
    #[error("a video needs at least one chunk, and chunks must last some time")]
    Empty,
    #[error("chunk {0} needs one size above zero, and any quality as a number, at every level")]
    Chunk(usize),
}

/// Tables are flat, with a row of levels for each chunk.
#[derive(Debug, Clone, PartialEq)]
struct Tables {
    chunk_duration: Duration,
    chunks: usize,
    ladder: Vec<Bitrate>,
    sizes: Vec<DataSize>,
    quality: [Option<Vec<f64>>; 2],
    endless: bool,
}

/// Opens `builtin:NAME`, or a path relative to `base`. `ladder` gives the levels' rates where the
/// video's files do not.
pub fn open(source: &str, base: &Path, ladder: Option<&[Bitrate]>) -> Result<Video, VideoError> {
    match source.strip_prefix("builtin:") {
        Some(name) => synthetic::builtin(name, ladder),
        None => size_folder::read(&base.join(source), ladder),
    }
}

impl Video {
    /// `sizes[chunk][level]`.
    pub fn new(
        chunk_duration: Duration,
        ladder: Vec<Bitrate>,
        sizes: &[Vec<DataSize>],
    ) -> Result<Video, VideoError> {
        let rising = ladder.is_sorted() && ladder.iter().all(|rate| rate.bps().is_finite());
        if !rising || !ladder.first().is_some_and(|lowest| *lowest > Bitrate::ZERO) {
            return Err(VideoError::LadderOrder);
        }
        if sizes.is_empty() || chunk_duration.is_zero() {
            return Err(VideoError::Empty);
        }
        let chunks = sizes.len();
        let sizes = flatten(sizes, chunks, ladder.len(), |size| size > DataSize::ZERO)?;
        let quality = [None, None];
        Ok(Video(Arc::new(Tables {
            chunk_duration,
            chunks,
            ladder,
            sizes,
            quality,
            endless: false,
        })))
    }

    /// Adds `scores[chunk][level]`.
    pub fn with_quality(
        mut self,
        metric: Metric,
        scores: &[Vec<f64>],
    ) -> Result<Video, VideoError> {
        let scores = flatten(scores, self.chunks(), self.levels(), f64::is_finite)?;
        Arc::make_mut(&mut self.0).quality[metric as usize] = Some(scores);
        Ok(self)
    }

    /// Lets a session play more chunks than there are, by starting again.
    pub fn endless(mut self) -> Video {
        Arc::make_mut(&mut self.0).endless = true;
        self
    }

    pub fn is_endless(&self) -> bool {
        self.0.endless
    }

    #[inline]
    pub fn chunk_duration(&self) -> Duration {
        self.0.chunk_duration
    }

    #[inline]
    pub fn chunks(&self) -> usize {
        self.0.chunks
    }

    #[inline]
    pub fn levels(&self) -> usize {
        self.0.ladder.len()
    }

    /// The nominal rate of each level.
    #[inline]
    pub fn ladder(&self) -> &[Bitrate] {
        &self.0.ladder
    }

    /// The size of `chunk` at each level.
    #[inline]
    pub fn sizes(&self, chunk: usize) -> &[DataSize] {
        self.row(&self.0.sizes, chunk)
    }

    #[inline]
    pub fn size(&self, chunk: usize, level: usize) -> DataSize {
        self.sizes(chunk)[level]
    }

    /// The quality of `chunk` at each level, if the video was measured with `metric`.
    #[inline]
    pub fn quality(&self, metric: Metric, chunk: usize) -> Option<&[f64]> {
        self.0.quality[metric as usize].as_deref().map(|scores| self.row(scores, chunk))
    }

    #[inline]
    fn row<'a, T>(&self, table: &'a [T], chunk: usize) -> &'a [T] {
        let chunk = if chunk < self.chunks() { chunk } else { chunk % self.chunks() };
        &table[chunk * self.levels()..][..self.levels()]
    }
}

fn flatten<T: Copy>(
    rows: &[Vec<T>],
    chunks: usize,
    levels: usize,
    is_valid: impl Fn(T) -> bool,
) -> Result<Vec<T>, VideoError> {
    let is_whole = |row: &Vec<T>| row.len() == levels && row.iter().all(|value| is_valid(*value));
    match (0..chunks).find(|chunk| !rows.get(*chunk).is_some_and(is_whole)) {
        Some(chunk) => Err(VideoError::Chunk(chunk)),
        None => Ok(rows[..chunks].concat()),
    }
}
