//! What a scenario says about one viewing.

use std::time::Duration;

use crate::qoe::MissingQuality;
use crate::video::Video;

/// The longest session, in chunks.
const MAX_CHUNKS: usize = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PlaybackSettings {
    /// How many chunks to play; the whole video when absent.
    pub chunks: Option<usize>,
    /// The level of the first chunk; the second lowest when absent.
    pub start_level: Option<usize>,
    /// The player waits while it holds more than this. An agent may set a lower cap.
    pub max_buffer: Duration,
    /// How long after the session's start the viewer leaves.
    pub leave_after: Option<Duration>,
    /// Makes chunks appear in real time, with the viewer joining this far behind the live edge.
    pub live_delay: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SettingsError {
    #[error("chunks is {wanted}; with this video it must be from 1 to {most}")]
    Chunks { wanted: usize, most: usize },
    #[error("start_level is {wanted}; this video has levels 0 to {top}")]
    StartLevel { wanted: usize, top: usize },
    #[error("max_buffer is zero; give the player some buffer, such as \"60s\"")]
    MaxBuffer,
    #[error(transparent)]
    Quality(#[from] MissingQuality),
}

impl Default for PlaybackSettings {
    fn default() -> Self {
        PlaybackSettings {
            chunks: None,
            start_level: None,
            max_buffer: Duration::from_secs(60),
            leave_after: None,
            live_delay: None,
        }
    }
}

impl PlaybackSettings {
    /// Live television as Puffer serves it: a 15 s buffer, which the viewer has room to fill.
    pub fn live() -> Self {
        let buffer = Duration::from_secs(15);
        PlaybackSettings { max_buffer: buffer, live_delay: Some(buffer), ..Self::default() }
    }

    /// The number of chunks in a whole session of `video`.
    #[inline]
    pub fn chunks_of(&self, video: &Video) -> usize {
        self.chunks.unwrap_or(video.chunks())
    }

    pub(super) fn start_level_of(&self, video: &Video) -> usize {
        self.start_level.unwrap_or(1.min(video.levels() - 1))
    }

    pub(super) fn check(&self, video: &Video) -> Result<(), SettingsError> {
        let most = if video.is_endless() { MAX_CHUNKS } else { video.chunks() };
        let (chunks, level) = (self.chunks_of(video), self.start_level_of(video));
        if !(1..=most).contains(&chunks) {
            return Err(SettingsError::Chunks { wanted: chunks, most });
        }
        if level >= video.levels() {
            return Err(SettingsError::StartLevel { wanted: level, top: video.levels() - 1 });
        }
        if self.max_buffer.is_zero() {
            return Err(SettingsError::MaxBuffer);
        }
        Ok(())
    }
}
