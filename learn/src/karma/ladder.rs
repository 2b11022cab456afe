//! Playing a ladder that the transformer was not trained on.

use traces::Bitrate;

/// The level that each of the transformer's actions stands for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rungs(Vec<usize>);

impl Rungs {
    /// With as many levels as actions, each action is its own level. Otherwise the `trained` rates
    /// are scaled so that the tops meet, and each is mapped down to a rate of `ladder`.
    pub fn new(trained: &[f64], ladder: &[Bitrate]) -> Rungs {
        if trained.len() == ladder.len() {
            return Rungs((0..ladder.len()).collect());
        }
        let (trained_top, top) = (trained[trained.len() - 1], ladder[ladder.len() - 1].bps());
        let below = |rate: &f64| ladder.partition_point(|l| l.bps() / top <= rate / trained_top);
        let mut levels: Vec<_> = trained.iter().map(|rate| below(rate).max(1) - 1).collect();
        // The lowest level is the way out of a stall, so it stays within reach.
        levels[0] = 0;
        Rungs(levels)
    }

    pub fn levels(&self) -> &[usize] {
        &self.0
    }

    /// The lowest action that stands for `level` or more.
    pub fn action_of(&self, level: usize) -> usize {
        self.0.partition_point(|mapped| *mapped < level).min(self.0.len() - 1)
    }
}
