//! What is streamed: a ladder of levels, and each chunk's size and quality at every level.

mod description;
mod error;
mod json;
mod manifest;
mod numbered;
mod options;
mod quality;
mod size_folder;
mod source;
mod synthetic;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use error::VideoError;
pub use manifest::{Address, Origin, RemoteVideo};
pub use quality::ssim_in_db;
pub use source::{inspect, open, open_all};
pub use synthetic::{BUILTIN, Builtin, synthetic};
use traces::{Bitrate, DataSize};

/// The rate of sound that states none.
pub const USUAL_AUDIO_RATE: Bitrate = Bitrate::from_kbps(128.0);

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

/// Where a chunk's real bytes start. There are [`Video::size`] of them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Media {
    pub path: PathBuf,
    pub offset: u64,
}

/// What a level looks like, as far as the video's files say.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Picture {
    /// Width and height in pixels.
    pub resolution: Option<(u32, u32)>,
    pub frame_rate: Option<f64>,
    /// As a manifest names it, such as `avc1.64001f`.
    pub codec: Option<String>,
}

/// Where a video came from.
#[derive(Debug, Clone, PartialEq)]
pub struct Provenance {
    pub format: &'static str,
    /// The tables, manifests and playlists that were read; not the media.
    pub files: Vec<PathBuf>,
    /// What the user should be told before relying on the video.
    pub warnings: Vec<String>,
}

/// Tables are flat, with a row of levels for each chunk.
#[derive(Debug, Clone, PartialEq)]
struct Tables {
    chunk_duration: Duration,
    chunks: usize,
    ladder: Vec<Bitrate>,
    sizes: Vec<DataSize>,
    quality: [Option<Vec<f64>>; 2],
    /// Empty where every chunk lasts `chunk_duration`.
    durations: Vec<Duration>,
    /// Empty without real bytes.
    media: Vec<Media>,
    pictures: Vec<Picture>,
    provenance: Provenance,
    endless: bool,
    audio: Option<Video>,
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
            durations: Vec::new(),
            media: Vec::new(),
            pictures: vec![Picture::default(); ladder.len()],
            provenance: Provenance { format: "synthetic", files: Vec::new(), warnings: Vec::new() },
            ladder,
            sizes,
            quality,
            endless: false,
            audio: None,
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

    /// How long the usual chunk plays.
    #[inline]
    pub fn chunk_duration(&self) -> Duration {
        self.0.chunk_duration
    }

    /// How long `chunk` plays. A manifest's chunks may differ, its last one above all.
    #[inline]
    pub fn duration_of(&self, chunk: usize) -> Duration {
        match &self.0.durations[..] {
            [] => self.0.chunk_duration,
            durations => durations[chunk % durations.len()],
        }
    }

    /// How far into the video `chunk` begins.
    pub fn start_of(&self, chunk: usize) -> Duration {
        match &self.0.durations[..] {
            [] => self.0.chunk_duration.saturating_mul(chunk as u32),
            durations => durations.iter().cycle().take(chunk).sum(),
        }
    }

    /// The chunk that plays at `position`, in a video that starts again at its end.
    pub fn chunk_at(&self, position: Duration) -> usize {
        match &self.0.durations[..] {
            [] => (position.as_nanos() / self.0.chunk_duration.as_nanos()) as usize,
            durations => {
                let left = |left: &mut Duration, span: &Duration| {
                    left.checked_sub(*span).map(|rest| *left = rest)
                };
                durations.iter().cycle().scan(position, left).count()
            }
        }
    }

    /// The sound that its manifest lists apart from the pictures, as a video of one level.
    pub fn audio(&self) -> Option<&Video> {
        self.0.audio.as_ref()
    }

    /// Sound at a constant `rate`, in segments as long as this video's chunks.
    pub fn constant_audio(&self, rate: Bitrate) -> Result<Video, VideoError> {
        let size = |chunk| vec![rate.over(self.duration_of(chunk)).max(DataSize::from_bytes(1))];
        let sizes: Vec<_> = (0..self.chunks()).map(size).collect();
        let mut audio = Video::new(self.chunk_duration(), vec![rate], &sizes)?.endless();
        Arc::make_mut(&mut audio.0).durations.clone_from(&self.0.durations);
        Ok(audio)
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

    /// The real bytes of `chunk`, if the video has them.
    pub fn media(&self, chunk: usize, level: usize) -> Option<&Media> {
        (!self.0.media.is_empty()).then(|| &self.row(&self.0.media, chunk)[level])
    }

    pub fn picture(&self, level: usize) -> &Picture {
        &self.0.pictures[level]
    }

    pub fn provenance(&self) -> &Provenance {
        &self.0.provenance
    }

    /// What the user should be told before relying on the video.
    pub fn warnings(&self) -> &[String] {
        &self.0.provenance.warnings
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
