//! One stream's buffer of segments, and its download.

use std::ops::Range;
use std::time::Duration;

use base::{DataSize, Time};

use super::log::share_of;
use super::{Delays, Fetch, Outcome, Parts, Stream, Transfer};
use crate::agent::{Buffered, Progress};
use crate::playback::Playback;
use crate::video::Video;

#[derive(Debug, Clone)]
pub struct Track {
    pub stream: Stream,
    media: Video,
    /// How many segments the session needs.
    pub chunks: usize,
    /// The next segment to arrive, and how far into the video it begins.
    pub next: usize,
    pub next_at: Duration,
    /// How far the buffer reaches: to `next_at`, and through any parts of that segment.
    pub end: Duration,
    /// How much of the next segment the viewer has jumped over.
    skipped: Duration,
    /// The whole segments since the buffer was last emptied, played or not.
    pub buffered: Vec<Buffered>,
    /// No request is made before this.
    pub due: Time,
    pub fetching: Option<Fetching>,
    /// A download has been given up, and the driver has yet to hear of it.
    pub must_cancel: bool,
}

#[derive(Debug, Clone)]
pub struct Fetching {
    pub fetch: Fetch,
    pub replaces: Option<Buffered>,
    start: Time,
    pub received: DataSize,
    /// How many parts have arrived, and when the last did.
    parts: usize,
    last_part_at: Time,
    idle: Duration,
}

impl Fetching {
    pub fn sent(&mut self, now: Time) {
        (self.start, self.last_part_at) = (now, now);
    }

    pub fn progress(&self, now: Time) -> Progress {
        let Fetch { chunk, level, size, .. } = self.fetch;
        let elapsed = (now - self.start).saturating_sub(self.idle);
        let is_replacement = self.replaces.is_some();
        Progress { chunk, level, size, received: self.received, elapsed, is_replacement }
    }

    fn into_transfer(self, now: Time, outcome: Outcome) -> Transfer {
        let Fetch { stream, chunk, level, .. } = self.fetch;
        let transfer = Transfer::new(stream, chunk, level, self.start..now, self.received, outcome);
        Transfer { idle: self.idle, is_replacement: self.replaces.is_some(), ..transfer }
    }
}

impl Track {
    pub fn new(stream: Stream, media: Video, chunks: usize) -> Track {
        Track {
            stream,
            media,
            chunks,
            next: 0,
            next_at: Duration::ZERO,
            end: Duration::ZERO,
            skipped: Duration::ZERO,
            buffered: Vec::with_capacity(chunks.min(256)),
            due: Time::ZERO,
            fetching: None,
            must_cancel: false,
        }
    }

    pub fn is_done(&self) -> bool {
        self.next >= self.chunks
    }

    /// Whether it has more to fetch, and no request under way.
    pub fn is_free(&self) -> bool {
        self.fetching.is_none() && !self.is_done()
    }

    pub fn level(&self, position: Duration) -> Duration {
        self.end.saturating_sub(position)
    }

    /// How far into the video the next segment ends.
    pub fn next_end(&self) -> Duration {
        self.next_at + self.media.duration_of(self.next)
    }

    /// The segments that begin after `position`.
    pub fn ahead_of(&self, position: Duration) -> &[Buffered] {
        &self.buffered[self.buffered.partition_point(|it| it.position <= position)..]
    }

    /// How the segment is sent where parts last `part`. One that is fetched again exists whole.
    pub fn parts(
        &self,
        playback: &Playback,
        part: Option<Duration>,
        chunk: usize,
        level: usize,
    ) -> Option<Parts> {
        let part = part.filter(|_| chunk == self.next)?;
        let size = self.media.size(chunk, level);
        Some(Parts::new(playback, self.next_at..self.next_end(), size, part))
    }

    /// `chunk` is the next, or one in the buffer.
    pub fn request(
        &mut self,
        now: Time,
        chunk: usize,
        level: usize,
        parts: Option<Parts>,
        is_watched: bool,
    ) -> Fetch {
        let (size, is_watched) = (self.media.size(chunk, level), is_watched || parts.is_some());
        let fetch = Fetch { stream: self.stream, chunk, level, size, parts, is_watched };
        self.fetching = Some(Fetching {
            fetch,
            replaces: self.place_of(chunk).map(|place| self.buffered[place]),
            start: now,
            received: DataSize::ZERO,
            parts: 0,
            last_part_at: now,
            idle: Duration::ZERO,
        });
        fetch
    }

    /// Puts the parts that have become whole into the buffer, and returns whether it has grown.
    pub fn take_parts(&mut self, now: Time, delays: &Delays) -> bool {
        let Some(fetching) = &mut self.fetching else { return false };
        let Some(parts) = fetching.fetch.parts else { return false };
        let (before, size) = (self.end, fetching.received);
        while fetching.parts < parts.count() && parts.size_through(fetching.parts) <= size {
            // Until its first byte could have come, the link was not what held the part up.
            let made_at = parts.made_at(fetching.parts);
            let answered_at = fetching.start + delays.round_trip(fetching.start);
            let earliest = (made_at + delays.down(made_at)).max(answered_at);
            fetching.idle += earliest.min(now) - fetching.last_part_at;
            self.end = self.end.max(parts.end_of(fetching.parts));
            (fetching.parts, fetching.last_part_at) = (fetching.parts + 1, now);
        }
        self.end > before
    }

    /// Puts the download into the buffer, and returns its place in `log`.
    pub fn complete(
        &mut self,
        now: Time,
        position: Duration,
        log: &mut Vec<Transfer>,
    ) -> Option<usize> {
        let fetching = self.fetching.take()?;
        let (Fetch { chunk, level, .. }, transfer) = (fetching.fetch, log.len());
        match fetching.replaces.zip(self.place_of(chunk)) {
            Some((old, _)) if old.position < position => {
                log.push(fetching.into_transfer(now, Outcome::Interrupted));
            }
            Some((old, place)) => {
                log.push(fetching.into_transfer(now, Outcome::Replacement));
                self.buffered[place] = Buffered { level, transfer, ..old };
            }
            None => {
                log.push(fetching.into_transfer(now, Outcome::Whole));
                if !self.skipped.is_zero() {
                    let skipped = std::mem::take(&mut self.skipped);
                    log[transfer].skip(skipped, self.media.duration_of(chunk));
                }
                self.buffered.push(Buffered { chunk, level, position: self.next_at, transfer });
                (self.next_at, self.next) = (self.next_end(), chunk + 1);
                self.end = self.next_at;
            }
        }
        Some(transfer)
    }

    /// Ends the download, if there is one. Parts of it that have been played were not wasted.
    pub fn give_up(
        &mut self,
        now: Time,
        position: Duration,
        outcome: Outcome,
        log: &mut Vec<Transfer>,
    ) {
        let Some(fetching) = self.fetching.take() else { return };
        let played = position.saturating_sub(self.next_at + self.skipped);
        let played = share_of(fetching.fetch.size, played, self.media.duration_of(self.next));
        let transfer = fetching.into_transfer(now, outcome);
        log.push(Transfer { wasted: transfer.size - played, ..transfer });
        self.must_cancel = true;
    }

    /// The playhead moves from `from` to `to`. Only what lies ahead in an unbroken run is kept.
    pub fn jump(&mut self, now: Time, from: Duration, to: Duration, log: &mut Vec<Transfer>) {
        if from <= to && (to < self.next_end() || self.is_done()) {
            self.skip(from..to, log);
            self.skipped += to.saturating_sub(from.max(self.next_at));
            return;
        }
        self.skip(from..Duration::MAX, log);
        self.give_up(now, from, Outcome::Interrupted, log);
        self.buffered.clear();
        self.next = self.media.chunk_at(to);
        self.next_at = self.media.start_of(self.next);
        (self.end, self.skipped) = (self.next_at, to - self.next_at);
    }

    /// Notes that what the buffer holds of `range` is never shown.
    pub fn skip(&self, range: Range<Duration>, log: &mut [Transfer]) {
        for segment in self.buffered.iter().rev() {
            let length = self.media.duration_of(segment.chunk);
            let end = segment.position + length;
            if end <= range.start {
                break;
            }
            let overlap = end.min(range.end).saturating_sub(segment.position.max(range.start));
            log[segment.transfer].skip(overlap, length);
        }
    }

    fn place_of(&self, chunk: usize) -> Option<usize> {
        chunk.checked_sub(self.buffered.first()?.chunk).filter(|place| *place < self.buffered.len())
    }
}
