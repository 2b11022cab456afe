//! A video as its files state it, level by level, and the checks that make it a [`Video`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use traces::{Bitrate, DataSize};

use super::options::Options;
use super::{Media, Metric, Picture, Provenance, USUAL_AUDIO_RATE, Video, VideoError};

pub(super) const MAX_LEVELS: usize = 100;
pub(super) const MAX_CHUNKS: usize = 100_000;
const MAX_SIZES: usize = 1_000_000;
const MAX_CHUNK_BYTES: f64 = 1e10;
const MAX_CHUNK_DURATION: Duration = Duration::from_secs(86_400);
/// The most that a manifest or a table of sizes may hold.
const MAX_FILE_SIZE: DataSize = DataSize::from_bytes(50_000_000);
/// What the tables of Pensieve, Comyco and Luu et al. have, and none of them says.
pub(super) const USUAL_CHUNK: Duration = Duration::from_secs(4);
/// How many times a level's mean rate may lie above or below its stated one. Published encodings
/// reach about 2, and taking bits for bytes gives 8.
const PLAUSIBLE_FACTOR: f64 = 3.0;
/// How many times one chunk may be as large as its level's rate implies. Hard scenes reach about 10.
const PLAUSIBLE_PEAK: f64 = 50.0;
/// A difference that the container's own bytes can explain, whatever the factor.
const CONTAINER_RATE: Bitrate = Bitrate::from_kbps(10.0);

pub(super) struct Description {
    pub provenance: Provenance,
    /// Lowest first.
    pub levels: Vec<Level>,
    /// How long each chunk plays; empty if the files do not say.
    pub durations: Vec<Duration>,
    /// What to tell the user if the levels have no rates.
    pub why_unrated: &'static str,
    pub audio: Option<Audio>,
}

/// Sound that a manifest lists apart from the pictures.
pub(super) enum Audio {
    Segments(Video),
    /// Its segments cannot be read, which must not keep the pictures from playing.
    Stated(Option<Bitrate>),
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
        let why_unrated = "the files do not state the levels' rates";
        Description { provenance, levels, durations: Vec::new(), why_unrated, audio: None }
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
        let doubt =
            self.implausible_level(&ladder).or_else(|| self.implausible_chunk(&ladder, usual));
        self.provenance.warnings.extend(doubt);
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
        let audio = self.audio.map(|audio| audio.into_track(&video, path)).transpose()?;
        Arc::make_mut(&mut video.0).audio = audio;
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
    ) -> Result<Duration, String> {
        if self.durations.is_empty() {
            self.durations = vec![given.unwrap_or(USUAL_CHUNK); chunks];
        } else if given.is_some() {
            return Err("the video says how long its chunks are; remove chunk=".to_owned());
        }
        let mut sorted = self.durations.clone();
        sorted.sort();
        check_duration(sorted[0]).and(check_duration(sorted[chunks - 1]))?;
        Ok(sorted[chunks / 2])
    }

    fn settle_ladder(&mut self, given: Option<&[Bitrate]>) -> Result<Vec<Bitrate>, VideoError> {
        let stated: Option<Vec<Bitrate>> = self.levels.iter().map(|level| level.rate).collect();
        match (stated, given) {
            (Some(stated), None) => Ok(stated),
            (Some(stated), Some(given)) => self.pick_levels(given, &stated),
            (None, Some(given)) if given.len() == self.levels.len() => Ok(given.to_vec()),
            (None, Some(given)) => {
                let mismatch =
                    VideoError::LadderLength { given: given.len(), levels: self.levels.len() };
                self.pick_levels(given, &self.mean_rates()).map_err(|_| mismatch)
            }
            (None, None) => {
                self.warn(format!(
                    "{}, so each is its measured mean, with chunks of {:?}; for the nominal ones \
                     set ladder_kbps, or add \":levels=300/750/...\"",
                    self.why_unrated, self.durations[0]
                ));
                Ok(self.mean_rates())
            }
        }
    }

    /// Keeps the levels that `wanted` names among `rates`, and returns their rates.
    fn pick_levels(
        &mut self,
        wanted: &[Bitrate],
        rates: &[Bitrate],
    ) -> Result<Vec<Bitrate>, VideoError> {
        let places = wanted.iter().map(|rate| place_of(*rate, rates));
        let places = places.collect::<Result<Vec<_>, _>>()?;
        if !places.is_sorted_by(|a, b| a < b) {
            return Err(VideoError::LadderOrder);
        }
        self.levels = places.iter().map(|place| self.levels[*place].clone()).collect();
        Ok(places.iter().map(|place| rates[*place]).collect())
    }

    fn mean_rates(&self) -> Vec<Bitrate> {
        let length = self.durations.iter().sum();
        self.levels.iter().map(|level| Bitrate::of(level.total(), length)).collect()
    }

    /// A session is scored by the stated rates and timed by the sizes, so the two must agree.
    fn implausible_level(&self, ladder: &[Bitrate]) -> Option<String> {
        let means = self.mean_rates();
        let factor = |level: usize| {
            let ratio = means[level].bps() / ladder[level].bps();
            ratio.max(ratio.recip())
        };
        let is_far = |level: &usize| {
            let difference = (means[*level].bps() - ladder[*level].bps()).abs();
            factor(*level) > PLAUSIBLE_FACTOR && difference > CONTAINER_RATE.bps()
        };
        let far: Vec<usize> = (0..ladder.len()).filter(is_far).collect();
        let worst = *far.iter().max_by(|a, b| factor(**a).total_cmp(&factor(**b)))?;
        let (mean, stated, factor) = (means[worst], ladder[worst], factor(worst));
        let times = format!("{factor:.*}", usize::from(factor < 10.0));
        let share = if mean > stated { format!("{times} times") } else { format!("1/{times} of") };
        let others = match far.len() {
            1 => String::new(),
            count => format!(", and {count} of the {} levels are far from theirs", ladder.len()),
        };
        Some(format!(
            "by its chunks' sizes, level {worst} is {share} its stated rate ({mean} for \
             {stated}){others}; check the unit of the sizes, and the rates (levels=) and the \
             chunks' length (chunk=) where the files do not state them"
        ))
    }

    /// One size in the wrong unit hardly moves the mean of a long video, and still stalls a session.
    fn implausible_chunk(&self, ladder: &[Bitrate], usual: Duration) -> Option<String> {
        (0..).zip(&self.levels).zip(ladder).find_map(|((number, level), rate)| {
            let factor = |chunk: usize| {
                let implied = rate.max(CONTAINER_RATE).over(self.durations[chunk].max(usual));
                level.sizes[chunk].bits() / implied.bits()
            };
            let chunk = (0..level.sizes.len()).find(|chunk| factor(*chunk) > PLAUSIBLE_PEAK)?;
            Some(format!(
                "chunk {} of level {number} is {:.0} times its stated rate; check its size",
                chunk + 1,
                factor(chunk)
            ))
        })
    }

    /// `[chunk][level]`, if every level has a value for every chunk.
    fn rows<T: Clone>(&self, column: impl Fn(&Level) -> &Vec<T>) -> Option<Vec<Vec<T>>> {
        let row =
            |chunk| self.levels.iter().map(|level| column(level).get(chunk).cloned()).collect();
        (0..self.durations.len()).map(row).collect()
    }
}

impl Audio {
    fn into_track(self, video: &Video, path: &Path) -> Result<Video, VideoError> {
        let rate = match self {
            Audio::Segments(track) => return Ok(track),
            Audio::Stated(rate) => {
                rate.filter(|it| *it <= Bitrate::MAX).unwrap_or(USUAL_AUDIO_RATE)
            }
        };
        let mut track = video.constant_audio(rate)?;
        Arc::make_mut(&mut track.0).provenance.warnings = vec![format!(
            "{}: the audio's segments are missing or unreadable, so filler of {rate} is sent",
            path.display()
        )];
        Ok(track)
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

pub(super) fn check_duration(chunk: Duration) -> Result<(), String> {
    if chunk.is_zero() || chunk > MAX_CHUNK_DURATION {
        return Err("a chunk must last more than no time and at most a day".to_owned());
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
