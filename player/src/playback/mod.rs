//! One viewing of a video, as a state machine that reads no clock. Every engine drives it alike:
//!
//! 1. Wait until [`Playback::next_request`]; the session is over when there is none.
//! 2. [`Playback::decide`] asks the agent, and [`Playback::request`] says what to fetch.
//! 3. [`Playback::complete`] takes the arrival and returns the chunk's record.
//!
//! If [`Playback::leaves_at`] or the end of the run comes first, call [`Playback::stop`].

mod buffer;
mod record;
mod settings;
mod summary;

use std::time::Duration;

pub use buffer::Buffer;
pub use record::ChunkRecord;
pub use settings::{PlaybackSettings, SettingsError};
pub use summary::Summary;
use traces::{DataSize, Time};
use transport::TransportStats;

use crate::agent::{Agent, AgentError, Decision, Download, HISTORY, Observation};
use crate::qoe::Qoe;
use crate::video::{Metric, Video};

/// The state of a session. Neither a step nor a clone allocates.
#[derive(Debug, Clone)]
pub struct Playback {
    video: Video,
    qoe: Qoe,
    settings: PlaybackSettings,
    chunks: usize,
    start: Time,
    /// The next chunk to arrive.
    chunk: usize,
    ready_at: Time,
    buffer: Buffer,
    cap: Duration,
    utility: f64,
    /// The latest downloads, with the newest last.
    history: [Download; HISTORY],
    transport: Option<TransportStats>,
    pending: Option<Request>,
    stopped_at: Option<Time>,
    /// What had arrived of the chunk that a stop interrupted.
    partial: DataSize,
}

/// A chunk to fetch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    pub start: Time,
    pub chunk: usize,
    pub level: usize,
    pub size: DataSize,
}

impl Playback {
    /// A session that starts at time zero.
    pub fn new(video: Video, qoe: Qoe, settings: PlaybackSettings) -> Result<Self, SettingsError> {
        settings.check(&video)?;
        qoe.check(&video)?;
        let playback = Playback {
            chunks: settings.chunks_of(&video),
            video,
            qoe,
            settings,
            start: Time::ZERO,
            chunk: 0,
            ready_at: Time::ZERO,
            buffer: Buffer::holding(Duration::ZERO, Time::ZERO),
            cap: settings.max_buffer,
            utility: 0.0,
            history: [Download::default(); HISTORY],
            transport: None,
            pending: None,
            stopped_at: None,
            partial: DataSize::ZERO,
        };
        Ok(playback.starting_at(Time::ZERO))
    }

    /// Moves the start of a session that has not begun.
    pub fn starting_at(mut self, start: Time) -> Self {
        assert_eq!(self.chunk, 0, "the session has begun");
        self.start = start;
        self.buffer = Buffer::holding(Duration::ZERO, start);
        self.ready_at = self.published_at(0);
        self
    }

    #[inline]
    pub fn video(&self) -> &Video {
        &self.video
    }

    #[inline]
    pub fn qoe(&self) -> &Qoe {
        &self.qoe
    }

    #[inline]
    pub fn settings(&self) -> &PlaybackSettings {
        &self.settings
    }

    /// The most buffer that an agent can expect to see: the cap, or less behind a live edge.
    pub fn fullest_buffer(&self) -> Duration {
        let chunk = self.video.chunk_duration();
        let live = self.settings.live_delay.map(|delay| delay.saturating_sub(chunk).max(chunk));
        live.unwrap_or(Duration::MAX).min(self.settings.max_buffer)
    }

    /// When the next chunk is to be requested, or `None` once the last has come or after a stop.
    #[inline]
    pub fn next_request(&self) -> Option<Time> {
        (self.chunk < self.chunks && self.stopped_at.is_none()).then_some(self.ready_at)
    }

    /// When the viewer leaves, if early.
    #[inline]
    pub fn leaves_at(&self) -> Option<Time> {
        self.settings.leave_after.map(|stay| self.start + stay)
    }

    /// When `chunk` can first be requested: at once, unless the video is live.
    #[inline]
    pub fn published_at(&self, chunk: usize) -> Time {
        self.settings.live_delay.map_or(self.start, |delay| {
            let recorded = self.video.chunk_duration().saturating_mul(chunk as u32 + 1);
            self.start + recorded.saturating_sub(delay)
        })
    }

    /// The buffer as the latest chunk left it; it gives the level at any instant since.
    #[inline]
    pub fn buffer(&self) -> Buffer {
        self.buffer
    }

    /// What an agent knows at the time of the next request.
    #[inline]
    pub fn observation(&self) -> Observation<'_> {
        Observation {
            now: self.ready_at,
            chunk: self.chunk,
            chunks: self.chunks,
            buffer: self.buffer.level_at(self.ready_at),
            max_buffer: self.cap,
            last_level: match self.chunk {
                0 => self.settings.start_level_of(&self.video),
                _ => self.history[HISTORY - 1].level,
            },
            history: &self.history[HISTORY.saturating_sub(self.chunk)..],
            transport: self.transport,
            video: &self.video,
            qoe: &self.qoe,
        }
    }

    /// The start level for the first chunk, and after that the agent's choice, checked.
    pub fn decide(&self, agent: &mut (impl Agent + ?Sized)) -> Result<Decision, AgentError> {
        let observation = self.observation();
        if self.chunk == 0 {
            return Ok(Decision::level(observation.last_level));
        }
        let decision = agent.decide(&observation)?;
        if decision.level >= self.video.levels() {
            return Err(AgentError::Level { level: decision.level, top: self.video.levels() - 1 });
        }
        Ok(decision)
    }

    /// Starts the next download at `now`. The level must be one of the video's.
    #[inline]
    pub fn request(&mut self, now: Time, decision: Decision) -> Request {
        if let Some(cap) = decision.max_buffer {
            self.cap = cap.min(self.settings.max_buffer);
        }
        let (chunk, level) = (self.chunk, decision.level);
        *self.pending.insert(Request {
            start: now,
            chunk,
            level,
            size: self.video.size(chunk, level),
        })
    }

    /// The requested chunk's last byte arrived at `now`.
    #[inline]
    pub fn complete(&mut self, now: Time, transport: Option<TransportStats>) -> ChunkRecord {
        let Request { start, chunk, level, size } =
            self.pending.take().expect("a chunk was requested");
        let stall = self.buffer.add(now, self.video.duration_of(chunk));
        self.chunk += 1;
        self.ready_at = self.buffer.room_at(now, self.cap);
        if self.chunk < self.chunks {
            self.ready_at = self.ready_at.max(self.published_at(self.chunk));
        }
        let utility = self.qoe.utility_of(&self.video, chunk, level);
        let previous = if chunk == 0 { utility } else { self.utility };
        self.utility = utility;
        self.transport = transport;

        let (download, buffer) = (now - start, self.buffer.level_at(self.ready_at));
        self.history.copy_within(1.., 0);
        self.history[HISTORY - 1] =
            Download { start, level, size, duration: download, stall, buffer };
        let quality = |metric| self.video.quality(metric, chunk).map(|scores| scores[level]);
        ChunkRecord {
            chunk,
            start,
            level,
            bitrate: self.video.ladder()[level],
            size,
            download,
            stall,
            wait: self.ready_at - now,
            buffer,
            max_buffer: self.cap,
            reward: self.qoe.reward(utility, previous, stall.as_secs_f64()),
            vmaf: quality(Metric::Vmaf),
            ssim_db: quality(Metric::SsimDb),
            transport,
        }
    }

    /// Ends the session early, with `received` bytes of an unfinished download.
    pub fn stop(&mut self, now: Time, received: DataSize) {
        self.pending = None;
        self.partial += received;
        self.stopped_at.get_or_insert(now);
    }
}
