//! The network's inputs: one row about the situation, and one about each level worth a look.
//!
//! Rates are given against the link's recent rate, times against a chunk's length, and rewards
//! against the worth of a step up the ladder, so that one set of weights fits any ladder and QoE.

use player::abr::Observation;
use player::playback::Playback;

use super::link::{LINK_FEATURES, LinkHistory};

pub const SITUATION_FEATURES: usize = LINK_FEATURES + 22;
pub const LEVEL_FEATURES: usize = 16;

/// How many chunks ahead sizes are read. An end further off than this looks equally far.
const HORIZON: usize = 48;

/// What is worked out once about a session's video and QoE.
#[derive(Debug, Clone)]
pub struct VideoFeatures {
    /// Nominal rates in bit/s.
    ladder: Vec<f32>,
    /// The bits of all earlier chunks at each level, going on for a horizon past the end.
    bits_before: Vec<f64>,
    chunk_s: f32,
    /// The most that a live viewer can hold.
    live_limit_s: f32,
    /// The reward that multiplying the rate by e earns, on average over the ladder.
    pub unit: f32,
    /// The cost of a chunk's length of stall, of a rise and of a fall.
    penalties: [f32; 3],
}

/// The inputs for some decisions.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    pub situations: Vec<f32>,
    pub candidates: Vec<f32>,
    /// The level of each row of `candidates`.
    pub levels: Vec<usize>,
    /// Where each decision's rows of `candidates` end.
    pub ends: Vec<usize>,
}

impl VideoFeatures {
    pub fn new(playback: &Playback) -> VideoFeatures {
        let (video, qoe) = (playback.video(), playback.qoe());
        let ladder: Vec<f32> = video.ladder().iter().map(|rate| rate.bps() as f32).collect();
        let top = ladder.len() - 1;
        let mut bits_before = vec![0.0; ladder.len()];
        for chunk in 0..video.chunks() + HORIZON {
            for size in video.sizes(chunk) {
                bits_before.push(bits_before[bits_before.len() - ladder.len()] + size.bits());
            }
        }
        let span = |chunk| qoe.utility_of(video, chunk, top) - qoe.utility_of(video, chunk, 0);
        let span = (0..video.chunks()).map(span).sum::<f64>() / video.chunks() as f64;
        let quality = qoe.quality.max(1e-3);
        let unit = ((quality * span) as f32 / (ladder[top] / ladder[0]).ln().max(0.1)).max(1e-6);
        let chunk_s = video.chunk_duration().as_secs_f32();
        let switch = |weight: f64| (weight / quality).clamp(-1.0, 3.0) as f32 - 1.0;
        let stall = log_ratio(qoe.stall as f32 * chunk_s, 10.0 * unit) / 2.0;
        VideoFeatures {
            ladder,
            bits_before,
            chunk_s,
            live_limit_s: playback.settings().live_delay.map_or(f32::MAX, |d| d.as_secs_f32()),
            unit,
            penalties: [stall, switch(qoe.up), switch(qoe.down)],
        }
    }

    /// The lowest and the highest nominal rate, in bit/s.
    pub fn range(&self) -> (f32, f32) {
        (self.ladder[0], self.ladder[self.ladder.len() - 1])
    }

    /// At least 1, and more the dearer stalls are than in QoE_lin.
    pub fn harshness(&self) -> f32 {
        self.penalties[0].exp().max(1.0)
    }

    /// The bits of `count` chunks from `first` on.
    fn bits(&self, first: usize, count: usize, level: usize) -> f32 {
        let before = |chunk: usize| self.bits_before[chunk * self.ladder.len() + level];
        (before(first + count) - before(first)) as f32
    }
}

impl Inputs {
    /// Adds a decision. `link` must have seen every download so far.
    pub fn push(&mut self, video_features: &VideoFeatures, link: &LinkHistory, seen: &Observation) {
        link.describe(seen, &mut self.situations);
        self.push_situation(video_features, link.estimate(), seen);
        let top = video_features.ladder.len() - 1;
        let fitting =
            video_features.ladder.partition_point(|rate| *rate <= link.estimate()).max(1) - 1;
        for level in 0..=top {
            if level.abs_diff(seen.last_level) <= 2 || [0, fitting / 2, fitting].contains(&level) {
                self.push_candidate(video_features, link, seen, level);
            }
        }
        // Where stalls are cheap, the top is the place to be on any link.
        if self.levels.last() != Some(&top) && video_features.penalties[0] < -0.5 {
            self.push_candidate(video_features, link, seen, top);
        }
        self.ends.push(self.levels.len());
    }

    /// Adds decision `index` of `other`.
    pub fn copy(&mut self, other: &Inputs, index: usize) {
        let rows = other.rows(index);
        self.situations.extend(other.situation(index));
        self.candidates
            .extend(&other.candidates[rows.start * LEVEL_FEATURES..rows.end * LEVEL_FEATURES]);
        self.levels.extend(&other.levels[rows]);
        self.ends.push(self.levels.len());
    }

    pub fn situation(&self, index: usize) -> &[f32] {
        &self.situations[index * SITUATION_FEATURES..][..SITUATION_FEATURES]
    }

    /// The rows of `candidates` that decision `index` chooses from.
    pub fn rows(&self, index: usize) -> std::ops::Range<usize> {
        index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]
    }

    fn push_situation(
        &mut self,
        video_features: &VideoFeatures,
        estimate: f32,
        seen: &Observation,
    ) {
        let VideoFeatures { chunk_s, ref ladder, .. } = *video_features;
        let (bottom, top) = video_features.range();
        let buffer = seen.buffer.as_secs_f32();
        let cap = seen.max_buffer.as_secs_f32().min(video_features.live_limit_s);
        let left = seen.remaining().min(HORIZON) as f32;
        let (last, first) = (seen.last_level, seen.chunk % seen.video.chunks());
        let last_rate = video_features.bits(first, left as usize, last) / (left * chunk_s);
        let step = |to: usize| 2.0 * log_ratio(ladder[to.min(ladder.len() - 1)], ladder[last]);
        self.situations.extend(video_features.penalties);
        self.situations.extend([
            log_ratio(estimate, top).min(2.5) + 1.0,
            log_ratio(estimate, bottom) - 1.5,
            log_ratio(top, bottom) - 2.7,
            log_ratio(chunk_s, 4.0),
            2.0 * log_ratio(last_rate, estimate).clamp(-2.0, 2.0),
            log_ratio(ladder[last], top) + 1.3,
            step(last + 1),
            step(last.saturating_sub(1)),
            buffer.min(80.0) / 12.0 - 1.5,
            1.5 * log_ratio(buffer + 1.0, 16.0),
            (-(cap - buffer).max(0.0) / (2.0 * chunk_s)).exp() * 2.0,
            log_ratio(cap.min(120.0), 60.0),
            (buffer / (left * chunk_s)).min(3.0),
            left / 16.0 - 1.5,
            log_ratio(left, 16.0),
            2.0 / left,
            log_ratio(
                video_features.bits(first, 3.min(left as usize), last),
                video_features.bits(first, 1, last),
            ) - 1.0,
            seen.history.last().map_or(0.0, |download| download.stall.as_secs_f32().min(1.0)),
            f32::from(seen.history.iter().rev().take(3).all(|download| download.level == last)),
        ]);
    }

    fn push_candidate(
        &mut self,
        video_features: &VideoFeatures,
        link: &LinkHistory,
        seen: &Observation,
        level: usize,
    ) {
        let (chunk_s, estimate) = (video_features.chunk_s, link.estimate());
        let buffer = seen.buffer.as_secs_f32();
        let (first, left) = (seen.chunk % seen.video.chunks(), seen.remaining().min(HORIZON));
        let bits = |count: usize| video_features.bits(first, count.min(left), level);
        // How far the link's rate is from that of the next chunks at this level.
        let load = |count: usize| {
            2.0 * log_ratio(bits(count), estimate * chunk_s * count.min(left) as f32)
                .clamp(-2.0, 2.0)
        };
        // The same, once the buffer may be spent on them.
        let slack = |count: usize, rate: f32| {
            let time = buffer + chunk_s * (count.min(left) - 1) as f32;
            2.0 * log_ratio(rate * time, bits(count)).clamp(-2.0, 2.0)
        };
        let worth = |reward: f64| (reward as f32 / video_features.unit).clamp(-4.0, 4.0);
        let (utility, before) = (seen.utility(0, level), seen.last_utility());
        let gain = seen.qoe.quality * (utility - before);
        let switch = seen.qoe.quality * utility - seen.qoe.reward(utility, before, 0.0);
        let after = buffer - bits(1) / link.latest();
        self.levels.push(level);
        self.candidates.extend([
            2.0 * worth(gain),
            2.0 * worth(switch),
            2.0 * worth(seen.qoe.quality * (seen.utility(1, level) - utility)),
            f32::from(level == seen.last_level),
            f32::from(level > seen.last_level),
            f32::from(level == 0),
            f32::from(level + 1 == video_features.ladder.len()),
            load(1),
            load(2),
            load(5),
            load(12),
            slack(1, link.latest().min(estimate)) - 2.0,
            slack(4, link.latest()) - 1.0,
            slack(HORIZON, estimate),
            (after / 12.0).clamp(-2.0, 5.0) - 1.0,
            4.0 * log_ratio(bits(1), video_features.ladder[level] * chunk_s).clamp(-1.0, 1.0),
        ]);
    }
}

/// The logarithm of `value / reference`, kept within ±4 whatever they are.
pub fn log_ratio(value: f32, reference: f32) -> f32 {
    (value / reference.max(f32::MIN_POSITIVE)).ln().clamp(-4.0, 4.0)
}
