//! A plain viewing, stepped a whole chunk at a time, as trainers and planners need it. A
//! [`Player`](crate::session::Player) with no options plays the same session by events.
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
pub(crate) use summary::Remainder;
pub use summary::Summary;
use traces::{DataSize, Time};
use transport::TransportStats;

use crate::agent::{Agent, AgentError, Decision, Download, HISTORY, LiveState, Observation};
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
    /// How far into the video that chunk begins.
    fetched: Duration,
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
            fetched: Duration::ZERO,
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
        self.settings.live_delay.map_or(self.start, |_| {
            self.recorded_at(self.video.chunk_duration().saturating_mul(chunk as u32 + 1))
        })
    }

    /// When the video exists as far as `position`, or the session starts if that is later.
    #[inline]
    pub(crate) fn recorded_at(&self, position: Duration) -> Time {
        self.start + position.saturating_sub(self.settings.live_delay.unwrap_or(Duration::MAX))
    }

    /// How far behind the live edge a viewer is who is at `position`, if the video is live.
    #[inline]
    pub fn latency(&self, now: Time, position: Duration) -> Option<Duration> {
        let edge = self.settings.live_delay?.saturating_add(now - self.start);
        Some(edge.saturating_sub(position))
    }

    #[inline]
    pub fn start(&self) -> Time {
        self.start
    }

    /// The buffer as the latest chunk left it; it gives the level at any instant since.
    #[inline]
    pub fn buffer(&self) -> Buffer {
        self.buffer
    }

    /// What an agent knows at the time of the next request.
    #[inline]
    pub fn observation(&self) -> Observation<'_> {
        let buffer = self.buffer.level_at(self.ready_at);
        let position = self.fetched.saturating_sub(buffer);
        Observation {
            now: self.ready_at,
            chunk: self.chunk,
            chunks: self.chunks,
            buffer,
            max_buffer: self.cap,
            last_level: match self.chunk {
                0 => self.settings.start_level_of(&self.video),
                _ => self.history[HISTORY - 1].level,
            },
            history: &self.history[HISTORY.saturating_sub(self.chunk)..],
            transport: self.transport,
            video: &self.video,
            qoe: &self.qoe,
            position,
            buffered: &[],
            audio_buffer: None,
            live: self.latency(self.ready_at, position).map(|latency| LiveState {
                latency,
                target: None,
                speed: 1.0,
                round_trip: self.transport.map_or(Duration::ZERO, |stats| stats.smoothed_rtt),
            }),
        }
    }

    /// The agent's choice, checked. It may leave the first chunk to the start level.
    pub fn decide(&self, agent: &mut (impl Agent + ?Sized)) -> Result<Decision, AgentError> {
        self.observation().ask(agent, false)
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
        let length = self.video.duration_of(chunk);
        let stall = self.buffer.add(now, length);
        self.fetched += length;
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
