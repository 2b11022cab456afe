//! Follows two profiles whose clocks drift apart, as when one was measured by replaying the other.

use std::time::Duration;

use super::{Overlap, Profile};

/// After this many blocks the indexed profile may slip by one of these numbers of seconds.
const SEGMENT: isize = 6;
const SLIPS: [isize; 7] = [0, 1, -1, 2, -2, 3, -3];
/// Evidence is the natural logarithm of odds.
const SLIP_COST: f64 = 1.5;
/// How far it may fall before the stretch has ended.
const GIVE_UP: f64 = 8.0;
/// Unrelated public traces reach 11.
const LEAST_EVIDENCE: f64 = 20.0;

/// The indexed profile comes first.
pub struct Drift<'a> {
    pub profiles: [&'a Profile; 2],
    pub block: usize,
    /// The second's rates over the first's.
    pub scale: f64,
}

impl Drift<'_> {
    /// The stretch around these two seconds, if it is beyond chance.
    pub fn follow(&self, middle: [usize; 2], indexed: usize, phase: Duration) -> Option<Overlap> {
        let middle = middle.map(|second| second as isize);
        let ((before, starts), (after, ends)) = (self.reach(middle, -1), self.reach(middle, 1));
        let seconds = |count: isize| Duration::from_secs(count as u64);
        (before + after >= LEAST_EVIDENCE).then(|| Overlap {
            indexed,
            indexed_start: seconds(starts[0]),
            start: seconds(starts[1]) + phase,
            length: seconds(ends[1] - starts[1]),
            scale: self.scale,
        })
    }

    /// How uncertain the ends of a stretch are together.
    pub fn margin(&self) -> Duration {
        Duration::from_secs(2 * SEGMENT as u64 * self.block as u64)
    }

    /// The most evidence that is found in one direction, and where.
    fn reach(&self, mut at: [isize; 2], direction: isize) -> (f64, [isize; 2]) {
        let span = direction * SEGMENT * self.block as isize;
        let (mut total, mut best) = (0.0, (0.0, at));
        while total > best.0 - GIVE_UP {
            let tried = SLIPS.into_iter().filter_map(|slip| {
                let starts = [at[0] + slip, at[1]].map(|second| second + span.min(0));
                Some((self.evidence(starts)? - if slip == 0 { 0.0 } else { SLIP_COST }, slip))
            });
            let Some((evidence, slip)) = tried.max_by(|a, b| a.0.total_cmp(&b.0)) else { break };
            (total, at) = (total + evidence, [at[0] + slip + span, at[1] + span]);
            if total > best.0 {
                best = (total, at);
            }
        }
        best
    }

    /// How much better the first profile predicts a segment of the second than its own past does.
    fn evidence(&self, starts: [isize; 2]) -> Option<f64> {
        let means = |side: usize| {
            let (profile, start) = (self.profiles[side], usize::try_from(starts[side]).ok()?);
            let mean = |block| profile.mean(start + block * self.block, self.block);
            let fits = start + (SEGMENT as usize + 1) * self.block <= profile.seconds();
            fits.then(|| std::array::from_fn::<_, { SEGMENT as usize + 1 }, _>(mean))
        };
        let (indexed, sought) = (means(0)?, means(1)?);
        let changes = sought.windows(2).map(|pair| (pair[1] - pair[0]).abs());
        // Keeps a lucky block from counting for much.
        let floor =
            0.25 * changes.sum::<f64>() / SEGMENT as f64 + 0.005 * sought[0] + f64::MIN_POSITIVE;
        let miss = |block: usize| sought[block] - self.scale * indexed[block];
        let odds = (1..sought.len()).map(|block| {
            // Level and change both count, so that a steady trace explains no noisy one.
            let error =
                ((miss(block) - miss(block - 1)).powi(2) / 2.0 + miss(block).powi(2)).sqrt();
            ((sought[block] - sought[block - 1]).abs() + floor) / (error + floor)
        });
        Some(odds.product::<f64>().ln())
    }
}
