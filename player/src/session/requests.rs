//! What the player asks for and when, and what it gives up.

use std::time::Duration;

use base::Time;

use super::track::Track;
use super::{Fetch, Outcome, Player, Stream, rules};
use crate::agent::{Agent, AgentError, Decision};
use crate::playback::Buffer;

/// Neither a download nor the buffer is looked at more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// As in dash.js, sound is requested while it is less than this ahead of the pictures.
const AUDIO_LEAD: Duration = Duration::from_secs(1);

impl Player {
    /// When the track's next segment can first be requested. The origin holds a request for parts.
    pub(super) fn available_at(&self, track: &Track) -> Time {
        match track.stream {
            _ if self.options.part.is_some() || track.is_done() => self.playback.start(),
            Stream::Video => self.playback.published_at(track.next),
            Stream::Audio => self.playback.recorded_at(track.next_end()),
        }
    }

    /// Sets the time of the next request, which closes the latest download's record.
    pub(super) fn schedule_video(&mut self) {
        let (now, level) = (self.now, self.video.level(self.position()));
        let room_at = Buffer::holding(level, now).room_at(now, self.cap);
        let due = room_at.max(self.available_at(&self.video));
        self.video.due = due;
        if let Some((index, download)) = self.latest.zip(self.history.last_mut()) {
            let transfer = &mut self.transfers[index];
            download.buffer = self.video.level(self.playhead.position(due));
            (transfer.wait, transfer.buffer) = (due - transfer.end, download.buffer);
            transfer.max_buffer = self.cap;
        }
    }

    pub(super) fn request_video(
        &mut self,
        agent: &mut (impl Agent + ?Sized),
    ) -> Result<Option<Fetch>, AgentError> {
        if !self.video.is_free() || self.now < self.video.due {
            return Ok(None);
        }
        let (chunk, level) = match self.retry.take() {
            Some(level) => (self.video.next, level),
            // The buffer has not drained as was foreseen.
            None if self.video.level(self.position()) > self.cap => {
                self.schedule_video();
                self.video.due = self.video.due.max(self.now + SHORTEST_INTERVAL);
                return Ok(None);
            }
            None => self.decide(agent)?,
        };
        let interval = agent.progress_interval().map(|it| it.max(SHORTEST_INTERVAL));
        self.report = interval.map(|interval| (self.now + interval, interval));
        self.abandonment.begin(self.now, self.options.abandon && level > 0, chunk);
        self.bitrate = self.playback.video().ladder()[level];
        let is_watched = self.options.abandon || interval.is_some();
        let parts = self.video.parts(&self.playback, self.options.part, chunk, level);
        Ok(Some(self.video.request(self.now, chunk, level, parts, is_watched)))
    }

    /// The chunk to fetch, and its level.
    fn decide(&mut self, agent: &mut (impl Agent + ?Sized)) -> Result<(usize, usize), AgentError> {
        let observation = self.observation();
        let Decision { mut level, max_buffer } =
            observation.ask(agent, self.options.agent_starts)?;
        let mut replaced = match observation.history {
            [] => None,
            _ => agent.replace(&observation, Decision { level, max_buffer })?,
        };
        if let Some(chunk) = replaced {
            rules::check_replacement(&observation, chunk, level)?;
        } else if self.abandonment.holds_down(self.now) {
            level = level.min(observation.last_level);
        } else if self.options.replace {
            replaced = rules::fast_switch(&observation, level);
        }
        if let Some(cap) = max_buffer {
            self.cap = cap.min(self.playback.settings().max_buffer);
        }
        Ok((replaced.unwrap_or(self.video.next), level))
    }

    /// Lets the agent and the rule look at the video's download, if it is their time.
    pub(super) fn watch(&mut self, agent: &mut (impl Agent + ?Sized)) -> Result<(), AgentError> {
        let Some(fetching) = &self.video.fetching else { return Ok(()) };
        let (now, progress) = (self.now, fetching.progress(self.now));
        let mut lower = None;
        if let Some((_, interval)) = self.report.filter(|(at, _)| *at <= now) {
            self.report = Some((now + interval, interval));
            lower = agent.progress(&self.observation(), &progress)?;
            lower.map_or(Ok(()), |level| rules::check_abandonment(&progress, level))?;
        }
        if lower.is_none() && self.abandonment.next_look().is_some_and(|at| at <= now) {
            lower = self.abandonment.look(now, &progress, self.playback.video());
        }
        if lower.is_some() {
            self.video.give_up(now, self.position(), Outcome::Abandoned, &mut self.transfers);
            self.abandoned_at = Some(now);
            self.retry = lower.filter(|_| !progress.is_replacement);
        }
        Ok(())
    }

    pub(super) fn audio_due(&self) -> Option<Time> {
        let lead = self.video.end.max(self.position()) + AUDIO_LEAD;
        let audio = self.audio.as_ref().filter(|audio| audio.is_free() && audio.end < lead)?;
        Some(self.available_at(audio).max(audio.due))
    }

    /// A segment of `stream` has arrived. Sound that was far enough ahead has been looking again at
    /// every step of waiting since its own last one did, so it notices only at the next.
    pub(super) fn schedule_audio(&mut self, stream: Stream) {
        if let Some(audio) = self.audio.as_mut().filter(|_| self.options.part.is_none()) {
            audio.due = match stream {
                Stream::Audio => self.now,
                Stream::Video => audio.due + Buffer::wait_for(self.now - audio.due),
            };
        }
    }

    pub(super) fn request_audio(&mut self) -> Option<Fetch> {
        self.audio_due().filter(|due| *due <= self.now)?;
        let audio = self.audio.as_mut()?;
        let parts = audio.parts(&self.playback, self.options.part, audio.next, 0);
        Some(audio.request(self.now, audio.next, 0, parts, false))
    }
}
