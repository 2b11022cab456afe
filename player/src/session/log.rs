//! What happened in a session, as any player can tell it.

use std::ops::Range;
use std::time::Duration;

use base::{DataSize, Time};
use transport::TransportStats;

use super::playhead::{Span, State};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Video,
    Audio,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    Whole,
    /// Whole, and in place of the same chunk's last download.
    Replacement,
    /// Given up for being too slow.
    Abandoned,
    /// Overtaken by a seek, a skip, the playhead or the end of the session.
    Interrupted,
}

/// A request that has ended.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Transfer {
    pub stream: Stream,
    pub chunk: usize,
    pub level: usize,
    pub start: Time,
    pub end: Time,
    /// What arrived.
    pub size: DataSize,
    pub outcome: Outcome,
    /// Whether its chunk was in the buffer already, however it ended.
    pub is_replacement: bool,
    /// The time that went in waiting for live parts.
    pub idle: Duration,
    /// How much of the chunk was jumped over.
    pub skipped: Duration,
    /// The bytes that were given up or jumped over.
    pub wasted: DataSize,
    /// The pause before the next request, the buffer after it, and the cap that it obeyed.
    pub wait: Duration,
    pub buffer: Duration,
    pub max_buffer: Duration,
    /// The sound's buffer when it arrived.
    pub audio_buffer: Option<Duration>,
    pub transport: Option<TransportStats>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Log {
    /// In the order in which they ended.
    pub transfers: Vec<Transfer>,
    /// The session ended before everything had arrived.
    pub is_cut_short: bool,
    /// The whole chunks' video that was left in the buffer, if the viewer did not stay for it.
    pub unplayed: Duration,
    pub(super) spans: Vec<Span>,
}

impl Transfer {
    pub fn new(
        stream: Stream,
        chunk: usize,
        level: usize,
        time: Range<Time>,
        size: DataSize,
        outcome: Outcome,
    ) -> Transfer {
        let is_whole = matches!(outcome, Outcome::Whole | Outcome::Replacement);
        Transfer {
            stream,
            chunk,
            level,
            start: time.start,
            end: time.end,
            size,
            outcome,
            is_replacement: outcome == Outcome::Replacement,
            idle: Duration::ZERO,
            skipped: Duration::ZERO,
            wasted: if is_whole { DataSize::ZERO } else { size },
            wait: Duration::ZERO,
            buffer: Duration::ZERO,
            max_buffer: Duration::ZERO,
            audio_buffer: None,
            transport: None,
        }
    }

    /// Notes that `span` more of a whole segment that lasts `length` is never shown.
    pub fn skip(&mut self, span: Duration, length: Duration) {
        self.skipped = (self.skipped + span).min(length);
        self.wasted = share_of(self.size, self.skipped, length);
    }
}

impl Log {
    /// Notes what the viewer of another player saw from `at` on. The first state is `Starting`.
    pub fn saw(&mut self, at: Time, state: State, position: Duration, speed: f64) {
        self.close(at);
        self.spans.push(Span { speed, ..Span::new(at, state, position) });
    }

    /// Ends what the viewer last [`saw`](Self::saw).
    pub fn close(&mut self, at: Time) {
        self.spans.last_mut().into_iter().for_each(|last| last.end = at.max(last.start));
    }
}

/// The bytes of `span` of a segment that lasts `length`.
pub(super) fn share_of(size: DataSize, span: Duration, length: Duration) -> DataSize {
    DataSize::from_bytes((size.bytes() as f64 * span.div_duration_f64(length)).round() as u64)
}
