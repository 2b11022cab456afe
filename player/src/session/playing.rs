//! What happens to the viewer: starting, stalling, seeking and catching up.

use std::time::Duration;

use base::Time;

use super::playhead::State;
use super::track::Track;
use super::{Outcome, Player, live};

/// What happens as the video plays, with no news from the network.
#[derive(Clone, Copy)]
pub(super) enum Event {
    Seek,
    /// The chunk that is being replaced begins to play.
    TooLateToReplace,
    CatchUp,
    RunsDry,
}

impl Player {
    /// Plays on until `now`. What is due at that very instant waits until the player `has_all_news`.
    pub(super) fn advance(&mut self, now: Time, has_all_news: bool) {
        let now = now.min(self.playback.leaves_at().unwrap_or(now)).max(self.now);
        let is_due = |(at, _): &(Time, Event)| *at < now || (*at == now && has_all_news);
        while let Some((at, event)) = self.next_event(now).filter(is_due) {
            self.now = self.now.max(at);
            match event {
                Event::Seek => {
                    self.seeks_done += 1;
                    self.jump(self.options.seeks[self.seeks_done - 1].to, State::Seeking);
                    self.note_end(self.now);
                }
                Event::TooLateToReplace => {
                    let (now, position) = (self.now, self.position());
                    self.video.give_up(now, position, Outcome::Interrupted, &mut self.transfers);
                }
                Event::CatchUp => self.catch_up(),
                Event::RunsDry => {
                    self.playhead.halt(self.now, self.position(), State::Stalled);
                    self.is_recovering = true;
                }
            }
        }
        self.now = now;
    }

    /// Running dry counts only before `now`: what arrives at that very instant is in time.
    pub(super) fn next_event(&self, now: Time) -> Option<(Time, Event)> {
        let dry_at = self.playhead.dry_at().filter(|_| self.ended_at.is_none())?;
        let seek = self.options.seeks.get(self.seeks_done);
        let replaced = self.video.fetching.as_ref().and_then(|fetching| fetching.replaces);
        let events = [
            (seek.and_then(|seek| self.playhead.time_of(seek.from)), Event::Seek),
            (replaced.and_then(|it| self.playhead.time_of(it.position)), Event::TooLateToReplace),
            (self.options.catch_up.map(|_| self.next_catch_up), Event::CatchUp),
            (Some(dry_at).filter(|at| *at < now), Event::RunsDry),
        ];
        events.into_iter().filter_map(|(at, event)| Some((at?, event))).min_by_key(|(at, _)| *at)
    }

    /// Lets the playhead go as far as both streams reach, and starts it if that is far enough.
    pub(super) fn feed(&mut self, now: Time) {
        let audio = self.audio.as_ref().filter(|audio| !audio.is_done());
        let limit = audio.map_or(self.video.end, |audio| audio.end.min(self.video.end));
        self.playhead.extend(now, limit);
        let needed = match self.playhead.state() {
            State::Playing => return,
            State::Stalled => self.options.resume_buffer(),
            State::Starting | State::Seeking => self.options.start_buffer(),
        };
        let level = limit.saturating_sub(self.playhead.position(now));
        if !level.is_zero() && (level >= needed.min(self.cap) || limit >= self.length) {
            self.playhead.play(now, 1.0);
            self.next_catch_up = now + live::CATCH_UP_INTERVAL;
        }
    }

    /// Moves the playhead to `to`, where it waits in `state` unless the buffer reaches there.
    fn jump(&mut self, to: Duration, state: State) {
        let (now, from) = (self.now, self.position());
        for track in [Some(&mut self.video), self.audio.as_mut()].into_iter().flatten() {
            track.jump(now, from, to, &mut self.transfers);
            track.due = now;
        }
        self.video.due = self.available_at(&self.video).max(now);
        self.retry = None;
        self.playhead.halt(now, to, state);
        self.feed(now);
    }

    fn catch_up(&mut self) {
        let (now, position) = (self.now, self.position());
        self.next_catch_up = now + live::CATCH_UP_INTERVAL;
        let latency = self.playback.latency(now, position);
        let Some((rule, latency)) = self.options.catch_up.zip(latency) else { return };
        let last_chunk = self.length - self.playback.video().duration_of(self.video.chunks - 1);
        let skip = rule.skip(latency).map(|skip| (position + skip).min(last_chunk));
        if let Some(to) = skip.filter(|to| *to > position) {
            return self.jump(to, State::Stalled);
        }
        self.is_recovering &= self.playhead.level(now) <= rule.target / 2;
        self.playhead.play(now, if self.is_recovering { 1.0 } else { rule.speed(latency) });
    }

    pub(super) fn note_end(&mut self, now: Time) {
        let has_all = self.video.is_done() && self.audio.as_ref().is_none_or(Track::is_done);
        if has_all && self.seeks_done == self.options.seeks.len() {
            self.ended_at.get_or_insert(now);
        }
    }
}
