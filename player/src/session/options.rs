//! What a player can do beyond fetching one whole chunk after another.

use std::str::FromStr;
use std::time::Duration;

use base::units::parse_duration;

use super::CatchUp;
use crate::playback::Playback;
use crate::qoe::twitch::LivePenalty;
use crate::video::Video;

/// With parts, what must be in the buffer before it plays: dash.js's threshold for a stall.
const LOW_LATENCY_BUFFER: Duration = Duration::from_millis(300);
const SHORTEST_PART: Duration = Duration::from_millis(1);

/// The default is the plain player of the ABR literature.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// A second stream, of which the lowest level is played.
    pub audio: Option<Video>,
    /// Abandons slow downloads by dash.js's rule.
    pub abandon: bool,
    /// Fetches buffered chunks again when the agent picks a higher level.
    pub replace: bool,
    /// Has the agent [decide](crate::abr::Agent::decide) the first chunk too, with no history.
    pub agent_starts: bool,
    /// What must be in the buffer before it plays, at the start and after a seek.
    pub startup_buffer: Option<Duration>,
    /// In the order in which the viewer makes them.
    pub seeks: Vec<Seek>,
    pub catch_up: Option<CatchUp>,
    /// Live segments are sent in parts of about this length, as they are made.
    pub part: Option<Duration>,
    pub live_penalty: Option<LivePenalty>,
}

/// When the picture gets to `from`, the viewer jumps to `to`. It is written `20s to 90s`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seek {
    pub from: Duration,
    pub to: Duration,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum OptionsError {
    #[error("startup_buffer is {wanted:?}, more than the {most:?} of max_buffer; lower it")]
    StartupBuffer { wanted: Duration, most: Duration },
    #[error(
        "the seek from {:?} to {:?} lies outside the video, which ends at {length:?}",
        seek.from, seek.to
    )]
    SeekOutside { seek: Seek, length: Duration },
    #[error(
        "the viewer never gets to {from:?}, since the seek before leads to {after:?}; list the \
         seeks in the order in which they happen"
    )]
    SeekOrder { from: Duration, after: Duration },
    #[error("a live video has no seeks; remove seek, or the keys that make it live")]
    SeekInLive,
    #[error("this is for a live video; set low_latency = true, target_latency or live = true")]
    NotLive,
    #[error("a part must last from {SHORTEST_PART:?} to the {most:?} of a chunk")]
    Part { most: Duration },
    #[error("the speed may change by a share from 0 to 0.9, such as 0.1 or \"10%\"")]
    SpeedChange,
}

impl Options {
    /// Whether stepping the [`Playback`] gives the same session, for an agent that only decides.
    pub fn is_plain(&self) -> bool {
        *self == Options::default()
    }

    pub fn check(&self, playback: &Playback) -> Result<(), OptionsError> {
        let (video, settings) = (playback.video(), playback.settings());
        if let Some(wanted) = self.startup_buffer.filter(|it| *it > settings.max_buffer) {
            return Err(OptionsError::StartupBuffer { wanted, most: settings.max_buffer });
        }
        let needs_live =
            self.part.is_some() || self.catch_up.is_some() || self.live_penalty.is_some();
        match settings.live_delay {
            None if needs_live => return Err(OptionsError::NotLive),
            Some(_) if !self.seeks.is_empty() => return Err(OptionsError::SeekInLive),
            _ => {}
        }
        let most = video.chunk_duration();
        if self.part.is_some_and(|part| !(SHORTEST_PART..=most).contains(&part)) {
            return Err(OptionsError::Part { most });
        }
        if self.catch_up.is_some_and(|it| !(0.0..=0.9).contains(&it.max_speed_change)) {
            return Err(OptionsError::SpeedChange);
        }
        let (mut after, length) = (Duration::ZERO, video.start_of(settings.chunks_of(video)));
        for seek in &self.seeks {
            if seek.from > length || seek.to >= length {
                return Err(OptionsError::SeekOutside { seek: *seek, length });
            }
            if seek.from < after {
                return Err(OptionsError::SeekOrder { from: seek.from, after });
            }
            after = seek.to;
        }
        Ok(())
    }

    pub(super) fn start_buffer(&self) -> Duration {
        self.startup_buffer.unwrap_or(self.resume_buffer())
    }

    /// What ends a stall. One part would begin the next stall a frame later.
    pub(super) fn resume_buffer(&self) -> Duration {
        let most = self.catch_up.map_or(Duration::MAX, |catch_up| catch_up.target / 2);
        self.part.map_or(Duration::ZERO, |_| LOW_LATENCY_BUFFER.min(most))
    }
}

impl FromStr for Seek {
    type Err = String;

    fn from_str(text: &str) -> Result<Seek, String> {
        let lower = text.to_lowercase();
        let (from, to) = lower.split_once("to").or(lower.split_once("->")).ok_or_else(|| {
            format!(
                "{:?} is no seek; write where from and where to, as in \"20s to 90s\"",
                text.trim()
            )
        })?;
        let place = |text: &str| parse_duration(text.trim()).map_err(|error| error.to_string());
        Ok(Seek { from: place(from)?, to: place(to)? })
    }
}
