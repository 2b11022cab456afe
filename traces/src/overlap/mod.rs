//! Finds traces that share a stretch of one recording, also when cut, scaled or resampled.
//!
//! Rates are averaged over blocks of 1 to 60 s. The ups and downs of 17 blocks make a key, which
//! names the places worth comparing. A match is then followed both ways, and counts if it is too
//! long and too close to be chance. Steady rates and short schedules are too plain to tell.
//!
//! ```
//! use std::path::Path;
//!
//! use traces::overlap::{Index, Profile};
//!
//! let open = |source| traces::open(source, Path::new("")).map(|it| it.trace.capacity);
//! let index = Index::new(vec![Profile::of(&open("builtin:4g")?)]);
//!
//! let found = index.find(&open("builtin:4g:scale=0.5")?);
//! assert!((found[0].scale - 0.5).abs() < 0.01);
//! assert!(index.find(&open("builtin:5g")?).is_empty());
//! # Ok::<(), traces::OpenError>(())
//! ```

mod alignment;
mod drift;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use base::Time;

use crate::Capacity;
use alignment::Alignment;

/// The lengths of blocks, in seconds, each with the number of starts that are tried within a second.
const BLOCKS: [(usize, usize); 7] = [(1, 4), (2, 2), (3, 1), (5, 1), (10, 1), (20, 1), (60, 1)];
const KEY_CHANGES: usize = 16;
/// Of a longer trace, only this much is looked at.
const LONGEST: Duration = Duration::from_secs(48 * 3600);

/// A trace's mean rate in each whole second, in any unit.
#[derive(Debug, Clone, PartialEq)]
pub struct Profile {
    /// The sum of the rates before each second, and of all.
    sums: Vec<f64>,
}

/// Traces that others are compared with.
pub struct Index {
    profiles: Vec<Profile>,
    /// For each of [`BLOCKS`], in order.
    keys: Vec<Vec<Key>>,
}

/// Ups and downs as bits, and the profile and the second at which they begin.
type Key = (u16, u32, u32);

/// The longest stretch that a trace shares with one of an [`Index`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Overlap {
    /// That one's place in the index, and where the stretch begins in it.
    pub indexed: usize,
    pub indexed_start: Duration,
    /// Where it begins in the trace that was looked for.
    pub start: Duration,
    pub length: Duration,
    /// That trace's rates, over the indexed one's.
    pub scale: f64,
}

impl Profile {
    /// In bit/s.
    pub fn of(capacity: &Capacity) -> Profile {
        Profile::from(capacity, Duration::ZERO)
    }

    pub fn from_rates(rates: impl IntoIterator<Item = f64>) -> Profile {
        let sums = rates.into_iter().scan(0.0, |sum, rate| {
            *sum += rate;
            Some(*sum)
        });
        Profile { sums: [0.0].into_iter().chain(sums).collect() }
    }

    pub fn rates(&self) -> impl Iterator<Item = f64> {
        self.sums.windows(2).map(|pair| pair[1] - pair[0])
    }

    fn from(capacity: &Capacity, start: Duration) -> Profile {
        let seconds = capacity.period().min(LONGEST).saturating_sub(start).as_secs();
        let sum = |second| capacity.bits_until(Time::from_secs(second) + start);
        Profile { sums: (0..=seconds).map(sum).collect() }
    }

    fn seconds(&self) -> usize {
        self.sums.len() - 1
    }

    fn mean(&self, start: usize, block: usize) -> f64 {
        (self.sums[start + block] - self.sums[start]) / block as f64
    }

    /// How long its rate usually holds. Shorter blocks would give many places the same key.
    fn usual_step(&self) -> usize {
        let rates: Vec<_> = self.rates().collect();
        let runs = rates.chunk_by(|a, b| !differ(*a, *b)).filter(|run| run[0] > 0.0);
        let mut runs: Vec<_> = runs.map(<[f64]>::len).collect();
        runs.sort_unstable();
        // Where steps do not begin on a second, half of the runs are the seconds between them.
        runs.get(runs.len() * 5 / 8).copied().unwrap_or(usize::MAX)
    }

    /// Each second from which the blocks change often enough to tell, with their ups as bits.
    fn keys(&self, block: usize) -> Vec<(u16, usize)> {
        let starts = (self.seconds() + 1).saturating_sub(2 * block);
        let mut changes = vec![(0_u16, 0_u16); starts + block];
        for start in (0..starts).rev() {
            let (before, after) = (self.mean(start, block), self.mean(start + block, block));
            let (moves, (later_ups, later_moves)) = (differ(before, after), changes[start + block]);
            let is_up = moves && after > before;
            changes[start] =
                (later_ups << 1 | u16::from(is_up), later_moves << 1 | u16::from(moves));
        }
        changes.truncate(starts.saturating_sub((KEY_CHANGES - 1) * block));
        let telling =
            changes.into_iter().zip(0..).filter(|((_, moves), _)| moves.count_ones() >= 8);
        telling.map(|((ups, _), start)| (ups, start)).collect()
    }
}

/// By more than rounding.
fn differ(a: f64, b: f64) -> bool {
    (a - b).abs() > 1e-3 * (a + b)
}

fn suits(block: usize, usual_step: usize) -> bool {
    block + block / 2 >= usual_step
}

impl Index {
    pub fn new(profiles: Vec<Profile>) -> Index {
        let steps: Vec<_> = profiles.iter().map(Profile::usual_step).collect();
        let keys = BLOCKS.map(|(block, _)| {
            let mut keys = Vec::new();
            for (number, profile) in
                profiles.iter().enumerate().filter(|it| suits(block, steps[it.0]))
            {
                let entry = |(key, start)| (key, number as u32, start as u32);
                keys.extend(profile.keys(block).into_iter().map(entry));
            }
            keys.sort_unstable();
            keys
        });
        Index { profiles, keys: keys.into() }
    }

    /// What `capacity` shares with each of these traces, in their order.
    pub fn find(&self, capacity: &Capacity) -> Vec<Overlap> {
        let usual_step = Profile::of(capacity).usual_step();
        let mut found = BTreeMap::<usize, Overlap>::new();
        for ((block, phases), keys) in BLOCKS.into_iter().zip(&self.keys) {
            for phase in (0..phases as u32).filter(|_| suits(block, usual_step)) {
                let phase = Duration::from_secs(1) * phase / phases as u32;
                for overlap in self.search(&Profile::from(capacity, phase), phase, block, keys) {
                    let known = found.entry(overlap.indexed).or_insert(overlap);
                    // A coarser or slightly shifted view of a stretch is no new one.
                    if overlap.length > known.length + Duration::from_secs(block as u64) {
                        *known = overlap;
                    }
                }
            }
        }
        found.into_values().collect()
    }

    fn search(
        &self,
        sought: &Profile,
        phase: Duration,
        block: usize,
        keys: &[Key],
    ) -> Vec<Overlap> {
        // So that a long stretch is not followed again from each of its keys.
        let mut followed_until = vec![0; self.profiles.len()];
        let mut found = Vec::new();
        for (key, start) in sought.keys(block) {
            let places = &keys[keys.partition_point(|it| it.0 < key)..];
            for &(_, indexed, indexed_start) in places.iter().take_while(|it| it.0 == key) {
                let (indexed, starts) = (indexed as usize, [indexed_start as usize, start]);
                let seed = Alignment::of_key([&self.profiles[indexed], sought], starts, block);
                if start >= followed_until[indexed]
                    && let Some(overlap) = seed.extend(indexed, phase)
                {
                    followed_until[indexed] = (overlap.start + overlap.length).as_secs() as usize;
                    found.push(overlap);
                }
            }
        }
        found
    }
}
