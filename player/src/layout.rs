//! An [`Observation`] as an array, for policies that are trained elsewhere. The Gymnasium
//! environment and `onnx:` agents both read it from here.
//!
//! Users' weights depend on every number, so a released layout never changes: add a version.

use std::str::FromStr;

use base::spec::{UnknownName, choose};

use crate::agent::{Download, Observation};

/// How many past downloads both layouts hold.
const PAST: usize = 8;
/// The numbers that open [`Layout::V1`].
const SCALARS: usize = 7;
/// No number of `V1` is further from zero.
const V1_BOUND: f32 = 10.0;
const PENSIEVE_ROWS: usize = 6;
const PENSIEVE_BOUND: f32 = 1e6;
/// Pensieve's video has this many chunks. An end that is further away looks this far.
const FURTHEST_END: usize = 48;

/// docs/gymnasium.md gives each number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Layout {
    /// Flat, relative to the ladder, and the same on every engine.
    #[default]
    V1,
    /// The 6 by 8 state of Pensieve's code.
    Pensieve,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "Pensieve's state has room for {PAST} levels, and this video has {0}; use the observation \
     \"v1\", or a shorter ladder"
)]
pub struct TooManyLevels(usize);

impl Layout {
    pub const ALL: [Layout; 2] = [Layout::V1, Layout::Pensieve];

    pub fn name(self) -> &'static str {
        match self {
            Layout::V1 => "v1",
            Layout::Pensieve => "pensieve",
        }
    }

    /// `V1` has an odd length, so a size alone tells the two apart.
    pub fn shape(self, levels: usize) -> Result<Vec<usize>, TooManyLevels> {
        match self {
            Layout::V1 => Ok(vec![SCALARS + 2 * PAST + 2 * levels]),
            Layout::Pensieve if levels <= PAST => Ok(vec![PENSIEVE_ROWS, PAST]),
            Layout::Pensieve => Err(TooManyLevels(levels)),
        }
    }

    /// The least and the greatest that any number can be.
    pub fn bounds(self) -> [f32; 2] {
        match self {
            Layout::V1 => [-V1_BOUND, V1_BOUND],
            Layout::Pensieve => [0.0, PENSIEVE_BOUND],
        }
    }

    /// Fills `array`, which has this layout's [`shape`](Self::shape), row by row.
    pub fn write(self, seen: &Observation, array: &mut [f32]) {
        match self {
            Layout::V1 => write_v1(seen, array),
            Layout::Pensieve => write_pensieve(seen, array),
        }
        let [least, greatest] = self.bounds();
        for number in array {
            *number = number.clamp(least, greatest);
        }
    }
}

impl FromStr for Layout {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Layout, UnknownName> {
        choose("observation", name, &Layout::ALL.map(|layout| (layout.name(), layout))).copied()
    }
}

fn write_v1(seen: &Observation, array: &mut [f32]) {
    let (ladder, levels) = (seen.video.ladder(), seen.video.levels());
    let chunk_s = seen.video.chunk_duration().as_secs_f32();
    let top_bps = ladder[levels - 1].bps() as f32;
    let rate = |bps: f32| (bps / top_bps).ln() + 1.0;
    let best = seen.utility(0, levels - 1).abs();
    let utility = |utility: f64| (if best > 0.0 { utility / best } else { utility }) as f32;

    let (scalars, rest) = array.split_at_mut(SCALARS);
    scalars.copy_from_slice(&[
        seen.buffer.as_secs_f32() / 10.0,
        seen.max_buffer.as_secs_f32() / 60.0,
        chunks_left(seen.remaining()),
        chunk_s / 10.0,
        rate(ladder[seen.last_level].bps() as f32),
        utility(seen.last_utility()),
        seen.history.last().map_or(0.0, |last| last.stall.as_secs_f32().ln_1p()),
    ]);
    let (past, next) = rest.split_at_mut(2 * PAST);
    past.fill(0.0);
    for slot in 0..PAST {
        // The first download stands in for those before it.
        let index = (seen.history.len() + slot).saturating_sub(PAST);
        if let Some(download) = seen.history.get(index) {
            let seconds = download.duration.as_secs_f32().max(1e-9);
            past[slot] = rate(download.size.bits() as f32 / seconds);
            past[PAST + slot] = (1.0 + seconds / chunk_s).ln();
        }
    }
    for (level, size) in seen.sizes().iter().enumerate() {
        next[level] = rate(size.bits() as f32 / chunk_s);
        next[levels + level] = utility(seen.utility(0, level));
    }
}

/// Pensieve rolls its whole state left at each chunk, and then writes the newest values.
fn write_pensieve(seen: &Observation, array: &mut [f32]) {
    let ladder = seen.video.ladder();
    let megabytes = |bytes: u64| (bytes as f64 / 1e6) as f32;
    array.fill(0.0);
    for (age, download) in seen.history.iter().rev().take(PAST).enumerate() {
        let Download { level, size, duration, buffer, .. } = *download;
        let column = [
            (ladder[level].bps() / ladder[ladder.len() - 1].bps()) as f32,
            (buffer.as_secs_f64() / 10.0) as f32,
            (size.bytes() as f64 / 1e6 / duration.as_secs_f64().max(1e-9)) as f32,
            (duration.as_secs_f64() / 10.0) as f32,
            // Beyond the ladder, the roll leaves the lowest level's sizes of earlier chunks.
            match seen.chunk.checked_sub(age + 1) {
                Some(earlier @ 1..) => megabytes(seen.video.size(earlier, 0).bytes()),
                _ => 0.0,
            },
            chunks_left(seen.remaining() + age),
        ];
        for (row, value) in column.into_iter().enumerate() {
            array[row * PAST + PAST - 1 - age] = value;
        }
    }
    for (slot, size) in array[4 * PAST..].iter_mut().zip(seen.sizes()) {
        *slot = megabytes(size.bytes());
    }
}

fn chunks_left(remaining: usize) -> f32 {
    remaining.min(FURTHEST_END) as f32 / FURTHEST_END as f32
}
