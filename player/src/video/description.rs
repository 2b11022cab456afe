//! A video as its files state it, level by level, and the checks that make it a [`Video`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use traces::{Bitrate, DataSize};

use super::options::Options;
use super::{Media, Metric, Picture, Provenance, Video, VideoError};

pub(super) const MAX_LEVELS: usize = 100;
pub(super) const MAX_CHUNKS: usize = 100_000;
const MAX_SIZES: usize = 1_000_000;
const MAX_CHUNK_BYTES: f64 = 1e10;
const MAX_CHUNK_DURATION: Duration = Duration::from_secs(86_400);
/// The most that a manifest or a table of sizes may hold.
const MAX_FILE_SIZE: DataSize = DataSize::from_bytes(50_000_000);
/// What the tables of Pensieve, Comyco and Luu et al. have, and none of them says.
pub(super) const USUAL_CHUNK: Duration = Duration::from_secs(4);
pub(super) const CHUNK_IS_STATED: &str = "the video says how long its chunks are; remove chunk=";

pub(super) struct Description {
    pub provenance: Provenance,
    /// Lowest first.
    pub levels: Vec<Level>,
    /// How long each chunk plays; empty if the files do not say.
    pub durations: Vec<Duration>,
}

#[derive(Clone, Default)]
pub(super) struct Level {
    /// What messages call it.
    pub name: String,
    pub rate: Option<Bitrate>,
    pub picture: Picture,
    pub sizes: Vec<DataSize>,
    pub media: Vec<Media>,
    /// By [`Metric`]; empty where it was not measured.
    pub quality: [Vec<f64>; 2],
}

impl Description {
    /// Orders the levels by their stated rates, or else by their sizes.
    pub fn new(format: &'static str, files: Vec<PathBuf>, mut levels: Vec<Level>) -> Description {
        let all_stated = levels.iter().all(|level| level.rate.is_some());
        let height = |level: &Level| match level.rate {
            Some(rate) if all_stated => rate.bps(),
            _ => level.total().bits(),
        };
        levels.sort_by(|a, b| height(a).total_cmp(&height(b)));
        let provenance = Provenance { format, files, warnings: Vec::new() };
        Description { provenance, levels, durations: Vec::new() }
    }

    pub fn warn(&mut self, warning: impl ToString) {
        self.provenance.warnings.push(warning.to_string());
    }

    pub fn into_video(mut self, path: &Path, options: &Options) -> Result<Video, VideoError> {
        let chunks = self.count_chunks().map_err(|reason| VideoError::file(path, reason))?;
        let usual = self.settle_durations(chunks, options.chunk);
        let usual = usual.map_err(|reason| VideoError::file(path, reason))?;
        let ladder = self.settle_ladder(options.ladder.as_deref())?;
        check_rates(path, &ladder)?;
        let sizes = self.rows(|level| &level.sizes).unwrap_or_default();
        let mut video = Video::new(usual, ladder, &sizes)?;
        for metric in [Metric::Vmaf, Metric::SsimDb] {
            if let Some(scores) = self.rows(|level| &level.quality[metric as usize]) {
                video = video.with_quality(metric, &scores)?;
            }
        }
        let tables = Arc::make_mut(&mut video.0);
        tables.media = self.rows(|level| &level.media).unwrap_or_default().concat();
        tables.pictures = self.levels.into_iter().map(|level| level.picture).collect();
        if self.durations.iter().any(|duration| *duration != usual) {
            tables.durations = self.durations;
        }
        tables.provenance = self.provenance;
        for warning in &mut tables.provenance.warnings {
            *warning = format!("{}: {warning}", path.display());
        }
        Ok(video)
    }

    fn count_chunks(&self) -> Result<usize, String> {
        let first = self.levels.first().ok_or("the video has no levels")?;
        let chunks = first.sizes.len();
        if let Some(other) = self.levels.iter().find(|level| level.sizes.len() != chunks) {
            return Err(format!(
                "{} has {chunks} chunks and {} has {}; every level needs the same chunks",
                first.name,
                other.name,
                other.sizes.len()
            ));
        }
        if chunks == 0 {
            return Err("the video has no chunks".to_owned());
        }
        check_limits(self.levels.len(), chunks).map(|()| chunks)
    }

    /// Returns the median.
    fn settle_durations(
        &mut self,
        chunks: usize,
        given: Option<Duration>,
    ) -> Result<Duration, &'static str> {
        if self.durations.is_empty() {
            self.durations = vec![given.unwrap_or(USUAL_CHUNK); chunks];
        } else if given.is_some() {
            return Err(CHUNK_IS_STATED);
        }
        let mut sorted = self.durations.clone();
        sorted.sort();
        if sorted[0].is_zero() || sorted[chunks - 1] > MAX_CHUNK_DURATION {
            return Err("a chunk must last more than no time and at most a day");
        }
        Ok(sorted[chunks / 2])
    }

    fn settle_ladder(&mut self, given: Option<&[Bitrate]>) -> Result<Vec<Bitrate>, VideoError> {
        let stated: Option<Vec<Bitrate>> = self.levels.iter().map(|level| level.rate).collect();
        match (stated, given) {
            (Some(stated), None) => Ok(stated),
            (Some(stated), Some(given)) => {
                let places = given.iter().map(|rate| place_of(*rate, &stated));
                let places = places.collect::<Result<Vec<_>, _>>()?;
                if !places.is_sorted_by(|a, b| a < b) {
                    return Err(VideoError::LadderOrder);
                }
                self.levels = places.iter().map(|place| self.levels[*place].clone()).collect();
                Ok(places.iter().map(|place| stated[*place]).collect())
            }
            (None, Some(given)) if given.len() == self.levels.len() => Ok(given.to_vec()),
            (None, Some(given)) => {
                Err(VideoError::LadderLength { given: given.len(), levels: self.levels.len() })
            }
            (None, None) => {
                self.warn(format!(
                    "the files do not state the levels' rates, so each is its measured mean, with \
                     chunks of {:?}; for the nominal ones set ladder_kbps, or add \
                     \":levels=300/750/...\"",
                    self.durations[0]
                ));
                let length = self.durations.iter().sum();
                Ok(self.levels.iter().map(|level| Bitrate::of(level.total(), length)).collect())
            }
        }
    }

    /// `[chunk][level]`, if every level has a value for every chunk.
    fn rows<T: Clone>(&self, column: impl Fn(&Level) -> &Vec<T>) -> Option<Vec<Vec<T>>> {
        let row =
            |chunk| self.levels.iter().map(|level| column(level).get(chunk).cloned()).collect();
        (0..self.durations.len()).map(row).collect()
    }
}

impl Level {
    fn total(&self) -> DataSize {
        self.sizes.iter().copied().sum()
    }
}

pub(super) fn check_limits(levels: usize, chunks: usize) -> Result<(), String> {
    if levels > MAX_LEVELS || chunks > MAX_CHUNKS || levels * chunks > MAX_SIZES {
        return Err(format!(
            "a video may have at most {MAX_LEVELS} levels, {MAX_CHUNKS} chunks, and \
             {MAX_SIZES} chunks over all its levels"
        ));
    }
    Ok(())
}

pub(super) fn check_rates(path: &Path, ladder: &[Bitrate]) -> Result<(), VideoError> {
    if ladder.iter().any(|rate| *rate > Bitrate::MAX) {
        return Err(VideoError::file(path, "a level is over the limit of 1 Tbit/s"));
    }
    Ok(())
}

pub(super) fn read_text(path: &Path) -> Result<String, VideoError> {
    Ok(traces::text::read_up_to(path, MAX_FILE_SIZE)?)
}

/// `bytes` as the size of a chunk.
pub(super) fn chunk_size(bytes: f64) -> Result<DataSize, String> {
    if (1.0..=MAX_CHUNK_BYTES).contains(&bytes) {
        return Ok(DataSize::from_bytes(bytes.round() as u64));
    }
    Err(format!("a chunk of {bytes} bytes is outside the limits of 1 byte and 10 GB"))
}

/// The level that `rate` means, which people round to whole kbit/s.
fn place_of(rate: Bitrate, stated: &[Bitrate]) -> Result<usize, VideoError> {
    let distance = |place: &usize| (stated[*place].kbps() - rate.kbps()).abs();
    let nearest = (0..stated.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
    nearest.filter(|place| distance(place) < 1.0).ok_or_else(|| {
        let stated: Vec<String> = stated.iter().map(|rate| format!("{:.0}", rate.kbps())).collect();
        VideoError::NoSuchLevel { kbps: rate.kbps(), stated: stated.join(", ") }
    })
}
