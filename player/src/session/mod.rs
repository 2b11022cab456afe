//! The player that every engine drives: a state machine that reads no clock and owns no socket.
//!
//! 1. Call [`Player::poll`] until it has no more [`Command`]s, and carry them out.
//! 2. Wait until [`Player::next_wakeup`], or until a download or a live part of one has arrived.
//! 3. Tell it what has come, with [`Player::received`] and [`Player::complete`], and go to 1.
//!
//! Once it [is over](Player::is_over), or to end it early, [`Player::finish`] gives the
//! [`Viewing`]. That is worked out from a [`Log`] alone, so a real player's log is scored alike.

mod live;
mod log;
mod options;
mod playhead;
mod playing;
mod requests;
mod rules;
mod track;
mod viewing;

use std::time::Duration;

use base::{Bitrate, DataSize, Time};
pub use live::{CatchUp, Delays, Parts};
pub use log::{Log, Outcome, Stream, Transfer};
pub use options::{Options, OptionsError, Seek};
use playhead::Playhead;
pub use playhead::State;
use rules::Abandonment;
pub use rules::check_abandonment;
use track::{Fetching, Track};
use transport::TransportStats;
pub use viewing::{Details, Scores, Viewing};

use crate::agent::{Agent, AgentError, Download, HISTORY, LiveState, Observation};
use crate::playback::Playback;

/// One viewing of a video. Each stream has at most one request under way.
#[derive(Debug, Clone)]
pub struct Player {
    /// The video, the QoE and the settings. It is never stepped.
    playback: Playback,
    options: Options,
    delays: Delays,
    /// How long the chunks of the session play.
    length: Duration,
    now: Time,
    playhead: Playhead,
    video: Track,
    audio: Option<Track>,
    cap: Duration,
    history: Vec<Download>,
    /// Where the latest of those is in the log.
    latest: Option<usize>,
    /// How long the viewer had waited in all when it arrived.
    waited: Duration,
    transport: Option<TransportStats>,
    bitrate: Bitrate,
    /// The level at which an abandoned chunk is to be fetched again.
    retry: Option<usize>,
    abandonment: Abandonment,
    abandoned_at: Option<Time>,
    /// When the agent is next told of the video's download, and how often.
    report: Option<(Time, Duration)>,
    seeks_done: usize,
    next_catch_up: Time,
    /// A stall has emptied the buffer, which has yet to recover enough for catching up.
    is_recovering: bool,
    ended_at: Option<Time>,
    transfers: Vec<Transfer>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Command {
    Fetch(Fetch),
    /// Gives up the stream's request.
    Cancel(Stream),
}

/// A segment to request.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Fetch {
    pub stream: Stream,
    pub chunk: usize,
    pub level: usize,
    pub size: DataSize,
    /// If it is sent in parts as they are made. The player must hear of each as it arrives.
    pub parts: Option<Parts>,
    /// Whether its bytes must be counted as they come.
    pub is_watched: bool,
}

/// What a live view shows.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Status {
    /// How many chunks have arrived.
    pub chunks: usize,
    /// The nominal rate of the latest chunk requested.
    pub bitrate: Bitrate,
    pub buffer: Duration,
    pub audio_buffer: Option<Duration>,
    pub is_stalled: bool,
    pub live: Option<LiveState>,
    /// When a download was last abandoned.
    pub abandoned_at: Option<Time>,
}

impl Player {
    /// `playback` must not have begun.
    pub fn new(playback: Playback, options: Options) -> Result<Player, OptionsError> {
        options.check(&playback)?;
        let (video, start) = (playback.video(), playback.start());
        let chunks = playback.settings().chunks_of(video);
        let length = video.start_of(chunks);
        let audio = options.audio.as_ref().map(|audio| {
            let needed = audio.chunk_at(length - Duration::from_nanos(1)) + 1;
            let chunks = if audio.is_endless() { needed } else { needed.min(audio.chunks()) };
            Track::new(Stream::Audio, audio.clone(), chunks)
        });
        let mut player = Player {
            video: Track::new(Stream::Video, video.clone(), chunks),
            audio,
            cap: playback.settings().max_buffer,
            playback,
            options,
            delays: Delays::default(),
            length,
            now: start,
            playhead: Playhead::new(start),
            history: Vec::with_capacity(chunks.min(256)),
            latest: None,
            waited: Duration::ZERO,
            transport: None,
            bitrate: Bitrate::ZERO,
            retry: None,
            abandonment: Abandonment::default(),
            abandoned_at: None,
            report: None,
            seeks_done: 0,
            next_catch_up: start,
            is_recovering: false,
            ended_at: None,
            transfers: Vec::with_capacity(chunks.min(256)),
        };
        player.video.due = player.available_at(&player.video);
        Ok(player)
    }

    /// Tells it the path's own delay, so that it can tell a live part's download from the wait.
    pub fn over(self, delays: Delays) -> Player {
        Player { delays, ..self }
    }

    pub fn playback(&self) -> &Playback {
        &self.playback
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Everything has arrived and no seek is to come, or the viewer has left.
    pub fn is_over(&self) -> bool {
        self.ended_at.is_some() || self.playback.leaves_at().is_some_and(|at| self.now >= at)
    }

    /// When to [`poll`](Self::poll) again if nothing arrives. `Time::MAX` for never.
    pub fn next_wakeup(&self) -> Time {
        // A stall needs no action, so it is noticed when something else happens.
        let event = self.next_event(Time::ZERO).map(|(at, _)| at);
        let watch = self.video.fetching.as_ref().and_then(|_| {
            self.report.map(|(at, _)| at).into_iter().chain(self.abandonment.next_look()).min()
        });
        let video = self.video.is_free().then_some(self.video.due);
        let times = [event, watch, video, self.audio_due(), self.playback.leaves_at()];
        times.into_iter().flatten().min().unwrap_or(Time::MAX)
    }

    /// The next thing to do at `now`, if there is one.
    pub fn poll(
        &mut self,
        now: Time,
        agent: &mut (impl Agent + ?Sized),
    ) -> Result<Option<Command>, AgentError> {
        self.advance(now, true);
        if now < self.now || self.is_over() {
            return Ok(None);
        }
        self.watch(agent)?;
        for track in [Some(&mut self.video), self.audio.as_mut()].into_iter().flatten() {
            if std::mem::take(&mut track.must_cancel) {
                return Ok(Some(Command::Cancel(track.stream)));
            }
        }
        Ok(self.request_video(agent)?.or_else(|| self.request_audio()).map(Command::Fetch))
    }

    /// The request has only now left, since the agent took time to think.
    pub fn sent(&mut self, now: Time, stream: Stream) {
        if let Some(fetching) = self.fetching(stream) {
            fetching.sent(now);
        }
    }

    /// The response has `size` bytes, whatever the video said.
    pub fn expect(&mut self, stream: Stream, size: DataSize) {
        if let Some(fetching) = self.fetching(stream) {
            fetching.fetch.size = size;
        }
    }

    /// `size` bytes of the stream's download have arrived so far.
    pub fn received(&mut self, now: Time, stream: Stream, size: DataSize) {
        // These bytes count even if something that was due by now ends the download.
        if let Some(fetching) = self.fetching(stream) {
            fetching.received = size;
        }
        self.advance(now, false);
        let track =
            if stream == Stream::Video { Some(&mut self.video) } else { self.audio.as_mut() };
        if track.is_some_and(|track| track.take_parts(self.now, &self.delays)) {
            self.feed(self.now);
        }
    }

    /// The stream's download is whole, at `size` bytes. `transport` is its sender's state.
    pub fn complete(
        &mut self,
        now: Time,
        stream: Stream,
        size: DataSize,
        transport: Option<TransportStats>,
    ) {
        self.received(now, stream, size);
        let (now, position) = (self.now, self.position());
        let track =
            if stream == Stream::Video { Some(&mut self.video) } else { self.audio.as_mut() };
        let Some(index) = track.and_then(|it| it.complete(now, position, &mut self.transfers))
        else {
            return;
        };
        self.feed(now);
        self.schedule_audio(stream);
        if stream == Stream::Video {
            let audio_buffer = self.audio.as_ref().map(|audio| audio.level(position));
            let (transfer, waited) = (&mut self.transfers[index], self.playhead.waited(now));
            (transfer.transport, transfer.audio_buffer) = (transport, audio_buffer);
            self.history.push(Download {
                start: transfer.start,
                level: transfer.level,
                size,
                duration: (now - transfer.start).saturating_sub(transfer.idle),
                stall: waited - std::mem::replace(&mut self.waited, waited),
                buffer: Duration::ZERO,
            });
            (self.latest, self.transport) = (Some(index), transport);
            self.schedule_video();
        }
        self.note_end(now);
    }

    /// Ends the session, early unless everything has arrived.
    pub fn finish(mut self, now: Time) -> Viewing {
        self.advance(now, true);
        let end = self.ended_at.unwrap_or(self.now);
        let left_at = if self.ended_at.is_some() { self.playback.leaves_at() } else { Some(end) };
        let position = left_at.map_or(self.length, |at| self.playhead.position(at));
        self.video.give_up(end, position, Outcome::Interrupted, &mut self.transfers);
        if let Some(audio) = &mut self.audio {
            audio.give_up(end, position, Outcome::Interrupted, &mut self.transfers);
            audio.skip(position..self.length, &mut self.transfers);
        }
        let log = Log {
            transfers: self.transfers,
            is_cut_short: self.ended_at.is_none(),
            unplayed: self.video.next_at.saturating_sub(position),
            spans: self.playhead.into_spans(end),
        };
        Viewing::new(&self.playback, &self.options, log)
    }

    /// How things stand at any instant until something more arrives.
    pub fn status(&self, now: Time) -> Status {
        let position = self.playhead.position(now);
        Status {
            chunks: self.history.len(),
            bitrate: self.bitrate,
            buffer: self.video.level(position),
            audio_buffer: self.audio.as_ref().map(|audio| audio.level(position)),
            is_stalled: self.playhead.is_stalled(now),
            live: self.live_state(now, position),
            abandoned_at: self.abandoned_at,
        }
    }

    fn position(&self) -> Duration {
        self.playhead.position(self.now)
    }

    fn fetching(&mut self, stream: Stream) -> Option<&mut Fetching> {
        match stream {
            Stream::Video => self.video.fetching.as_mut(),
            Stream::Audio => self.audio.as_mut()?.fetching.as_mut(),
        }
    }

    fn live_state(&self, now: Time, position: Duration) -> Option<LiveState> {
        Some(LiveState {
            latency: self.playback.latency(now, position)?,
            target: self.options.catch_up.map(|catch_up| catch_up.target),
            speed: self.playhead.speed(),
            round_trip: self.transport.map_or(self.delays.round_trip(now), |it| it.smoothed_rtt),
        })
    }

    fn observation(&self) -> Observation<'_> {
        let (position, usual) = (self.position(), self.playback.observation());
        let last_level = self.video.buffered.last().map(|chunk| chunk.level);
        let last_level = last_level.or(self.history.last().map(|download| download.level));
        Observation {
            now: self.now,
            chunk: self.video.next,
            buffer: self.video.level(position),
            max_buffer: self.cap,
            last_level: last_level.unwrap_or(usual.last_level),
            history: &self.history[self.history.len().saturating_sub(HISTORY)..],
            transport: self.transport,
            position,
            buffered: self.video.ahead_of(position),
            audio_buffer: self.audio.as_ref().map(|audio| audio.level(position)),
            live: self.live_state(self.now, position),
            ..usual
        }
    }
}
