//! Follows a real player's session from its page's reports, to the log that the built-in player keeps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use base::{DataSize, Time};
use player::abr::{Download, HISTORY, LiveState, Observation, Progress};
use player::http::{Live, LiveVideo};
use player::playback::Playback;
use player::session::{Log, Options, Outcome, State, Status, Stream, Transfer};
use serde::Deserialize;
use transport::TransportStats;

use crate::browser::page;
use crate::browser::site::{Site, Track};

/// A smaller step of the playhead is the browser's rounding, and no jump.
const LEAST_JUMP: Duration = Duration::from_millis(250);
/// A picture that starts may step ahead by almost this much at once.
const LEAST_UNSEEN_PLAY: Duration = Duration::from_millis(100);
/// How long the picture may take to move again once everything has come.
const RESUMING: Duration = Duration::from_secs(1);
/// With this much to play, only a lack of CPU holds the picture back.
const AMPLE_SECONDS: f64 = 1.0;
/// How far playback may fall behind for that reason: so many seconds, and this share of the time.
const TOLERATED_SECONDS: f64 = 0.5;
const TOLERATED_SHARE: f64 = 0.01;

/// What `watch.js` and `players.js` send. Times are the link's, in seconds.
#[derive(Debug, Deserialize)]
pub struct Report {
    at: f64,
    position: f64,
    #[serde(flatten)]
    event: Event,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Event {
    Requested {
        id: u64,
        audio: bool,
        level: usize,
        chunk: usize,
        cap: f64,
    },
    Ended {
        id: u64,
        whole: bool,
        bytes: u64,
        idle: f64,
    },
    Playing {
        speed: f64,
    },
    Still,
    /// The viewer jumps.
    Seeking,
    Tick(Tick),
    GaveUp {
        reason: String,
    },
    Decide,
    Progress {
        progress: Vec<(u64, u64)>,
    },
}

#[derive(Debug, Deserialize)]
struct Tick {
    lag: f64,
    /// The speed at which the player wants the picture to move, and the seconds that it could.
    speed: f64,
    playable: f64,
    /// The bytes so far of each request.
    progress: Vec<(u64, u64)>,
}

/// What the page waits to be told by the agent.
pub enum Question {
    Level {
        agent_starts: bool,
    },
    /// `None` if the download has ended since.
    Abandon(Option<Progress>),
}

/// What an agent is shown, in a form that can go to its thread.
pub struct Situation {
    now: Time,
    chunk: usize,
    position: Duration,
    buffer: Duration,
    audio_buffer: Option<Duration>,
    cap: Duration,
    history: Vec<Download>,
    transport: Option<TransportStats>,
    live: Option<LiveState>,
}

/// The segments of one stream that have come whole.
struct Loaded<'a> {
    track: &'a Track,
    has: Vec<bool>,
}

pub struct Witness<'a> {
    playback: &'a Playback,
    options: &'a Options,
    video: Loaded<'a>,
    audio: Option<Loaded<'a>>,
    log: Log,
    /// The requests under way, as they would be logged if they ended now.
    pending: BTreeMap<u64, Transfer>,
    /// The place in the log of the latest whole chunk, until the next is requested.
    waiting: Option<usize>,
    history: Vec<Download>,
    now: Time,
    position: Duration,
    /// The picture's state and speed, and when and where they began.
    picture: (State, f64, Time, Duration),
    /// When and where it was last known to move.
    last_moving: (Time, Duration),
    /// When the latest report came, if it was a question for a level.
    asked_at: Option<Time>,
    jumps: Vec<Range<Duration>>,
    seeks: usize,
    cap: Duration,
    level: usize,
    abandoned_at: Option<Time>,
    gave_up: Option<String>,
    last_tick: Option<(Time, Duration, Tick)>,
    lag: f64,
    /// How far playback has fallen behind with plenty to play, in seconds.
    behind: f64,
}

impl Report {
    pub fn is_tick(&self) -> bool {
        matches!(self.event, Event::Tick(_))
    }
}

impl<'a> Witness<'a> {
    pub fn new(playback: &'a Playback, options: &'a Options, site: &'a Site) -> Witness<'a> {
        let loaded = |track: &'a Track| Loaded { track, has: vec![false; track.chunks()] };
        let (mut log, start) = (Log::default(), playback.start());
        log.saw(start, State::Starting, Duration::ZERO, 1.0);
        Witness {
            playback,
            options,
            video: loaded(&site.video),
            audio: site.audio.as_ref().map(loaded),
            log,
            pending: BTreeMap::new(),
            waiting: None,
            history: Vec::new(),
            now: start,
            position: Duration::ZERO,
            picture: (State::Starting, 1.0, start, Duration::ZERO),
            last_moving: (start, Duration::ZERO),
            asked_at: None,
            jumps: Vec::new(),
            seeks: 0,
            cap: playback.settings().max_buffer,
            level: playback.observation().last_level,
            abandoned_at: None,
            gave_up: None,
            last_tick: None,
            lag: 0.0,
            behind: 0.0,
        }
    }

    /// `sender` is the origin's state now.
    pub fn hear(&mut self, report: Report, sender: Option<TransportStats>) -> Option<Question> {
        self.now = self.now.max(Time::from_secs_f64(report.at));
        self.catch_up_to(span(report.position));
        match report.event {
            Event::Requested { id, audio, level, chunk, cap } => {
                self.cap = span(cap);
                self.requested(id, if audio { Stream::Audio } else { Stream::Video }, chunk, level);
            }
            Event::Ended { id, whole, bytes, idle } => {
                let mut transfer = self.pending.remove(&id)?;
                (transfer.size, transfer.idle) = (DataSize::from_bytes(bytes), span(idle));
                self.ended(transfer, whole, sender);
            }
            Event::Playing { speed } => {
                self.last_moving = (self.now, self.position);
                self.see(self.now, State::Playing, speed);
            }
            // It has yet to move after the start or a seek.
            Event::Still if matches!(self.picture.0, State::Starting | State::Seeking) => {}
            Event::Still if self.picture.0 == State::Playing => {
                // The page says so late if it was waiting for the agent.
                let (then, from) = self.last_moving;
                let played = self.position.saturating_sub(from).div_f64(self.picture.1);
                self.see(self.now.min(then + played), State::Stalled, 1.0);
            }
            Event::Still => self.see(self.now, State::Stalled, 1.0),
            Event::Seeking => {
                self.seeks += 1;
                self.see(self.now, State::Seeking, 1.0);
            }
            Event::Tick(tick) => self.tick(tick),
            Event::GaveUp { reason } => self.gave_up = Some(reason),
            Event::Decide => {
                self.asked_at = Some(self.now);
                self.close_wait(self.now);
                return Some(Question::Level { agent_starts: self.options.agent_starts });
            }
            Event::Progress { progress } => {
                self.note_progress(&progress);
                let progress =
                    self.pending.values().find(|it| it.stream == Stream::Video).map(|it| {
                        let size = self.playback.video().size(it.chunk, it.level);
                        let mut progress =
                            Progress::new(it.chunk, it.level, size, it.size, self.now - it.start);
                        progress.is_replacement = it.is_replacement;
                        progress
                    });
                return Some(Question::Abandon(progress));
            }
        }
        None
    }

    pub fn situation(&self) -> Situation {
        let mut history = self.history[self.history.len().saturating_sub(HISTORY)..].to_vec();
        history
            .last_mut()
            .into_iter()
            .for_each(|last| last.buffer = self.video.level(self.position));
        let transport = self.log.transfers.iter().rev().find_map(|it| it.transport);
        Situation {
            now: self.now,
            chunk: self.video.next(self.position),
            position: self.position,
            buffer: self.video.level(self.position),
            audio_buffer: self.audio_buffer(),
            cap: self.cap,
            history,
            transport,
            live: self.live_state(transport),
        }
    }

    pub fn status(&self, sender: Option<TransportStats>) -> (Live, Status) {
        let mut status = Status::default();
        status.chunks = self.history.len();
        status.bitrate = self.playback.video().ladder()[self.level];
        status.buffer = self.video.level(self.position);
        status.audio_buffer = self.audio_buffer();
        status.is_stalled = self.picture.0 == State::Stalled;
        status.live = self.live_state(sender);
        status.abandoned_at = self.abandoned_at;
        let Status { chunks, bitrate, buffer, is_stalled: stalled, .. } = status;
        let video = Some(LiveVideo { chunks, bitrate, buffer, stalled });
        (Live { time: self.now, sender, video, ..Live::default() }, status)
    }

    /// When the session ended, if it has: with all the rest of the video there and playing, or with
    /// a player that gave up.
    pub fn end(&self) -> Option<Time> {
        let last_arrival = self.log.transfers.last().map_or(self.now, |it| it.end);
        let has_resumed = self.picture.0 == State::Playing || self.now - last_arrival > RESUMING;
        (self.gave_up.is_some() || (self.has_all() && has_resumed)).then_some(self.now)
    }

    pub fn gave_up(&self) -> Option<&str> {
        self.gave_up.as_deref()
    }

    pub fn has_chunks(&self) -> bool {
        !self.history.is_empty()
    }

    /// How the browser did not keep up, if it did not.
    pub fn shortfall(&self) -> Option<String> {
        let tolerated =
            TOLERATED_SECONDS + TOLERATED_SHARE * (self.now - self.playback.start()).as_secs_f64();
        page::shortfall(span(self.lag)).or_else(|| {
            (self.behind > tolerated).then(|| {
                format!(
                    "the browser's playback fell {:.1} s behind with video to play",
                    self.behind
                )
            })
        })
    }

    pub fn into_log(mut self, end: Time) -> Log {
        let (state, speed, ..) = self.picture;
        if state == State::Playing {
            self.position += (end - self.now).mul_f64(speed);
        }
        self.now = end;
        self.log.is_cut_short = !self.has_all();
        if self.log.is_cut_short {
            self.close_wait(end);
            self.log.unplayed = self.video.level(self.position);
        } else if let Some(leaves) = self.playback.leaves_at() {
            self.log.unplayed = self.video.level(self.position).saturating_sub(leaves - end);
        }
        for transfer in std::mem::take(&mut self.pending).into_values() {
            self.ended(transfer, false, None);
        }
        for transfer in
            self.log.transfers.iter_mut().filter(|it| it.stream == Stream::Video && is_whole(it))
        {
            let [from, to] = [0, 1].map(|next| self.video.track.start_of(transfer.chunk + next));
            for jump in &self.jumps {
                transfer.skip(jump.end.min(to).saturating_sub(jump.start.max(from)), to - from);
            }
        }
        self.log.close(end);
        self.log
    }

    /// While the page waits for the agent, the picture may start unreported, and even stop again.
    fn catch_up_to(&mut self, position: Duration) {
        let played = position.saturating_sub(self.position);
        let has_played = |at: &Time| played.min(self.now - *at) > LEAST_UNSEEN_PLAY;
        let began =
            self.asked_at.take().filter(has_played).filter(|_| self.picture.0 != State::Playing);
        if let Some(began) = began {
            self.last_moving = (began, self.position);
            self.see(began, State::Playing, 1.0);
        }
        self.position = position;
        if let Some(stopped) = began.map(|at| at + played).filter(|at| self.now - *at > LEAST_JUMP)
        {
            self.see(stopped, State::Stalled, 1.0);
        }
    }

    fn requested(&mut self, id: u64, stream: Stream, chunk: usize, level: usize) {
        let Some(&is_replacement) = self.loaded(stream).and_then(|it| it.has.get(chunk)) else {
            return;
        };
        let mut transfer = Transfer::new(
            stream,
            chunk,
            level,
            self.now..self.now,
            DataSize::ZERO,
            Outcome::Interrupted,
        );
        transfer.is_replacement = is_replacement;
        self.pending.insert(id, transfer);
        if stream == Stream::Audio {
            return;
        }
        self.level = level;
        self.close_wait(self.now);
        // No player says why it broke off a download, but what it asks for next does.
        let video = self.playback.video();
        let last = self.log.transfers.iter_mut().rfind(|it| it.stream == Stream::Video);
        let was_too_slow = |it: &&mut Transfer| {
            it.size < video.size(it.chunk, it.level)
                && !is_whole(it)
                && level < it.level
                && (it.chunk == chunk || it.is_replacement)
        };
        if let Some(last) = last.filter(was_too_slow) {
            (last.outcome, self.abandoned_at) = (Outcome::Abandoned, Some(last.end));
        }
    }

    fn ended(&mut self, mut transfer: Transfer, whole: bool, sender: Option<TransportStats>) {
        let Transfer { stream, chunk, level, start, size, .. } = transfer;
        transfer.end = self.now;
        // A replacement counts only if most of its chunk is still to be shown.
        let middle = (self.video.track.start_of(chunk) + self.video.track.start_of(chunk + 1)) / 2;
        let is_late =
            transfer.is_replacement && (stream == Stream::Audio || self.position > middle);
        let whole = whole && !is_late;
        match (whole, transfer.is_replacement) {
            (true, false) => transfer.outcome = Outcome::Whole,
            (true, true) => transfer.outcome = Outcome::Replacement,
            (false, _) => transfer.wasted = size,
        }
        if whole {
            self.loaded(stream).into_iter().for_each(|it| it.has[chunk] = true);
        }
        if whole && stream == Stream::Video {
            let (state, _, since, _) = self.picture;
            let after = self.history.last().map_or(since, |it| since.max(it.start + it.duration));
            let stall = if matches!(state, State::Starting | State::Stalled) {
                self.now - after
            } else {
                Duration::ZERO
            };
            let (duration, buffer) =
                ((self.now - start).saturating_sub(transfer.idle), self.video.level(self.position));
            self.history.push(Download { start, level, size, duration, stall, buffer });
            (transfer.buffer, transfer.max_buffer) = (buffer, self.cap);
            (transfer.audio_buffer, transfer.transport) = (self.audio_buffer(), sender);
            self.waiting = Some(self.log.transfers.len());
        }
        self.log.transfers.push(transfer);
    }

    /// The latest chunk's pause is over.
    fn close_wait(&mut self, now: Time) {
        let Some((index, download)) = self.waiting.take().zip(self.history.last_mut()) else {
            return;
        };
        let transfer = &mut self.log.transfers[index];
        download.buffer = self.video.level(self.position);
        (transfer.wait, transfer.buffer) = (now - transfer.end, download.buffer);
    }

    fn see(&mut self, at: Time, state: State, speed: f64) {
        let (was, old_speed, since, from) = self.picture;
        let reached = from
            + if was == State::Playing { (at - since).mul_f64(old_speed) } else { Duration::ZERO };
        let has_jumped = self.position > reached + LEAST_JUMP;
        if has_jumped {
            self.jumps.push(reached..self.position);
        } else if state == was && speed == old_speed {
            return;
        }
        // A live player's latency is reckoned from where it really is.
        let position = if has_jumped || state == State::Playing {
            self.position
        } else {
            self.position.min(reached)
        };
        self.picture = (state, speed, at, position);
        self.log.saw(at, state, position, speed);
    }

    fn tick(&mut self, tick: Tick) {
        self.note_progress(&tick.progress);
        self.lag = self.lag.max(tick.lag);
        if self.picture.0 == State::Playing {
            self.last_moving = (self.now, self.position);
        }
        if let Some((then, position, last)) = &self.last_tick {
            let due = (self.now - *then).as_secs_f64() * last.speed;
            let moved = self.position.as_secs_f64() - position.as_secs_f64();
            if last.playable > due + AMPLE_SECONDS
                && tick.speed > 0.0
                && moved < due + LEAST_JUMP.as_secs_f64()
            {
                self.behind += due - moved;
            }
        }
        self.last_tick = Some((self.now, self.position, tick));
    }

    fn note_progress(&mut self, progress: &[(u64, u64)]) {
        for (id, bytes) in progress {
            self.pending
                .get_mut(id)
                .into_iter()
                .for_each(|it| it.size = DataSize::from_bytes(*bytes));
        }
    }

    fn has_all(&self) -> bool {
        let mut streams = std::iter::once(&self.video).chain(&self.audio);
        self.seeks >= self.options.seeks.len()
            && streams.all(|it| it.next(self.position) == it.has.len())
    }

    fn loaded(&mut self, stream: Stream) -> Option<&mut Loaded<'a>> {
        if stream == Stream::Video { Some(&mut self.video) } else { self.audio.as_mut() }
    }

    fn audio_buffer(&self) -> Option<Duration> {
        self.audio.as_ref().map(|it| it.level(self.position))
    }

    fn live_state(&self, sender: Option<TransportStats>) -> Option<LiveState> {
        let (latency, target) = (
            self.playback.latency(self.now, self.position)?,
            self.options.catch_up.map(|it| it.target),
        );
        Some(LiveState::new(
            latency,
            target,
            self.picture.1,
            sender.unwrap_or_default().smoothed_rtt,
        ))
    }
}

impl Loaded<'_> {
    /// The first chunk from `position` on that has not come.
    fn next(&self, position: Duration) -> usize {
        let playing = self.track.chunk_at(position);
        playing + self.has[playing..].iter().take_while(|it| **it).count()
    }

    fn level(&self, position: Duration) -> Duration {
        self.track.start_of(self.next(position)).saturating_sub(position)
    }
}

impl Situation {
    pub fn observation<'a>(&'a self, playback: &'a Playback) -> Observation<'a> {
        let mut it = playback.observation();
        (it.now, it.chunk, it.position) = (self.now, self.chunk, self.position);
        (it.buffer, it.audio_buffer) = (self.buffer, self.audio_buffer);
        (it.history, it.transport, it.live) = (&self.history, self.transport, self.live);
        it.max_buffer = self.cap.min(it.max_buffer);
        it.last_level = self.history.last().map_or(it.last_level, |last| last.level);
        it
    }
}

fn is_whole(transfer: &Transfer) -> bool {
    matches!(transfer.outcome, Outcome::Whole | Outcome::Replacement)
}

fn span(seconds: f64) -> Duration {
    Time::from_secs_f64(seconds).since_start()
}

#[cfg(test)]
mod tests {
    use base::Bitrate;
    use player::playback::PlaybackSettings;
    use player::qoe::Qoe;
    use player::session::{Scores, Seek, Viewing};
    use player::video::Video;
    use serde_json::{Value, json};

    use super::*;
    use crate::browser::media::{Medium, Sample};

    /// Tells `story` to the witness of four chunks of 2 s, each of 1000 or 2000 bytes.
    fn session<T>(options: &Options, story: impl FnOnce(Witness, &Playback) -> T) -> T {
        let sizes = vec![[1000, 2000].map(DataSize::from_bytes).to_vec(); 4];
        let ladder = [4.0, 8.0].map(Bitrate::from_kbps).to_vec();
        let video = Video::new(Duration::from_secs(2), ladder, &sizes).unwrap();
        let track = Track::new(Medium::Video, Sample::unplayable(Medium::Video), &video, 4);
        let playback = Playback::new(video, Qoe::LINEAR, PlaybackSettings::default()).unwrap();
        let site = Site { video: track, audio: None, live: None };
        story(Witness::new(&playback, options, &site), &playback)
    }

    impl Witness<'_> {
        fn tell(&mut self, at: f64, position: f64, mut event: Value) {
            (event["at"], event["position"]) = (at.into(), position.into());
            self.hear(serde_json::from_value(event).unwrap(), None);
        }

        fn fetch(
            &mut self,
            [from, to]: [f64; 2],
            position: f64,
            chunk: usize,
            level: usize,
            bytes: usize,
        ) {
            let request = json!({"type": "requested", "id": 0, "audio": false, "chunk": chunk, "level": level, "cap": 60});
            self.tell(from, self.position.as_secs_f64(), request);
            let whole = bytes == 1000 * (level + 1);
            self.tell(
                to,
                position,
                json!({"type": "ended", "id": 0, "whole": whole, "bytes": bytes, "idle": 0}),
            );
        }

        fn plays(&mut self, at: f64, position: f64) {
            self.tell(at, position, json!({"type": "playing", "speed": 1}));
        }

        fn scores(self, end: Time) -> Scores {
            let (playback, options) = (self.playback, self.options);
            Viewing::new(playback, options, self.into_log(end)).scores(Time::ZERO)
        }
    }

    #[test]
    fn stalls_abandonments_and_replacements_are_told_from_requests_and_the_picture() {
        let scores = session(&Options::default(), |mut it, playback| {
            it.fetch([0.0, 1.0], 0.0, 0, 1, 2000);
            it.plays(1.0, 0.0);
            it.fetch([1.0, 2.5], 1.5, 1, 1, 300);
            it.tell(3.0, 2.0, json!({"type": "still"}));
            it.fetch([3.0, 4.5], 2.0, 1, 0, 1000);
            it.plays(4.5, 2.0);
            let situation = it.situation();
            let seen = situation.observation(playback);
            assert_eq!((seen.chunk, seen.last_level, seen.buffer), (2, 0, span(2.0)));
            assert_eq!(seen.history[1].stall, span(1.5));
            it.fetch([4.5, 5.0], 2.5, 2, 0, 1000);
            it.fetch([5.0, 5.5], 3.0, 2, 1, 2000);
            // This one comes when its chunk has all but been shown.
            it.fetch([5.5, 6.4], 3.9, 1, 1, 2000);
            assert_eq!(it.end(), None);
            it.fetch([6.4, 7.0], 4.5, 3, 0, 1000);
            let end = it.end().unwrap();
            it.scores(end)
        });
        let summary = scores.summary;
        assert_eq!((summary.startup_s, summary.stall_s, summary.stalls), (1.0, 1.5, 1));
        assert_eq!((scores.abandoned, scores.replaced, summary.wasted_bytes), (1, 1, 3300));
        assert_eq!(summary.bitrate_kbps, 16.0 / 3.0);
    }

    #[test]
    fn the_wait_after_a_seek_is_no_stall_but_one_that_the_end_cuts_short_is() {
        let mut options = Options::default();
        options.seeks = vec![Seek { from: span(1.0), to: span(4.0) }];
        let scores = session(&options, |mut it, _| {
            it.fetch([0.0, 1.0], 0.0, 0, 0, 1000);
            it.plays(1.0, 0.0);
            it.tell(2.0, 4.0, json!({"type": "seeking"}));
            it.tell(2.0, 4.0, json!({"type": "still"}));
            it.fetch([2.0, 2.5], 4.0, 2, 0, 1000);
            it.plays(2.5, 4.0);
            // It is told a second late, as when an agent has been thinking.
            it.tell(5.5, 6.0, json!({"type": "still"}));
            it.scores(Time::from_secs_f64(7.5))
        });
        assert_eq!(
            (scores.seek_s, scores.summary.stall_s, scores.summary.wasted_bytes),
            (0.5, 3.0, 500)
        );
    }

    #[test]
    fn what_plays_while_the_agent_thinks_is_neither_start_up_nor_a_jump() {
        let summary = session(&Options::default(), |mut it, _| {
            it.fetch([0.0, 1.0], 0.0, 0, 0, 1000);
            it.tell(1.0, 0.0, json!({"type": "decide"}));
            it.tell(4.0, 2.0, json!({"type": "progress", "progress": []}));
            it.fetch([4.0, 4.5], 2.0, 1, 0, 1000);
            it.plays(4.5, 2.0);
            it.scores(Time::from_secs_f64(6.5)).summary
        });
        assert_eq!((summary.startup_s, summary.stall_s, summary.wasted_bytes), (1.0, 1.5, 0));
    }

    #[test]
    fn a_late_timer_or_a_slow_playhead_is_a_shortfall_and_an_empty_buffer_is_not() {
        let shortfall = |lag: f64, pace: f64, playable: f64| {
            session(&Options::default(), |mut it, _| {
                for at in (0..=50).map(|tick| f64::from(tick) / 10.0) {
                    let tick = json!({"type": "tick", "lag": lag, "speed": 1, "playable": playable, "progress": []});
                    it.tell(at, at * pace, tick);
                }
                it.shortfall().unwrap_or_default()
            })
        };
        assert_eq!(shortfall(0.05, 1.0, 5.0) + &shortfall(0.0, 0.0, 0.0), "");
        assert!(shortfall(0.4, 1.0, 5.0).contains("stood still for 0.4 s"));
        assert!(shortfall(0.0, 0.8, 5.0).contains("fell 1.0 s behind"));
    }
}
