//! Inputs for networks. Rates are relative to the top level and times to a chunk's duration, so a
//! 4K ladder on 5G looks like an HD ladder on 3G. All are bounded, so a gigabit link looks like
//! any other that is fast enough.

use std::time::Duration;

use base::{Bitrate, DataSize};
use player::abr::{Download, Observation};
use player::video::Video;

/// Multiples of the top rate, and of a chunk's duration, beyond which more makes no difference.
const FASTEST: f32 = 6.0;
const SLOWEST_DOWNLOAD: f32 = 10.0;
const FULLEST_BUFFER: f32 = 16.0;
/// The end of the video matters from this many chunks before it.
const FURTHEST_END: usize = 47;

#[derive(Debug, Clone, Copy)]
pub struct Scale {
    top_bps: f32,
    chunk_s: f32,
}

impl Scale {
    pub fn of(video: &Video) -> Scale {
        let top_bps = video.ladder()[video.levels() - 1].bps() as f32;
        Scale { top_bps, chunk_s: video.chunk_duration().as_secs_f32() }
    }

    pub fn rate(self, rate: Bitrate) -> f32 {
        ((rate.bps() as f32 / self.top_bps).min(FASTEST) + 0.03).ln() + 1.0
    }

    pub fn size(self, size: DataSize) -> f32 {
        self.rate(Bitrate::from_bps(size.bits() / f64::from(self.chunk_s)))
    }

    pub fn buffer(self, buffer: Duration) -> f32 {
        (buffer.as_secs_f32() / self.chunk_s).min(FULLEST_BUFFER).sqrt() * 1.5 - 3.0
    }

    pub fn remaining(observation: &Observation) -> f32 {
        (observation.remaining().min(FURTHEST_END) as f32).sqrt() * 0.6 - 2.8
    }

    /// The last `count` throughputs, oldest first.
    pub fn throughputs(self, seen: &Observation, count: usize) -> impl Iterator<Item = f32> {
        recent(seen, count).map(move |download| self.rate(download.throughput()))
    }

    pub fn download_times(self, seen: &Observation, count: usize) -> impl Iterator<Item = f32> {
        let chunks = move |download: &Download| download.duration.as_secs_f32() / self.chunk_s;
        recent(seen, count).map(move |download| (chunks(download).min(SLOWEST_DOWNLOAD) + 0.2).ln())
    }

    pub fn buffers(self, seen: &Observation, count: usize) -> impl Iterator<Item = f32> {
        recent(seen, count).map(move |download| self.buffer(download.buffer))
    }

    /// The size of the next chunk at each level.
    pub fn sizes(self, seen: &Observation) -> impl Iterator<Item = f32> {
        seen.sizes().iter().map(move |size| self.size(*size))
    }

    pub fn last_rate(self, seen: &Observation) -> f32 {
        self.rate(seen.video.ladder()[seen.last_level])
    }

    /// The last level as one of `levels` flags.
    pub fn last_level(seen: &Observation, levels: usize) -> impl Iterator<Item = f32> {
        (0..levels).map(|level| f32::from(level == seen.last_level))
    }
}

/// The first download stands in for those before it.
fn recent<'a>(seen: &Observation<'a>, count: usize) -> impl Iterator<Item = &'a Download> {
    let history = seen.history;
    (1..=count).rev().filter_map(move |age| history.get(history.len().saturating_sub(age)))
}
