//! Two profiles laid side by side: how far they agree, and whether that could be chance.

use std::time::Duration;

use super::drift::Drift;
use super::{KEY_CHANGES, Overlap, Profile};

/// The most [`Fit::error`] with which a key's blocks are followed further, rigidly or with drift.
const MOST_ERROR: f64 = 0.2;
const MOST_DRIFTING_ERROR: f64 = 0.4;
/// Two blocks agree within this share of the usual change from block to block.
const TOLERANCE: f64 = 0.4;
/// A block that agrees scores 1. The stretch ends at its best score, once that is this far behind.
const DISAGREEMENT: i32 = -2;
const GIVE_UP: i32 = 12;
/// The odds against chance, as a power of ten. Two large sets have about 10^11 alignments.
const LEAST_EVIDENCE: f64 = 13.0;

/// The indexed profile comes first.
#[derive(Clone, Copy)]
pub struct Alignment<'a> {
    profiles: [&'a Profile; 2],
    starts: [usize; 2],
    /// The length of a block in seconds, and how many there are.
    block: usize,
    blocks: usize,
}

struct Fit {
    scale: f64,
    /// The share of the second profile's changes, by their squares, that the first's do not explain.
    error: f64,
    mean: f64,
    mean_change: f64,
    /// The number of changes, less for a few large ones that outweigh the rest.
    weight: f64,
}

impl<'a> Alignment<'a> {
    /// The blocks of a key, from two places that have it.
    pub fn of_key(profiles: [&'a Profile; 2], starts: [usize; 2], block: usize) -> Self {
        Alignment { profiles, starts, block, blocks: KEY_CHANGES + 1 }
    }

    /// The stretch around a key's blocks, if it is beyond chance. `phase` is where the second
    /// profile begins in its trace.
    pub fn extend(self, indexed: usize, phase: Duration) -> Option<Overlap> {
        let Alignment { profiles, starts, block, blocks } = self;
        let fit = Some(self.fit()).filter(|fit| fit.error < MOST_DRIFTING_ERROR)?;
        let rigid = self.follow(&fit).filter(Alignment::is_beyond_chance);
        let rigid = rigid.map(|stretch| stretch.overlap(indexed, phase));
        let drift = Drift { profiles, block, scale: fit.scale };
        let middle = starts.map(|start| start + blocks / 2 * block);
        let drifting = (block <= 10).then(|| drift.follow(middle, indexed, phase)).flatten();
        drifting
            .filter(|it| rigid.is_none_or(|rigid| it.length > rigid.length + drift.margin()))
            .or(rigid)
    }

    fn follow(self, fit: &Fit) -> Option<Self> {
        let (seed, Alignment { starts, block, .. }) = (self, self);
        if fit.error >= MOST_ERROR {
            return None;
        }
        let agrees = |[indexed, sought]: [f64; 2]| {
            let tolerance = TOLERANCE * fit.mean_change * (sought / fit.mean).max(1.0);
            (sought - fit.scale * indexed).abs() <= tolerance
        };
        // From the middle, since a key's first or last block may lie outside the stretch.
        let middle = seed.blocks as isize / 2;
        let back = reach((1..).map_while(|step| seed.pair(middle - step)).map(agrees));
        let ahead = reach((0..).map_while(|step| seed.pair(middle + step)).map(agrees));
        let starts = starts.map(|start| start + middle as usize * block - back * block);
        Some(Alignment { starts, blocks: back + ahead, ..seed }).filter(|it| it.blocks > 2)
    }

    /// Unrelated changes fit as well with a chance of about `error` to the power of half their number.
    fn is_beyond_chance(&self) -> bool {
        let Fit { error, weight, .. } = self.fit();
        error < MOST_ERROR && (weight - 2.0) / 2.0 * -error.max(1e-8).log10() >= LEAST_EVIDENCE
    }

    fn overlap(&self, indexed: usize, phase: Duration) -> Overlap {
        let seconds = |count: usize| Duration::from_secs(count as u64);
        let [indexed_start, start] = self.starts.map(seconds);
        let (length, scale) = (seconds(self.blocks * self.block), self.fit().scale);
        Overlap { indexed, indexed_start, start: start + phase, length, scale }
    }

    /// The two means of a block, counted from the first, if both profiles have it.
    fn pair(&self, block: isize) -> Option<[f64; 2]> {
        let mean = |side: usize| {
            let start = self.starts[side].checked_add_signed(block * self.block as isize)?;
            let profile = self.profiles[side];
            (start + self.block <= profile.seconds()).then(|| profile.mean(start, self.block))
        };
        Some([mean(0)?, mean(1)?])
    }

    fn fit(&self) -> Fit {
        let mean = |side: usize, first: usize, blocks: usize| {
            self.profiles[side].mean(self.starts[side] + first * self.block, blocks * self.block)
        };
        let scale = mean(1, 0, self.blocks) / mean(0, 0, self.blocks);
        let (mut sizes, mut squares, mut unexplained) = (0.0, 0.0, 0.0);
        let mut last = [mean(0, 0, 1), mean(1, 0, 1)];
        for block in 1..self.blocks {
            let now = [mean(0, block, 1), mean(1, block, 1)];
            let change = now[1] - last[1];
            sizes += change.abs();
            squares += change * change;
            unexplained += (change - scale * (now[0] - last[0])).powi(2);
            last = now;
        }
        Fit {
            scale,
            error: unexplained / squares,
            mean: mean(1, 0, self.blocks),
            mean_change: sizes / (self.blocks - 1) as f64,
            weight: sizes * sizes / squares,
        }
    }
}

/// How many blocks belong to the stretch, given which of them agree.
fn reach(agreements: impl Iterator<Item = bool>) -> usize {
    let (mut score, mut best) = (0, (0, 0));
    for (agrees, count) in agreements.zip(1..) {
        score += if agrees { 1 } else { DISAGREEMENT };
        best = best.max((score, count));
        if score < best.0 - GIVE_UP {
            break;
        }
    }
    best.1
}
