//! From a session's log to a record of each chunk and the figures of the whole.

use std::time::Duration;

use base::{DataSize, Time};
use serde::Serialize;

use super::playhead::{Span, State};
use super::{Log, Options, Outcome, Stream, Transfer};
use crate::playback::{ChunkRecord, Playback, Remainder, Summary};
use crate::video::Metric;

/// A session that has ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Viewing {
    pub playback: Playback,
    pub options: Options,
    pub log: Log,
    /// One for each chunk that arrived. Its level and quality are those that were shown; its size
    /// and times are of the download that first put it into the buffer.
    pub chunks: Vec<ChunkRecord>,
    /// One for each of those.
    pub details: Vec<Details>,
    /// For each of those, the place in the log of the download that was kept.
    kept: Vec<usize>,
    /// The chunks that count, which are all but those that were jumped over.
    scored: Vec<usize>,
    /// A stall that no chunk ended.
    last_stall: Duration,
}

/// The further columns of a chunk's row.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize)]
#[non_exhaustive]
pub struct Details {
    /// The share of it that was not jumped over.
    pub shown: f64,
    /// How many downloads of it were abandoned.
    pub abandoned: usize,
    /// How often it was replaced, the level that it had at first, and when it last was.
    pub replaced: usize,
    pub first_level: usize,
    pub replaced_at_s: Option<f64>,
    pub wasted_bytes: u64,
    /// The time of its download that went in waiting for live parts.
    pub idle_s: f64,
    /// These three are as it arrived.
    pub audio_buffer_s: Option<f64>,
    pub latency_s: Option<f64>,
    pub speed: Option<f64>,
}

/// The figures of a session after its warm-up.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Scores {
    pub summary: Summary,
    /// The sum of which the summary's QoE is the mean.
    pub qoe_total: Option<f64>,
    /// For each chunk, the QoE's reward for quality, its penalty for stalls, and any for latency
    /// and speed. Switches are the rest.
    pub qoe_quality: f64,
    pub qoe_stall: f64,
    pub qoe_live: f64,
    pub abandoned: usize,
    pub replaced: usize,
    pub audio_bytes: u64,
    /// The waits after seeks, which like start-up are no stalls.
    pub seek_s: f64,
    /// How much of the video was jumped over.
    pub skipped_s: f64,
    /// The mean distance behind the live edge, from the first frame on.
    pub latency_s: Option<f64>,
    /// The mean distance of the playback speed from 1.
    pub speed_change: f64,
}

impl Viewing {
    /// Every chunk and level in `log` must be one of the video's.
    pub fn new(playback: &Playback, options: &Options, log: Log) -> Viewing {
        let count = log.transfers.len();
        let mut viewing = Viewing {
            playback: playback.clone(),
            options: options.clone(),
            log,
            chunks: Vec::with_capacity(count),
            details: Vec::with_capacity(count),
            kept: Vec::with_capacity(count),
            scored: Vec::new(),
            last_stall: Duration::ZERO,
        };
        viewing.list_chunks();
        viewing.charge_stalls();
        viewing.reward();
        viewing
    }

    /// A stall that no chunk ended, since the session was cut short.
    pub fn last_stall(&self) -> Duration {
        self.last_stall
    }

    /// Whether it is one whole chunk after another, so that [`ChunkRecord`]s tell all of it.
    pub fn is_plain(&self) -> bool {
        let whole = |it: &Transfer| it.stream == Stream::Video && it.outcome == Outcome::Whole;
        let transfers = match self.log.transfers.split_last() {
            Some((last, others)) if last.outcome == Outcome::Interrupted => others,
            _ => &self.log.transfers,
        };
        self.options.is_plain() && transfers.iter().all(whole)
    }

    /// Leaves out the chunks that were requested before `warmup`, and all that came before the
    /// last of them had arrived. Start-up is as it was.
    pub fn scores(&self, warmup: Time) -> Scores {
        let left_out = self.scored.partition_point(|row| self.chunks[*row].start < warmup);
        // Like a session's first, the last of those is not scored, but a switch from it counts.
        let rows = &self.scored[left_out.saturating_sub(1)..];
        let since = if left_out > 0 { self.chunks[rows[0]].end() } else { Time::ZERO };
        let (qoe, video) = (self.playback.qoe(), self.playback.video());
        let summary = self.summary(rows, left_out > 0, since);

        let later = rows.get(1..).unwrap_or_default();
        let count = later.len().max(1) as f64;
        let records = later.iter().map(|row| &self.chunks[*row]);
        let utility: f64 = records.map(|it| qoe.utility_of(video, it.chunk, it.level)).sum();
        let transfers = || self.log.transfers.iter().filter(|it| it.end >= since);
        let audio = transfers().filter(|it| it.stream == Stream::Audio);
        let spans = || self.spans_since(since);
        let seeking = spans().filter(|span| span.state == State::Seeking);
        let jumps = spans().zip(spans().skip(1)).filter(|(_, next)| next.state != State::Playing);
        let jumps =
            jumps.map(|(last, next)| next.position.saturating_sub(last.position_at(last.end)));
        Scores {
            summary,
            qoe_total: summary.qoe.map(|mean| mean * count),
            qoe_quality: qoe.quality * utility / count,
            qoe_stall: qoe.stall * summary.stall_s / count,
            qoe_live: later.iter().map(|row| self.live_penalty(*row)).sum::<f64>() / count,
            abandoned: transfers().filter(|it| it.outcome == Outcome::Abandoned).count(),
            replaced: transfers().filter(|it| it.outcome == Outcome::Replacement).count(),
            audio_bytes: audio.map(|it| it.size.bytes()).sum(),
            seek_s: seeking.map(|span| span.length()).sum::<Duration>().as_secs_f64(),
            // Less than a millisecond is the rounding of a changing speed.
            skipped_s: jumps.filter(|it| it.as_millis() > 0).sum::<Duration>().as_secs_f64(),
            latency_s: self.mean_since(since, |span| {
                let middle = span.start + span.length() / 2;
                Some(self.playback.latency(middle, span.position_at(middle))?.as_secs_f64())
            }),
            speed_change: self.mean_since(since, |it| Some((it.speed - 1.0).abs())).unwrap_or(0.0),
        }
    }

    fn summary(&self, rows: &[usize], first_is_warmup: bool, since: Time) -> Summary {
        let kept = |row: &usize| &self.log.transfers[self.kept[*row]];
        let as_kept = |row: &usize| ChunkRecord { size: kept(row).size, ..self.chunks[*row] };
        let records: Vec<_> = rows.iter().map(as_kept).collect();
        let mut is_recorded = vec![false; self.log.transfers.len()];
        self.scored.iter().for_each(|row| is_recorded[self.kept[*row]] = true);
        let mut rest = Remainder {
            startup: self.startup(),
            stall: self.last_stall,
            unplayed: self.log.unplayed,
            skipped: rows.iter().map(|row| kept(row).skipped).sum(),
            size: DataSize::ZERO,
            wasted: rows.iter().map(|row| kept(row).wasted).sum(),
        };
        for (transfer, is_recorded) in self.log.transfers.iter().zip(is_recorded) {
            if !is_recorded && transfer.end >= since {
                rest.size += transfer.size;
                rest.wasted += transfer.wasted;
            }
        }
        let mut summary = self.playback.sum_up(&records, rest);
        summary.stalls = self.stalls().filter(|stall| stall.start >= since).count();
        if let (true, [first, others @ ..]) = (first_is_warmup, &records[..]) {
            let buffers = others.iter().map(|chunk| chunk.buffer.as_secs_f64());
            summary.buffer_s = buffers.sum::<f64>() / others.len().max(1) as f64;
            summary.chunks = others.len();
            summary.bytes -= first.size.bytes();
            summary.wasted_bytes = summary.wasted_bytes.min(summary.bytes);
        }
        summary
    }

    fn list_chunks(&mut self) {
        // What was given up of a chunk that has yet to arrive.
        let mut given_up = (0, Details::default());
        for index in 0..self.log.transfers.len() {
            let transfer = self.log.transfers[index];
            let row = || self.chunks.iter().rposition(|record| record.chunk == transfer.chunk);
            match (transfer.stream, transfer.outcome) {
                (Stream::Audio, _) => {}
                (_, Outcome::Replacement) if row().is_some() => {
                    let row = row().unwrap_or_default();
                    let old =
                        &mut self.log.transfers[std::mem::replace(&mut self.kept[row], index)];
                    old.wasted = old.size;
                    let details = &mut self.details[row];
                    details.replaced += 1;
                    details.replaced_at_s = Some(seconds(transfer.end.since_start()));
                    details.wasted_bytes += old.size.bytes();
                }
                (_, Outcome::Whole | Outcome::Replacement) => {
                    let (chunk, before) = std::mem::take(&mut given_up);
                    self.add_chunk(
                        index,
                        if chunk == transfer.chunk { before } else { Details::default() },
                    );
                }
                (_, Outcome::Abandoned | Outcome::Interrupted) => {
                    let details = match transfer.is_replacement.then(row).flatten() {
                        Some(row) => &mut self.details[row],
                        None if given_up.0 == transfer.chunk => &mut given_up.1,
                        None => {
                            given_up = (transfer.chunk, Details::default());
                            &mut given_up.1
                        }
                    };
                    details.abandoned += usize::from(transfer.outcome == Outcome::Abandoned);
                    details.wasted_bytes += transfer.wasted.bytes();
                }
            }
        }
        let video = self.playback.video();
        for ((record, details), kept) in
            self.chunks.iter_mut().zip(&mut self.details).zip(&self.kept)
        {
            let Transfer { chunk, level, skipped, wasted, .. } = self.log.transfers[*kept];
            let quality = |metric| video.quality(metric, chunk).map(|scores| scores[level]);
            (record.level, record.bitrate) = (level, video.ladder()[level]);
            (record.vmaf, record.ssim_db) = (quality(Metric::Vmaf), quality(Metric::SsimDb));
            details.shown = 1.0 - skipped.div_duration_f64(video.duration_of(chunk));
            details.wasted_bytes += wasted.bytes();
        }
        self.scored = (0..self.chunks.len()).filter(|row| self.details[*row].shown > 0.0).collect();
    }

    fn add_chunk(&mut self, index: usize, given_up: Details) {
        let transfer = &self.log.transfers[index];
        let Transfer { chunk, start, end, size, wait, buffer, max_buffer, transport, .. } =
            *transfer;
        let live = self.live_at(end);
        self.details.push(Details {
            first_level: transfer.level,
            idle_s: seconds(transfer.idle),
            audio_buffer_s: transfer.audio_buffer.map(seconds),
            latency_s: live.map(|(latency, _)| seconds(latency)),
            speed: live.map(|(_, speed)| speed),
            ..given_up
        });
        self.chunks.push(ChunkRecord {
            chunk,
            start,
            size,
            download: end - start,
            wait,
            buffer,
            max_buffer,
            transport,
            ..ChunkRecord::default()
        });
        self.kept.push(index);
    }

    /// Start-up goes to the first chunk, and a stall to the next later one to arrive.
    fn charge_stalls(&mut self) {
        let later = self.scored.get(1..).unwrap_or_default();
        let stalls: Vec<Span> = self.stalls().copied().collect();
        for stall in stalls {
            let next = later.partition_point(|row| self.chunks[*row].end() <= stall.start);
            match later.get(next).or(later.last().filter(|_| !self.log.is_cut_short)) {
                Some(row) => self.chunks[*row].stall += stall.length(),
                None => self.last_stall += stall.length(),
            }
        }
        if let Some(first) = self.scored.first() {
            self.chunks[*first].stall = self.startup();
        }
    }

    fn reward(&mut self) {
        let (qoe, mut previous) = (self.playback.qoe(), None);
        for row in self.scored.iter().copied() {
            let ChunkRecord { chunk, level, stall, .. } = self.chunks[row];
            let utility = qoe.utility_of(self.playback.video(), chunk, level);
            let before = previous.replace(utility).unwrap_or(utility);
            self.chunks[row].reward =
                qoe.reward(utility, before, stall.as_secs_f64()) - self.live_penalty(row);
        }
    }

    fn live_penalty(&self, row: usize) -> f64 {
        let Some(penalty) = self.options.live_penalty else { return 0.0 };
        self.live_at(self.chunks[row].end())
            .map_or(0.0, |(latency, speed)| penalty.of(latency, speed))
    }

    /// The latency and the speed, if the video is live.
    fn live_at(&self, time: Time) -> Option<(Duration, f64)> {
        self.playback.settings().live_delay?;
        let spans = &self.log.spans;
        let span = spans.get(spans.partition_point(|span| span.start <= time).checked_sub(1)?)?;
        Some((self.playback.latency(time, span.position_at(time))?, span.speed))
    }

    fn startup(&self) -> Duration {
        self.log.spans.first().map_or(Duration::ZERO, Span::length)
    }

    fn stalls(&self) -> impl Iterator<Item = &Span> {
        self.log.spans.iter().filter(|span| span.state == State::Stalled && span.end > span.start)
    }

    /// From the first frame on, and cut to begin no earlier than `since`.
    fn spans_since(&self, since: Time) -> impl Iterator<Item = Span> {
        self.log.spans.iter().skip(1).filter(move |span| span.end >= since).map(move |span| {
            let start = span.start.max(since);
            Span { start, position: span.position_at(start), ..*span }
        })
    }

    /// The mean over time. A session that ends at its first frame has the value of that instant.
    fn mean_since(&self, since: Time, value: impl Fn(&Span) -> Option<f64>) -> Option<f64> {
        let (mut sum, mut time, mut last) = (0.0, 0.0, None);
        for span in self.spans_since(since) {
            sum += *last.insert(value(&span)?) * span.length().as_secs_f64();
            time += span.length().as_secs_f64();
        }
        if time > 0.0 { Some(sum / time) } else { last }
    }
}

/// Dividing whole nanoseconds gives the shortest decimals.
fn seconds(span: Duration) -> f64 {
    span.as_nanos() as f64 / 1e9
}
