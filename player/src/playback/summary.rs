//! A whole session in a few numbers.

use std::time::Duration;

use base::DataSize;
use serde::{Deserialize, Serialize};

use super::{ChunkRecord, Playback};

/// The fields of a video flow's result row. Means are over the chunks that arrived.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The mean reward, the first chunk left out. Absent if the session got no further than that.
    pub qoe: Option<f64>,
    /// The mean over the same chunks as `qoe`, or the first chunk's if there is no other.
    pub bitrate_kbps: f64,
    /// Start-up is left out; a stall that the end of the session cut short is not.
    pub stall_s: f64,
    pub startup_s: f64,
    /// Sampled after each chunk and any wait.
    pub buffer_s: f64,
    pub chunks: usize,
    pub stalls: usize,
    /// The share of the time after start-up that was spent stalled.
    pub stall_ratio: f64,
    pub switches: usize,
    /// The mean change of bitrate from one chunk to the next.
    pub switch_kbps: f64,
    pub ssim_db: Option<f64>,
    /// The mean change of SSIM from one chunk to the next.
    pub ssim_change_db: Option<f64>,
    pub vmaf: Option<f64>,
    pub bytes: u64,
    /// Bytes that arrived but were never shown.
    pub wasted_bytes: u64,
}

/// What a session holds beside the records of its chunks.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Remainder {
    pub startup: Duration,
    /// A stall that no chunk ended.
    pub stall: Duration,
    /// What was left in the buffer when the viewer went.
    pub unplayed: Duration,
    /// The parts of the chunks that were jumped over.
    pub skipped: Duration,
    /// Bytes that are in no record.
    pub size: DataSize,
    /// Bytes that were never shown, apart from the unplayed ones.
    pub wasted: DataSize,
}

impl Playback {
    /// Sums up the session, given every record that [`Playback::complete`] returned.
    pub fn summary(&self, records: &[ChunkRecord]) -> Summary {
        let end = self.stopped_at.or(self.leaves_at());
        let unfinished = self.chunk < self.chunks;
        let waiting = self.stopped_at.filter(|_| unfinished).map(|end| end - self.buffer.dry_at());
        let (startup, stall) = match records.first() {
            Some(first) => (first.stall, waiting.unwrap_or_default()),
            None => (waiting.unwrap_or_default(), Duration::ZERO),
        };
        let unplayed = end.map_or(Duration::ZERO, |end| self.buffer.level_at(end));
        let (size, wasted, skipped) = (self.partial, self.partial, Duration::ZERO);
        self.sum_up(records, Remainder { startup, stall, unplayed, skipped, size, wasted })
    }

    pub(crate) fn sum_up(&self, records: &[ChunkRecord], rest: Remainder) -> Summary {
        let later = records.get(1..).unwrap_or_default();
        let (startup_s, last_stall) = (rest.startup.as_secs_f64(), rest.stall.as_secs_f64());
        let stall_s =
            later.iter().map(|record| record.stall).sum::<Duration>().as_secs_f64() + last_stall;
        let reward =
            later.iter().map(|record| record.reward).sum::<f64>() - self.qoe.stall * last_stall;

        let length_s = |record: &ChunkRecord| self.video.duration_of(record.chunk).as_secs_f64();
        let unseen_s = rest.unplayed.as_secs_f64();
        let watched_s =
            records.iter().map(length_s).sum::<f64>() - unseen_s - rest.skipped.as_secs_f64();
        let unseen_bytes = records.iter().rev().scan(unseen_s, |left_s, record| {
            let share = (*left_s / length_s(record)).clamp(0.0, 1.0);
            *left_s -= length_s(record);
            Some(record.size.bytes() as f64 * share)
        });

        let steps = || records.iter().zip(later);
        let scored = if later.is_empty() { records } else { later };
        Summary {
            qoe: (!later.is_empty() || last_stall > 0.0)
                .then(|| reward / later.len().max(1) as f64),
            bitrate_kbps: mean(scored.iter().map(|record| record.bitrate.kbps())).unwrap_or(0.0),
            stall_s,
            startup_s,
            buffer_s: mean(records.iter().map(|record| record.buffer.as_secs_f64())).unwrap_or(0.0),
            chunks: records.len(),
            stalls: later.iter().filter(|record| !record.stall.is_zero()).count()
                + usize::from(last_stall > 0.0),
            stall_ratio: if stall_s > 0.0 { stall_s / (stall_s + watched_s) } else { 0.0 },
            switches: steps().filter(|(a, b)| a.level != b.level).count(),
            switch_kbps: mean(steps().map(|(a, b)| (b.bitrate.kbps() - a.bitrate.kbps()).abs()))
                .unwrap_or(0.0),
            ssim_db: mean(scored.iter().filter_map(|record| record.ssim_db)),
            ssim_change_db: mean(
                steps().filter_map(|(a, b)| Some((b.ssim_db? - a.ssim_db?).abs())),
            ),
            vmaf: mean(scored.iter().filter_map(|record| record.vmaf)),
            bytes: records.iter().map(|record| record.size.bytes()).sum::<u64>()
                + rest.size.bytes(),
            wasted_bytes: unseen_bytes.sum::<f64>().round() as u64 + rest.wasted.bytes(),
        }
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then(|| sum / count)
}
