//! How a decision is written down, and how a sequence of decisions becomes tokens.

use base::Bitrate;
use player::abr::Observation;

use crate::video::Scale;

/// An observation, a return and an action.
pub const TOKENS_PER_STEP: usize = 3;

/// The buffer, the throughput, the download time and the share of the video that is left.
const SCALARS: usize = 4;
/// Timesteps count down to the end of the video, from this many at most.
const TIMESTEPS: usize = 48;

/// A step's row is its observation, its return, the action before it and its timestep.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    /// K: how many steps a sequence has at most.
    pub context: usize,
    pub levels: usize,
}

impl Layout {
    pub fn step_length(self) -> usize {
        self.observation_length() + 3
    }

    /// A token has a slot for each kind of content, so that one dense layer is the three linear
    /// embeddings, and flags for its kind, its place in the sequence and its timestep.
    pub fn token_length(self) -> usize {
        self.observation_length() + 1 + self.levels + TOKENS_PER_STEP + self.context + TIMESTEPS
    }

    pub fn step(seen: &Observation, ladder_map: &LadderMap, signal: f32) -> Vec<f32> {
        let scale = Scale::of(seen.video);
        let latest = scale.throughputs(seen, 1).chain(scale.download_times(seen, 1));
        let mut row = vec![scale.buffer(seen.buffer), Scale::remaining(seen)];
        // Doubled, so that small changes of throughput stand out among the flags.
        row.extend(latest.map(|value| 2.0 * value));
        row.extend(ladder_map.levels().iter().map(|level| scale.size(seen.sizes()[*level]) / 2.0));
        let timestep = seen.remaining().min(TIMESTEPS) - 1;
        row.extend([signal, ladder_map.action_of(seen.last_level) as f32, timestep as f32]);
        row
    }

    /// Writes 3 tokens a step, less the last action, which is the one to predict.
    pub fn write_tokens(self, sequence: &[f32], out: &mut Vec<f32>) {
        let observed = self.observation_length();
        let (actions, kinds) = (observed + 1, observed + 1 + self.levels);
        let (places, timesteps) = (kinds + TOKENS_PER_STEP, kinds + TOKENS_PER_STEP + self.context);
        for (place, row) in sequence.chunks_exact(self.step_length()).enumerate() {
            let mut token = |kind: usize, slot: usize, content: &[f32]| {
                let start = out.len();
                out.resize(start + self.token_length(), 0.0);
                let token = &mut out[start..];
                token[slot..slot + content.len()].copy_from_slice(content);
                token[kinds + kind] = 1.0;
                token[places + place] = 1.0;
                token[timesteps + row[observed + 2] as usize] = 0.3;
            };
            // An action is known from the row of the step that follows it.
            if place > 0 {
                token(2, actions + row[observed + 1] as usize, &[2.0]);
            }
            token(0, 0, &row[..observed]);
            token(1, observed, &row[observed..=observed]);
        }
    }

    fn observation_length(self) -> usize {
        SCALARS + self.levels
    }
}

/// The level that each of the transformer's actions stands for, on a ladder that it may not have
/// been trained on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LadderMap(Vec<usize>);

impl LadderMap {
    /// With as many levels as actions, each action is its own level. Otherwise the `trained` rates
    /// are scaled so that the tops meet, and each is mapped down to a rate of `ladder`.
    pub fn new(trained: &[f64], ladder: &[Bitrate]) -> LadderMap {
        if trained.len() == ladder.len() {
            return LadderMap((0..ladder.len()).collect());
        }
        let (trained_top, top) = (trained[trained.len() - 1], ladder[ladder.len() - 1].bps());
        let below = |rate: &f64| ladder.partition_point(|l| l.bps() / top <= rate / trained_top);
        let mut levels: Vec<_> = trained.iter().map(|rate| below(rate).max(1) - 1).collect();
        // The lowest level is the way out of a stall, so it stays within reach.
        levels[0] = 0;
        LadderMap(levels)
    }

    pub fn levels(&self) -> &[usize] {
        &self.0
    }

    /// The lowest action that stands for `level` or more.
    pub fn action_of(&self, level: usize) -> usize {
        self.0.partition_point(|mapped| *mapped < level).min(self.0.len() - 1)
    }
}
