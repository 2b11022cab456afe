//! Where the viewer is in the video, and the record of how they got there.

use std::time::Duration;

use base::Time;

use crate::playback::Buffer;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Starting,
    Playing,
    Stalled,
    Seeking,
}

/// A stretch of time in one state and at one speed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span {
    pub start: Time,
    pub end: Time,
    pub state: State,
    /// Where in the video it began.
    pub position: Duration,
    /// The speed that was set, which is 1 unless it plays.
    pub speed: f64,
}

#[derive(Debug, Clone)]
pub struct Playhead {
    current: Span,
    past: Vec<Span>,
    /// How far into the video every stream reaches.
    limit: Duration,
    /// While it plays, what lies before the limit, in time on the clock.
    buffer: Buffer,
    /// How long it stood still in the past spans.
    waited: Duration,
}

impl Span {
    pub fn new(start: Time, state: State, position: Duration) -> Span {
        Span { start, end: start, state, position, speed: 1.0 }
    }

    pub fn length(&self) -> Duration {
        self.end - self.start
    }

    pub fn position_at(&self, time: Time) -> Duration {
        match self.state {
            State::Playing => self.position + scaled(time - self.start, self.speed),
            _ => self.position,
        }
    }
}

impl Playhead {
    pub fn new(start: Time) -> Playhead {
        Playhead {
            current: Span::new(start, State::Starting, Duration::ZERO),
            past: Vec::new(),
            limit: Duration::ZERO,
            buffer: Buffer::holding(Duration::ZERO, start),
            waited: Duration::ZERO,
        }
    }

    pub fn state(&self) -> State {
        self.current.state
    }

    pub fn speed(&self) -> f64 {
        self.current.speed
    }

    /// At any instant until something changes.
    pub fn position(&self, now: Time) -> Duration {
        match self.dry_at() {
            Some(dry_at) if now >= dry_at => self.limit,
            Some(_) => self.current.position_at(now).min(self.limit),
            None => self.current.position,
        }
    }

    /// How much more can be played.
    pub fn level(&self, now: Time) -> Duration {
        self.limit.saturating_sub(self.position(now))
    }

    /// `None` unless it plays.
    pub fn dry_at(&self) -> Option<Time> {
        (self.state() == State::Playing).then(|| self.buffer.dry_at())
    }

    /// When it gets to `position`, if it plays and the buffer reaches there.
    pub fn time_of(&self, position: Duration) -> Option<Time> {
        let beyond = self.limit.checked_sub(position)?;
        Some(self.dry_at()? - scaled(beyond, self.speed().recip()))
    }

    pub fn is_stalled(&self, now: Time) -> bool {
        self.dry_at().map_or(self.state() == State::Stalled, |dry_at| now >= dry_at)
    }

    /// How long it has stood still in all, for any reason.
    pub fn waited(&self, now: Time) -> Duration {
        self.waited + self.dry_at().map_or(now - self.current.start, |_| Duration::ZERO)
    }

    pub fn extend(&mut self, now: Time, limit: Duration) {
        if self.state() == State::Playing {
            self.buffer.add(now, scaled(limit.saturating_sub(self.limit), self.speed().recip()));
        }
        self.limit = limit;
    }

    pub fn play(&mut self, now: Time, speed: f64) {
        if (self.state(), self.speed()) != (State::Playing, speed) {
            let (position, level) = (self.position(now), self.level(now));
            self.buffer = Buffer::holding(scaled(level, speed.recip()), now);
            self.begin(Span { speed, ..Span::new(now, State::Playing, position) });
        }
    }

    pub fn halt(&mut self, now: Time, position: Duration, state: State) {
        self.begin(Span::new(now, state, position));
    }

    /// Every span until `end`. Some may have no length.
    pub fn into_spans(mut self, end: Time) -> Vec<Span> {
        self.past.push(Span { end, ..self.current });
        self.past
    }

    fn begin(&mut self, span: Span) {
        self.waited = self.waited(span.start);
        self.past.push(Span { end: span.start, ..self.current });
        self.current = span;
    }
}

/// Exact at normal speed.
fn scaled(span: Duration, factor: f64) -> Duration {
    if factor == 1.0 { span } else { span.mul_f64(factor) }
}
